import pytest

from corridor.errors import InputError
from corridor.files import EXAMPLE_FILE, example_corridor, load_corridor, save_corridor
from corridor.text import spreadsheet_csv
from corridor.tomlfile import MAX_BYTES

TEXT = EXAMPLE_FILE.read_text()


def test_a_saved_corridor_loads_as_it_was(tmp_path):
    save_corridor(example_corridor(), tmp_path / "copy.toml")
    assert load_corridor(tmp_path / "copy.toml") == example_corridor()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_windows_saves_it_is_the_same(tmp_path, encoding):
    typed = "# Café\n" + TEXT.replace("cycle_s", "Cycle_S").replace("true", "True").replace(
        '"left"', '"LEFT"'
    )
    (tmp_path / "typed.toml").write_bytes(typed.replace("\n", "\r\n").encode(encoding))
    assert load_corridor(tmp_path / "typed.toml") == example_corridor()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "cycle_s = 100",
            "cylce_s = 100",
            r"signals\[id 1\].plan: unknown key 'cylce_s'; did you mean 'cycle_s'",
        ),
        ("cycle_s = 100", "cycle_s = 300", r"signals\[id 1\].plan.cycle_s: Expected `int` <= 255"),
        ("cycle_s = 100", "cycle_s = 90", "signal 1: plan: splits add up to 100 s"),
        ("cycle_s = 100", "cycle_s = ", "not valid TOML.*line"),
        ("format = 1", "format = 3", "from a newer tscs"),
        ("from_node = 2", "from_node = 9", "from_node 9 is not another node"),
        ('id = "example"', 'id = "a/#"', "id: Expected `str` matching"),
        ("format = 1", "format = " + "[" * 5000, "nested too deeply"),
        ("format = 1", "#" * MAX_BYTES, "larger than the limit"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_refused_with_file_place_and_cause(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(InputError, match=f"bad.toml: .*{words}"):
        load_corridor(tmp_path / "bad.toml")


def test_text_never_becomes_a_formula():
    assert spreadsheet_csv([["=1+1", "@x", -3, "Elm"]]) == "'=1+1,'@x,-3,Elm\r\n"
