import csv
import io
from contextlib import closing
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given, settings

from corridor.errors import InputError
from corridor.utdf import import_corridor, read_utdf
from edge_agent.replay.gaps import gap_places
from edge_agent.replay.queues import Request, estimate_queues
from edge_agent.replay.timeline import Kind, Timeline
from protocols.eventlog import Code, ReadOptions
from protocols.eventlog.reader import Events
from tests.support.cases import CASES, mutated
from tests.support.commands import tscs
from tests.support.needs import shared_file

LOGS = CASES / "logs"
TABLE = LOGS / "detectors.csv"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("replay") / "scratch.csv"


def replayed(log, street=TABLE, signal=None, device=None):
    said = []
    rows = list(estimate_queues(Request([LOGS / log], street, signal, ReadOptions(device)), said.append))
    return rows, "\n".join(said)


def of_phase(rows, phase=2):
    return [row for row in rows if row.lane_group == f"phase {phase}"]


def test_the_clean_log_gives_its_traffic():
    rows, said = replayed("clean.csv")
    assert len(rows) == 7 and not said and all(row.complete for row in rows)
    assert [row.flow_vph for row in of_phase(rows)] == pytest.approx([320] * 3, rel=0.1)
    assert [row.flow_vph for row in of_phase(rows, 4)] == pytest.approx([120] * 4, rel=0.1)


@pytest.mark.parametrize(
    "name",
    [
        *("negative-parameter.csv", "atspm4-header.csv", "atspm5-header.csv", "no-header.csv", "joined.csv"),
        *(
            "no-device-column.csv",
            "translator-preamble.csv",
            "maxtime.xml",
            "events.parquet",
            "dashed-dates.csv",
        ),
    ],
)
def test_another_form_gives_what_the_clean_log_gives(name):
    assert replayed(name) == replayed(name, signal="7") == replayed("clean.csv")


def test_a_device_may_have_a_name():
    assert replayed("text-device.csv", LOGS / "text-device-detectors.csv") == replayed("clean.csv")


def test_a_device_can_be_replayed_as_a_signal_with_another_id(scratch):
    corridor = import_corridor(read_utdf(CASES / "utdf/base.csv"), [1, 2]).corridor
    scratch.write_text((LOGS / "other-device-id.csv").read_text().replace(",7001,", ",1,"))
    rows, said = replayed("other-device-id.csv", corridor, "1")
    assert (
        len(rows) == 10 and rows == replayed(scratch, corridor)[0] and "7001, is replayed as signal 1" in said
    )
    assert replayed("other-device-id.csv", corridor, "1", "7001")[0] == rows
    with pytest.raises(InputError, match=r"device 7001, .* --signal"):
        replayed("other-device-id.csv", corridor)
    with pytest.raises(InputError, match="of signal 1, not 2"):
        replayed(scratch, corridor, "2")


def test_a_loop_that_dies_is_named_and_leaves_the_flow_near_the_truth():
    rows, said = replayed("advance-loop-dies.csv")
    assert "channel 1 is left out" in said
    assert all(160 <= row.flow_vph <= 480 and row.queue_veh < 7 for row in of_phase(rows))


def test_a_loop_that_chatters_is_named_and_left_out():
    rows, said = replayed("advance-loop-chatters.csv")
    assert "channel 1 is left out: chattering" in said
    assert of_phase(rows)[-1].flow_vph == pytest.approx(320, rel=0.25)


def test_absent_channels_are_unknown_and_not_empty():
    rows, said = replayed("dead-channels.csv")
    assert "unknown: channels 3, 4" in said
    assert {row[2:] for row in of_phase(rows, 4)} == {(None, None, None, False)}
    assert [row.flow_vph for row in of_phase(rows)] == pytest.approx([320] * 3, rel=0.1)


def test_a_gap_is_unknown_and_not_empty():
    rows, said = replayed("gap.csv")
    assert "2026-03-17 08:05:59.0 to 2026-03-17 08:10:00.0" in said
    assert all(row.flow_vph == pytest.approx(320, rel=0.15) for row in of_phase(rows))
    assert [row.time[11:] for row in rows if not row.complete] == ["08:10:35.0"]


def test_a_quiet_night_is_no_gap_but_the_same_silence_by_day_is():
    bursts_ms = np.cumsum(np.random.default_rng(1).uniform(60_000, 300_000, 60)).astype(np.int64)
    night_ms = (bursts_ms[:, None] + 2000 * np.arange(12)).ravel()
    day_ms = np.delete(np.arange(0, 3_600_000, 2000), slice(500, 530))
    assert (gap_places(night_ms), gap_places(day_ms)) == ([], [500])


def test_a_gap_between_two_files_of_different_days_is_found(scratch):
    text = (LOGS / "clean.csv").read_text()
    scratch.write_text(text + text.replace("-17 ", "-19 "))
    rows, said = replayed(scratch)
    assert len(rows) == 14 and "08:03:59.0 to 2026-03-19 08:00:00.0" in said


def test_the_repeated_hour_comes_twice():
    rows, said = replayed("repeated-hour.csv")
    assert len(of_phase(rows)) == 63 and "line 406: the clock goes back" in said and "gap" not in said
    assert fmean(row.flow_vph for row in of_phase(rows)) == pytest.approx(40, rel=0.15)
    assert [row.time[11:] for row in of_phase(rows)].count("01:30:00.0") == 2


def test_a_time_keeps_its_zone():
    clean = replayed("clean.csv")[0]
    assert replayed("utc-offset.csv")[0] == [row._replace(time=f"{row.time}-07:00") for row in clean]


def test_more_loops_than_zones_are_more_lanes():
    rows, _ = replayed("more-loops-than-zones.csv", LOGS / "more-loops-than-zones-detectors.csv")
    assert [row.flow_vph for row in of_phase(rows)] == pytest.approx([640] * 3, rel=0.1)


def test_an_empty_result_comes_with_its_cause(scratch):
    with pytest.raises(InputError, match="no greens"):
        replayed("no-phase-events.csv")
    scratch.write_text("Phase,Channel,Function\n6,1,Advance\n")
    with pytest.raises(InputError, match="greens of phases 2, 4, but none of the detectors' phases, 6"):
        replayed("clean.csv", scratch)
    scratch.write_text("".join((LOGS / "clean.csv").read_text().splitlines(keepends=True)[:12]))
    with pytest.raises(InputError, match="too short"):
        replayed(scratch)


def test_a_long_time_with_no_green_is_said_and_marks_the_next_rows(scratch):
    lines = (LOGS / "advance-loop-dies.csv").read_text().splitlines()[:500]
    kept = (t for t in lines if (",7,8" in t and ",7,8," not in t) or not "08:02:30" < t[11:21] < "08:09")
    scratch.write_text("\n".join(kept))
    rows, said = replayed(scratch)
    assert "no phase is green from" in said and "08:09:00.0" in [
        row.time[11:] for row in rows if not row.complete
    ]


def changes(times_s, codes, kind):
    with closing(Timeline("log", [2])) as timeline:
        for time_s, code in zip(times_s, codes, strict=True):
            timeline.add(Events(np.array([1000 * time_s]), np.array([code]), np.array([2])))
        timeline.finish()
        return [(c.time_ms // 1000, c.on, c.whole) for c in timeline.changes() if c.kind == kind]


def test_a_lost_event_is_flagged_and_not_stretched_over_the_next_cycle():
    green, yellow = Code.GREEN, Code.YELLOW
    found = changes((0, 20, 100, 200, 220, 320), (green, yellow, green, green, yellow, yellow), Kind.GREEN)
    assert [time_s for time_s, _, _ in found] == [0, 20, 100, 120, 200, 220, 300, 320]
    assert [whole for _, on, whole in found if on] == [True, False, False, False]


def test_a_detector_stays_on_from_one_hour_to_the_next():
    times_s = range(0, 6010, 10)
    codes = (Code.DETECTOR_ON, *[Code.WALK] * (len(times_s) - 2), Code.DETECTOR_OFF)
    assert changes(times_s, codes, Kind.DETECTOR) == [(0, True, True), (6000, False, True)]


@settings(max_examples=100)
@given(mutated((LOGS / "clean.csv").read_bytes()))
def test_a_damaged_log_gives_rows_or_a_named_error(scratch, data):
    scratch.write_bytes(data)
    try:
        rows, _ = replayed(scratch)
    except InputError as error:
        assert str(scratch) in str(error)
    else:
        assert rows and all(row.flow_vph is None or 0 <= row.flow_vph < 2000 for row in rows)


@settings(max_examples=60)
@given(mutated(TABLE.read_bytes()))
def test_a_damaged_detector_table_gives_rows_or_a_named_error(scratch, data):
    scratch.write_bytes(data)
    try:
        assert replayed("clean.csv", scratch)[0]
    except InputError as error:
        assert ".csv" in str(error)


def test_the_real_log_gives_queues_that_fit_its_counts_however_it_is_saved(tmp_path):
    log, table = (shared_file(f"data/corridors/hires_1136_{name}.csv") for name in ("events", "detectors"))
    done = tscs("replay", log, "--detectors", table)
    assert "gap" not in done.stderr
    rows = [row for row in csv.DictReader(io.StringIO(done.stdout)) if row["lane_group"] == "phase 6"]
    lines = log.read_text().splitlines()
    arrivals = len({line for line in lines if line.endswith((",82,16", ",82,17"))})
    assert len(rows) == len({line for line in lines if line.endswith(",1136,1,6")})
    # Its red is about half the cycle.
    assert 0.25 < fmean(float(row["queue_veh"]) for row in rows) / (arrivals / len(rows)) < 0.75
    doubled = [lines[0].lower(), "", *lines[1:], *lines[500:900]]
    (tmp_path / "log.csv").write_bytes("\r\n".join(doubled).replace(",", ";").encode("utf-16"))
    assert tscs("replay", tmp_path / "log.csv", "--detectors", table).stdout == done.stdout
