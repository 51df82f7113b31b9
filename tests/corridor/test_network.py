import math

import pytest
from msgspec import structs

from corridor.arterial import stations_m, through_phases
from corridor.checks import corridor_doubts
from corridor.errors import InputError
from corridor.files import example_corridor, load_corridor, save_corridor
from corridor.geometry import bearing_deg, turn_deg
from corridor.model import Arterial
from corridor.network import directions, lines, neighbours, with_format
from corridor.utdf import import_corridor, import_network, read_utdf
from tests.support.cases import CASES
from tests.support.commands import tscs
from tests.support.grid import changed, grid
from tests.support.needs import shared_file

RURAL, MCCLINTOCK = [94, 106, 113, 127], [99, 114, 115, 116, 130]
BROADWAY, SOUTHERN = [94, 96, 97, 99], [127, 128, 129, 126, 130]


@pytest.fixture(scope="module")
def tempe():
    return read_utdf(shared_file("data/corridors/tempe_citywide_am.csv"))


def test_a_network_is_saved_whole_and_one_arterial_stays_in_the_first_format(tmp_path):
    for corridor in (changed(grid(2, 3), (12,), control="pinned"), structs.replace(grid(), arterials=())):
        save_corridor(corridor, tmp_path / "grid.toml")
        assert load_corridor(tmp_path / "grid.toml") == corridor == with_format(corridor)
    assert with_format(example_corridor()).format == 1
    assert lines(example_corridor()) == [example_corridor()]


def test_each_arterial_is_a_line_with_its_own_approaches():
    corridor = grid(2, 3)
    assert neighbours(corridor.signals)[12] == {11, 13, 22}
    column = lines(corridor)[3]
    assert column.name == "Column 2" and stations_m(column) == {12: 0, 22: 300}
    assert through_phases(column, column.signals[0], 1) == (4,)
    assert directions(corridor)[3] == {(12, "NB"): 1, (22, "NB"): 1, (12, "SB"): -1, (22, "SB"): -1}


def test_an_arterial_may_end_inside_the_network():
    corridor = structs.replace(grid(1, 4), arterials=(Arterial(signals=(13, 12)),))
    assert directions(corridor) == [{(12, "WB"): 1, (13, "WB"): 1, (12, "EB"): -1, (13, "EB"): -1}]


@pytest.mark.parametrize(
    ("corridor", "cause"),
    [
        (
            structs.replace(grid(), arterials=(Arterial(name="A", signals=(11, 9)),)),
            "A: there is no signal 9",
        ),
        (
            structs.replace(grid(), arterials=(Arterial(signals=(11, 22)),)),
            "no approach joins signals 11 and 22",
        ),
        (structs.replace(grid(), arterials=(Arterial(signals=(11, 12, 11)),)), "11 is listed twice"),
        (changed(grid(), (21,), control="pinned", coordinated=False), "signal 21: it runs free"),
        (changed(grid(), (11, 12, 21, 22), control="agency"), "leaves none to time"),
    ],
)
def test_a_wrong_network_is_refused_with_its_cause(tmp_path, corridor, cause):
    save_corridor(corridor, tmp_path / "grid.toml")
    with pytest.raises(InputError, match=cause):
        load_corridor(tmp_path / "grid.toml")


def test_a_neighbour_that_is_left_to_the_agency_is_warned_of_until_the_signal_is_pinned():
    corridor = changed(grid(1, 3), (13,), control="agency")
    assert [each[:44] for each in corridor_doubts(corridor)] == [
        "signal 12: Row 1 is coordinated with 13, whi"
    ]
    assert not list(corridor_doubts(changed(corridor, (12,), control="pinned")))


def test_a_real_block_closes_with_true_lengths(tempe):
    corridor = import_network(tempe, [RURAL, MCCLINTOCK, BROADWAY, SOUTHERN]).corridor
    assert [each.name.split()[0] for each in corridor.arterials] == [
        "Rural",
        "McClintock",
        "Broadway",
        "Southern",
    ]
    places = {signal.id: (signal.x_m, signal.y_m) for signal in corridor.signals}
    links = [(s.id, a) for s in corridor.signals for a in s.approaches if a.from_node]
    assert len(places) == 14 and len(links) == 28
    for node, approach in links:
        ends = places[approach.from_node], places[node]
        assert math.dist(*ends) == pytest.approx(approach.length_m, rel=0.021)
        assert abs(turn_deg(bearing_deg(*ends), approach.heading_deg)) < 0.1
    assert math.dist(places[94], places[99]) == pytest.approx(
        1609, rel=0.03
    )  # Tempe's arterials are a mile apart.
    alone = import_corridor(tempe, BROADWAY).corridor
    assert [s.plan for s in lines(corridor)[2].signals] == [s.plan for s in alone.signals]
    assert directions(corridor)[2] == directions(alone)[0]
    ring = import_corridor(tempe, [*RURAL, *SOUTHERN[1:], *MCCLINTOCK[-2::-1], *BROADWAY[-2::-1]]).corridor
    assert neighbours(ring.signals) == neighbours(corridor.signals)


def test_a_coordinated_crossing_arterial_is_warned_of(tempe, tmp_path):
    def crossings(arterials, **more):
        imported = import_network(tempe, arterials, **more)
        save_corridor(imported.corridor, tmp_path / "street.toml")
        doubts = [each for each in corridor_doubts(load_corridor(tmp_path / "street.toml")) if "pin" in each]
        assert {each.replace("signal", "INTID", 1) for each in doubts} <= set(imported.warnings)
        return [each.split(", which")[0] for each in doubts]

    assert crossings([[94, 106]]) == ["signal 94: Broadway Road is coordinated with 95 and 96"]
    assert crossings([[94, 106]], controls={94: "pinned"}) == crossings([[94, 106], [95, 94, 96]]) == []


@pytest.mark.parametrize(
    ("arterials", "controls", "cause"),
    [
        ([RURAL, [94, 97]], {}, "97 is not the next signal after 94, which adjoins .*96"),
        ([RURAL, [96]], {}, "96 is alone"),
        ([RURAL], {99: "pinned"}, "99 is to be pinned"),
        ([[*RURAL, 94]], {}, "94 is not the next signal after 127"),
    ],
)
def test_wrong_lists_are_refused(tempe, arterials, controls, cause):
    with pytest.raises(InputError, match=cause):
        import_network(tempe, arterials, controls=controls)


def test_the_commands_take_and_show_a_network(tmp_path):
    start = "import-utdf", CASES / "utdf" / "base.csv", "-o", tmp_path / "net.toml", "--signals", "1,2"
    tscs(*start, "--signals", "2,1", "--pin", 1, "--agency", 2)
    printed = tscs("check", tmp_path / "net.toml").stdout
    assert "2,1" in printed and "offset: 1." in printed and "agency: 2." in printed
    assert "both --pin and --agency" in tscs(*start, "--pin", 1, "--agency", 1, status=1).stderr
