"""Invented Synchro files, each with one thing wrong or unusual."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from corridor.checks import corridor_doubts, corridor_faults
from corridor.errors import InputError
from corridor.files import load_corridor, save_corridor
from corridor.model import as_built
from corridor.rules import yellow_traps
from corridor.utdf import find_corridors, import_corridor, read_utdf, with_plans
from tests.support.cases import CASES, mutated

BASE = (CASES / "utdf/base.csv").read_text()


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("utdf") / "street.csv"


def imported(path, **options):
    return import_corridor(read_utdf(path), [1, 2], **options)


def case(name):
    return imported(CASES / f"utdf/{name}.csv")


def edited(path, *rows):
    """The base with these rows in place of its own. A new record goes below the one that follows an `@`."""
    text = BASE
    for row in rows:
        row, _, after = row.partition("@")
        key = after or ",".join(row.split(",")[:2])
        text, count = re.subn(rf"(?m)^{key},.*", rf"\g<0>\n{row}" if after else row, text)
        assert count == 1, row
    path.write_text(text)
    return path


def group(corridor, signal, name):
    return next(each for _, each in corridor.signal(signal).lane_groups() if each.id == name)


def plans(corridor):
    return [(signal.plan, signal.coordinated) for signal in corridor.signals]


def through_utdf(corridor, source, path):
    path.write_bytes(with_plans(read_utdf(source), corridor))
    return imported(path).corridor


def test_a_sound_file_gives_no_warning():
    assert case("base").warnings == []


@pytest.mark.parametrize("code", range(5))
def test_half_second_clearances_do_not_drift(scratch, code):
    text = (CASES / "utdf/half-second-clearance.csv").read_text()
    scratch.write_text(re.sub(r"(Referenced To,\d),1", rf"\1,{code}", text))
    first = corridor = imported(scratch).corridor
    for _ in range(3):
        corridor = through_utdf(corridor, scratch, scratch)
        assert plans(corridor) == plans(first)


def _tenths(low, high):
    return st.integers(10 * low, 10 * high).map(lambda tenths: tenths / 10)


def _per_phase(values):
    return st.fixed_dictionaries(dict.fromkeys((1, 2, 4, 5, 6, 8), values))


@settings(max_examples=100)
@given(
    splits=st.tuples(_tenths(7, 25), _tenths(7, 25), _tenths(45, 90), _tenths(9, 60)),
    short_s=st.sampled_from([0, 0, 0.4, 6]),
    start_s=_tenths(0, 150),
    lagging=st.tuples(st.booleans(), st.booleans()),
    yellows_s=_per_phase(_tenths(3, 6)),
    reds_s=_per_phase(_tenths(0, 3)),
    code=st.integers(0, 4),
    reference=st.sampled_from([206, 2, 6, 408, 4, 105, 106, 0]),
    control=st.integers(0, 3),
)
def test_any_plan_is_the_same_after_export_and_import(
    scratch, splits, short_s, start_s, lagging, yellows_s, reds_s, code, reference, control
):
    left_1, left_5, major_s, minor_s = splits
    cycle_s = round(major_s + minor_s, 1)
    splits_s = {
        1: left_1,
        2: major_s - left_1,
        4: minor_s,
        5: left_5,
        6: major_s - left_5,
        8: minor_s - short_s,
    }
    records = {"Start": {}, "End": {}, "BRP": {}, "Yellow": yellows_s, "AllRed": reds_s}
    for ring, (order, lags) in enumerate(zip(([1, 2, 4], [5, 6, 8]), lagging, strict=True), 1):
        time_s = start_s
        for place, phase in enumerate([order[1], order[0], order[2]] if lags else order):
            records["BRP"][phase] = 100 * (1 + place // 2) + 10 * ring + 1 + place % 2
            records["Start"][phase] = round(time_s % cycle_s, 1)
            time_s += splits_s[phase]
            records["End"][phase] = round(time_s % cycle_s, 1)
    rows = [
        f"{name},1," + ",".join(str(own.get(n, "")) for n in range(1, 9)) for name, own in records.items()
    ]
    rows += [f"Cycle Length,1,{cycle_s}", f"Referenced To,1,{code}", f"Reference Phase,1,{reference}"]
    first = imported(edited(scratch, *rows, f"Control Type,1,{control}")).corridor
    assert plans(through_utdf(first, scratch, scratch)) == plans(first)


def test_export_carries_a_new_ring_layout_and_free_running(scratch):
    corridor = case("base").corridor
    one = corridor.signal(1)
    split_phased = structs.replace(
        one.plan, sequence=(((1, 2), (4, 8)), ((5, 6), ())), splits_s=one.plan.splits_s | {4: 15, 8: 15}
    )
    signals = structs.replace(one, plan=split_phased), structs.replace(corridor.signal(2), coordinated=False)
    changed = structs.replace(corridor, signals=signals)
    assert plans(through_utdf(changed, CASES / "utdf/base.csv", scratch)) == plans(changed)


def test_a_zone_calls_every_phase_that_the_file_names(scratch):
    assert group(case("second-detector-phase").corridor, 1, "NBR").detectors[0].phases == (8, 1)
    second_only = imported(edited(scratch, "DetectPhase1,1,,0,,,4,,5,2,,1,6,", "DetectPhase2,1,,8"))
    assert group(second_only.corridor, 1, "NBT").detectors[0].phases == (8,)


def test_a_left_turn_with_a_protected_phase_is_never_free(scratch):
    channelled = imported(edited(scratch, "Right Channeled,1,,,,,,,2@Shared,1"))
    for corridor, _ in (case("protected-left-minus-one"), channelled):
        assert group(corridor, 1, "EBL").movements[0].phases == (5,)


def test_a_right_turn_is_not_made_free_by_the_through_lane_that_it_shares(scratch):
    corridor = imported(edited(scratch, "PermPhase1,1,8,,,4,,,,-1")).corridor
    assert [each.phases for each in group(corridor, 1, "EBT").movements] == [(2,), (2,)]


def test_a_far_loop_that_fits_on_its_link_is_kept():
    loop = group(case("far-detector").corridor, 2, "EBT").detectors[2]
    assert (loop.setback_m, loop.phases, loop.extends, loop.calls, loop.assumed) == (
        100.6,
        (2,),
        True,
        False,
        False,
    )


def test_a_phase_with_no_yellow_is_refused_in_either_file(tmp_path):
    with pytest.raises(InputError, match=r"INTID 1: phase 2 .* no yellow"):
        case("blank-yellow")
    save_corridor(case("base").corridor, path := tmp_path / "street.toml")
    path.write_text(path.read_text().replace("yellow_s = 4.0", "yellow_s = 0", 1))
    with pytest.raises(InputError, match=r"signal 1: phase 1 .* no yellow"):
        load_corridor(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("peak-hour-factor", "INTID 1: PHF is left out"),
        (
            "crossing-movements",
            "INTID 1: unsafe: the paths of NBT and EBT cross, but both are protected in phase 2",
        ),
        ("short-ring", "INTID 1: phase 6 is stretched by 15 s, from 30 s to 45 s"),
    ],
)
def test_a_case_gives_its_warning(name, words):
    assert any(words in warning for warning in case(name).warnings)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Phase1,1,,8,,,4,,6,2,,1,6,", "paths of EBL and WBT cross, but both are protected in phase 6"),
        ("Phase1,1,,8,,,4,,1,2,,5,6,", "EBL and WBT cross, but both are protected in phases 1 and 6"),
        ("Phase1,1,8,8,,,4,,5,2,,1,6,", "NBL and SBT cross"),
        ("Phase1,1,,8,,,4,,-1,2,,1,6,", "EBL has phase -1"),
        ("Yellow,1,4,2,,4,4,4,,4", "phase 2 has a yellow of 2 s"),
        ("AllRed,1,1,,,1,1,1,,1", "phase 2 has no AllRed"),
        ("MinGreen,1,5,10.2,,5,5,10,,5", "MinGreen of 10.2 s is made 11 s"),
        ("MinGreen,1,11,10,,5,5,10,,5", "phase 1 from 15 s to 16 s, phase 2 from 45 s to 44 s"),
        ("MaxGreen,1,,40,,25,10,40,,25", "phase 1 has no MaxGreen; it is left out"),
        (
            "BRP,1,111,112,211,212,122,121,221,222",
            "greens do not begin as Start says: phase 6 at 85 s, not 10 s",
        ),
        ("Recall,1,0,7,,0,0,3,,0", "Recall of 7 is unknown"),
        ("Offset,1,40", "Offset is 40 s, but the phases' times give 10 s"),
        ("Referenced To,1,2", "converted to last-red"),
        ("Reference Phase,1,0", "coordinated phases are taken as 2 and 6"),
        ("Control Type,1,0", "maximum recall"),
        ("Speed,1,25,25,,35", "EB has no Speed"),
        ("Distance,1,300,1000,1000,1200", "lengthened to 250 m"),
        ("SatFlow,1,,,,,1750,,1750,3500,,1750,3500,", "NBT has no SatFlow"),
        ("Volume,1,,,,40,180,50,80,700,60,80,700,60", "NB has no counts"),
        ("Growth,1,120", "multiplied by Growth"),
        ("DetectPhase2,1,,3", "NBT's detectors name phase 3, which has no timing"),
        ("DetectSize1,1,,400,,,40,,40,40,,40,40,", "NBT's detector 1 is cut"),
        ("DetectPos1,1,,0,,,0,,0,0,,0,1190,", "WBT's detector 1 is too far back"),
        ("SwitchPhase,1,,,,,,,2@numDetects,1", "SwitchPhase is left out"),
    ],
)
def test_what_is_dropped_assumed_changed_or_unsafe_is_said(scratch, row, words):
    warnings = imported(edited(scratch, row)).warnings
    assert any(each.startswith("INTID 1: ") and words in each for each in warnings), warnings


def test_crossing_movements_are_named_in_the_corridor_file_too():
    assert any("NBT and EBT" in doubt for doubt in corridor_doubts(case("crossing-movements").corridor))


def test_what_cannot_be_imported_is_not_listed(scratch):
    said = []
    assert find_corridors(read_utdf(CASES / "utdf/untimed-signals.csv"), said.append) == []
    assert find_corridors(read_utdf(CASES / "utdf/blank-yellow.csv"), said.append) == []
    assert "has no phases" in said[0] and "no yellow" in said[-1]


def test_added_loops_are_marked_and_can_be_taken_out():
    corridor, own = (imported(CASES / "utdf/base.csv", advance_loops=each).corridor for each in (True, False))
    assert (corridor.assumed_loops(), own.assumed_loops(), as_built(corridor).assumed_loops()) == (12, 0, 0)
    places = [
        [(g.id, d.lane, d.setback_m) for s in each.signals for _, g in s.lane_groups() for d in g.detectors]
        for each in (as_built(corridor), own)
    ]
    assert places[0] == places[1]


def test_heavy_vehicles_are_unknown_unless_the_file_has_them(scratch):
    corridor = imported(edited(scratch, "HeavyVehicles,1,0,3,0@PHF,1")).corridor
    assert [each.heavy_share for each in corridor.signal(1).approaches] == [
        pytest.approx(0.02),
        None,
        None,
        None,
    ]


def test_a_flashing_arrow_or_backup_prevention_ends_a_trap(scratch, tmp_path):
    save_corridor(
        imported(edited(scratch, "PermPhase1,1,8,,,4,,,2")).corridor, path := tmp_path / "street.toml"
    )
    signal = load_corridor(path).signal(1)
    sequence = signal.plan.sequence
    assert (yellow_traps(signal, sequence), yellow_traps(signal, sequence, backing_up=True)) == (
        set(),
        {"EBL"},
    )
    assert not yellow_traps(structs.replace(signal, backup_prevention=True), sequence, backing_up=True)
    path.write_text(
        path.read_text().replace(
            "permitted_phases = [2]", 'permitted_phases = [2], display = "flashing-arrow"'
        )
    )
    assert not yellow_traps(load_corridor(path).signal(1), sequence, backing_up=True)


@pytest.mark.parametrize(
    ("street", "encoding"), [("Łąkowa", "cp1250"), ("Тверская", "cp1251"), ("中山路", "gbk")]
)
def test_another_code_page_is_a_warned_guess_unless_it_is_named(scratch, street, encoding):
    scratch.write_bytes(BASE.replace("Alder St", street).encode(encoding))
    assert re.search("line 24 .* Windows-1252.*--encoding", imported(scratch).warnings[0])
    corridor, warnings = import_corridor(read_utdf(scratch, encoding), [1, 2])
    assert (corridor.name, warnings) == (street, [])
    assert street.encode(encoding) in with_plans(read_utdf(scratch, encoding), corridor)
    with pytest.raises(InputError, match="--encoding: 'zip'"):
        read_utdf(scratch, "zip")


def test_a_controller_that_is_on_no_street_is_refused(scratch):
    with pytest.raises(InputError, match="INTID 9: no link leads to it"):
        imported(edited(scratch, "Node 0,9,1@Node 1,2"))


def test_a_column_of_remarks_is_passed_over(scratch):
    text = BASE.replace("WBT,WBR\n", "WBT,WBR,Remarks\n").replace("700,60\n", "700,60,checked\n")
    scratch.write_text(text)
    assert "checked" in text and imported(scratch) == case("base")


def test_a_point_that_may_mark_thousands_is_refused(scratch):
    scratch.write_text(BASE.replace(",", ";").replace(";3500", ";3.500"))
    with pytest.raises(InputError, match=r"SatFlow: EBT is '3\.500'; its point may mark thousands"):
        imported(scratch)


def test_bytes_that_windows_1252_lacks_are_refused(scratch):
    scratch.write_bytes(BASE.replace("Alder St", "Šťastná").encode("cp1250"))
    with pytest.raises(InputError, match=r"line 24: .*--encoding"):
        read_utdf(scratch)


@settings(max_examples=300)
@given(mutated((CASES / "utdf/second-detector-phase.csv").read_bytes()))
def test_a_damaged_file_gives_a_valid_corridor_or_a_named_error(scratch, data):
    scratch.write_bytes(data)
    listed = False
    try:
        utdf = read_utdf(scratch)
        listed = (1, 2) in [each.signals for each in find_corridors(utdf)]
        corridor = import_corridor(utdf, [1, 2]).corridor
    except InputError as error:
        assert str(scratch) in str(error) and not listed
        return
    assert not list(corridor_faults(corridor))
    save_corridor(corridor, scratch.with_suffix(".toml"))
    assert load_corridor(scratch.with_suffix(".toml")) == corridor
    try:
        with_plans(utdf, corridor)
    except InputError as error:  # in a record that only the export reads
        assert "not a number" in str(error)
