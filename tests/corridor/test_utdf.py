import csv
import io
import re

import pytest
from msgspec import structs

from benchmarks.corridors import BENCHMARKS, UNSEEN, utdf_file
from coordinator.optimizer.retime import retime
from coordinator.optimizer.tuning import Tuning
from corridor.checks import corridor_faults
from corridor.errors import InputError
from corridor.plan import phase_windows
from corridor.sheet import timing_sheet
from corridor.utdf import find_corridors, import_corridor, read_utdf, with_plans
from sim.calibration.phase_times import phase_time_error_s, reference_code
from tests.support.needs import shared_file

FILES = ["tempe_citywide_am.csv", "us60_grand_ave_am.csv", "camelback_rd_am.csv"]


@pytest.fixture
def camelback():
    return shared_file("data/corridors/camelback_rd_am.csv")


def imported(path):
    return import_corridor(read_utdf(path), [1, 2, 3, 4]).corridor


@pytest.mark.parametrize("name", FILES)
def test_every_listed_corridor_imports_and_keeps_its_plans_through_export(name, tmp_path):
    path, left_out = shared_file(f"data/corridors/{name}"), []
    found = find_corridors(utdf_file(name), left_out.append)
    assert found and not left_out
    corridors = [import_corridor(utdf_file(name), each.signals).corridor for each in found]
    assert not [fault for corridor in corridors for fault in corridor_faults(corridor)]
    # Corridors that cross share a signal, and each may choose other coordinated phases for it.
    while corridors:
        apart = []
        for corridor in corridors:
            if all(corridor.node_owners().keys().isdisjoint(other.node_owners()) for other in apart):
                apart.append(corridor)
        signals = tuple(signal for corridor in apart for signal in corridor.signals)
        together = structs.replace(apart[0], signals=signals)
        (tmp_path / name).write_bytes(with_plans(read_utdf(path), together))
        exported = read_utdf(tmp_path / name)
        for corridor in apart:
            again = import_corridor(exported, [signal.id for signal in corridor.signals]).corridor
            assert [signal.plan for signal in again.signals] == [signal.plan for signal in corridor.signals]
            corridors.remove(corridor)


def test_the_emulator_keeps_synchros_phase_times_under_every_reference_code(camelback):
    codes = set()
    for name, signals in (BENCHMARKS | UNSEEN).values():
        for signal in import_corridor(utdf_file(name), signals).corridor.signals:
            assert phase_time_error_s(signal, utdf_file(name)) <= 1.05, signal.id
            codes.add(reference_code(signal, utdf_file(name)))
    assert len(codes) >= 3


def test_camelback_is_as_its_source_describes_it(camelback):
    signals = imported(camelback).signals
    assert {signal.plan.cycle_s for signal in signals} == {138}
    assert [len(signal.plan.sequence) for signal in signals] == [2, 2, 1, 2]
    links_m = [a.length_m for s in signals for a in s.approaches if a.from_node == s.id - 1]
    assert links_m == pytest.approx([feet * 0.3048 for feet in (1397, 1208, 2605)], abs=1)


def _european(text):
    rows = (
        [re.sub(r"^(-?\d+)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in csv.reader(io.StringIO(text))
    )
    output = io.StringIO()
    csv.writer(output, delimiter=";").writerows(rows)
    return output.getvalue().encode("cp1252")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: "".join(f"{line},,,\r\n,,,\r\n" for line in text.splitlines()).encode(),
        lambda text: re.sub(r"(?m)^[^,\n]*", lambda first: first[0].upper(), text).encode(),
        _european,
    ],
)
def test_a_file_as_excel_saves_it_gives_the_same_corridor(camelback, tmp_path, saved):
    (tmp_path / camelback.name).write_bytes(saved(camelback.read_text()))
    assert imported(tmp_path / camelback.name) == imported(camelback)


def test_a_metric_file_is_read_in_metres(camelback, tmp_path):
    (tmp_path / "metric.csv").write_text(re.sub(r"(?m)^Metric,0", "Metric,1", camelback.read_text()))
    lengths_m = [
        a.length_m for a in imported(tmp_path / "metric.csv").signal(2).approaches if a.from_node == 1
    ]
    assert lengths_m == [1397]


@pytest.mark.parametrize(
    ("pattern", "new", "words"),
    [(r"^MinGreen,2,8", "MinGreen,2,1e9", "INTID 2.*out of range"), (r"^Up ID,3,.*", "", "INTID 3|2 and 3")],
)
def test_impossible_values_are_refused_with_their_intid(camelback, tmp_path, pattern, new, words):
    (tmp_path / "bad.csv").write_text(re.sub(pattern, new, camelback.read_text(), flags=re.MULTILINE))
    with pytest.raises(InputError, match=words):
        imported(tmp_path / "bad.csv")


def test_a_missing_signal_is_named(camelback):
    with pytest.raises(InputError, match="77"):
        import_corridor(read_utdf(camelback), [1, 77])


def test_an_optimized_plan_survives_the_way_back_through_utdf(camelback, tmp_path):
    optimized = retime(imported(camelback), Tuning(lead_lag=True)).corridor
    (tmp_path / "new.csv").write_bytes(with_plans(read_utdf(camelback), optimized))
    for ours, again in zip(optimized.signals, imported(tmp_path / "new.csv").signals, strict=True):
        assert ours.plan != imported(camelback).signal(ours.id).plan
        assert (again.plan.sequence, again.plan.splits_s) == (ours.plan.sequence, ours.plan.splits_s)
        assert phase_windows(again.plan, again.phase_table()) == phase_windows(ours.plan, ours.phase_table())


def test_the_timing_sheet_has_a_row_for_each_phase_and_keeps_names_as_text(camelback):
    corridor = imported(camelback)
    signals = tuple(structs.replace(signal, name="=cmd()") for signal in corridor.signals)
    rows = list(csv.reader(io.StringIO(timing_sheet(structs.replace(corridor, signals=signals)))))
    assert sum("'=cmd()" in row for row in rows) == sum(len(signal.phases) for signal in signals)
