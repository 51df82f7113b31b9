import json
import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from corridor.files import EXAMPLE_FILE
from tests.support.cases import CASES
from tests.support.commands import tscs
from tests.support.needs import shared_file

ROOT = Path(__file__).parents[2]


def test_from_a_synchro_file_to_a_new_plan_and_back(tmp_path):
    source, street = shared_file("data/corridors/camelback_rd_am.csv"), tmp_path / "street.toml"
    assert "1,2,3,4" in tscs("import-utdf", source, "--list").stdout
    tscs("import-utdf", source, "--signals", "1,2,3,4", "-o", street)
    assert "valid" in tscs("check", street).stdout
    answer = json.loads(tscs("optimize", street, "--json", "-o", tmp_path / "new.toml").stdout)
    assert answer["model_delay_s"]["after"] < answer["model_delay_s"]["before"]
    tscs("export", tmp_path / "new.toml", "--utdf", source, "-o", tmp_path / "new.csv")
    assert f" {answer['cycle_s']} " in tscs("import-utdf", tmp_path / "new.csv", "--list").stdout


def test_import_and_check_say_what_is_assumed_or_guessed(tmp_path):
    source, street = tmp_path / "city.csv", tmp_path / "street.toml"
    source.write_bytes(
        (CASES / "utdf/short-ring.csv").read_text().replace("Alder St", "Łąkowa").encode("cp1250")
    )
    assert "--encoding" in tscs("import-utdf", source, "--list").stderr
    done = tscs("import-utdf", source, "--signals", "1,2", "-o", street, "--encoding", "cp1250")
    assert "12 counting loops are assumed" in done.stdout and "--encoding" not in done.stderr
    assert "warning: INTID 1: phase 6 is stretched by 15 s" in done.stderr
    checked = tscs("check", street).stdout
    assert "Łąkowa" in checked and "12 counting loops are assumed" in checked


def test_replay_leaves_unknown_cells_empty_and_prints_nothing_with_a_refusal():
    table = ("--detectors", CASES / "logs/detectors.csv")
    done = tscs("replay", CASES / "logs/dead-channels.csv", *table)
    assert "2026-03-17 08:00:35.0,phase 4,,,,False" in done.stdout and "channels 3, 4" in done.stderr
    refused = tscs("replay", CASES / "logs/no-phase-events.csv", *table, status=1)
    assert not refused.stdout and "no greens" in refused.stderr


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("edge", 'corridor = "{}"\nsignal = 9', "signal: corridor example has no signal 9"),
        ("edge", 'corridor = "{}"\nsignal = 1\n[control]\ndelivry = "pattern"', "did you mean 'delivery'"),
        (
            "edge",
            'corridor = "{}"\nsignal = 1\n[roadside]\nsenders = ["rsu"]',
            "roadside: 'rsu' does not appear",
        ),
        ("coordinator", 'time_zone = "Mars"\n[[corridors]]\nfile = "{}"', "time_zone: 'Mars'"),
        ("coordinator", "format = 2", "format 2 is from a newer tscs"),
    ],
)
def test_bad_settings_are_refused_at_start(tmp_path, command, text, words):
    (tmp_path / "bad.toml").write_text(text.format(EXAMPLE_FILE))
    said = tscs(command, "--config", tmp_path / "bad.toml", status=1).stderr
    assert "bad.toml: " in said and words in said


@pytest.mark.parametrize(
    "arguments", [("--seeds", "3-1"), ("--hardware", "1=nowhere"), ("--hardware", "9=127.0.0.1:1")]
)
def test_a_bad_option_is_refused_before_any_run(tmp_path, arguments):
    assert (
        "error: " in tscs("sim", "run", EXAMPLE_FILE, "--out", tmp_path / "out", *arguments, status=1).stderr
    )
    assert not (tmp_path / "out").exists()


def test_a_command_that_lacks_its_extra_names_it():
    absent = "numba=None, scipy=None, libsumo=None, pyarrow=None"
    script = f"import sys; sys.modules.update({absent}); from tscs.cli import main; main()"
    parquet = ["replay", CASES / "logs/events.parquet", "--detectors", CASES / "logs/detectors.csv"]
    for arguments, extra in (
        (["demo"], "sim"),
        (["optimize", EXAMPLE_FILE], "coordinator"),
        (parquet, "parquet"),
    ):
        done = subprocess.run(
            [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False
        )
        assert f"needs the '{extra}' extra" in done.stderr


def test_the_wheel_holds_all_that_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    # With -S the link to the checkout is not read, and only the libraries beside it are found.
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"}
    for arguments in (
        ["demo", "--minutes", "1", "--warmup-minutes", "1"],
        ["install", "out/example.toml", "--prefix", "."],
    ):
        subprocess.run(
            [sys.executable, "-S", "-m", "tscs", *arguments], cwd=tmp_path, env=environment, check=True
        )
    wanted = ("out/report.html", "etc/systemd/system/tscs-edge@.service", "site/protocols/_asn1/map.asn")
    assert all((tmp_path / name).exists() for name in (*wanted, "site/coordinator/console/static/app.js"))
