"""Half an hour of the clean log's steady traffic, with each failure on each detector, and with gaps."""

import re
from datetime import datetime, timedelta

import pytest

from edge_agent.replay.queues import Request, estimate_queues
from tests.support.cases import CASES

START = datetime(2026, 3, 17, 8)
CLEAN_S, LENGTH_S, FAILS_S = 240, 1920, 600
TRUE_VPH = {"phase 2": 320, "phase 4": 120}


def steady():
    header, *lines = (CASES / "logs/clean.csv").read_text().splitlines()
    assert header == "TimeStamp,DeviceId,EventId,Parameter"
    return [
        ((datetime.fromisoformat(time) - START).total_seconds() + shift_s, int(code), int(parameter))
        for shift_s in range(0, LENGTH_S, CLEAN_S)
        for time, _, code, parameter in (line.split(",") for line in lines)
    ]


def replayed(events, folder):
    lines = (f"7,{START + timedelta(seconds=s):%Y-%m-%d %H:%M:%S.%f},{c},{p}\n" for s, c, p in sorted(events))
    (folder / "log.csv").write_text("".join(lines))
    said = []
    rows = list(estimate_queues(Request([folder / "log.csv"], CASES / "logs/detectors.csv"), said.append))
    return rows, "\n".join(said)


def failed(channel, fault):
    from_s = -1 if fault == "absent" else FAILS_S
    events = [each for each in steady() if each[0] < from_s or each[1:] not in ((81, channel), (82, channel))]
    if fault == "chattering":
        for pulse in range(int((LENGTH_S - FAILS_S) / 1.2)):
            events += [(FAILS_S + 1.2 * pulse, 82, channel), (FAILS_S + 1.2 * pulse + 0.3, 81, channel)]
    return events + {"dead": [(FAILS_S, 81, channel)], "stuck on": [(FAILS_S, 82, channel)]}.get(fault, [])


@pytest.mark.parametrize("fault", ["dead", "stuck on", "chattering", "absent"])
@pytest.mark.parametrize("channel", [1, 2, 3, 4])
def test_any_one_failure_is_named_and_leaves_the_flows_near_the_truth(tmp_path, channel, fault):
    rows, said = replayed(failed(channel, fault), tmp_path)
    assert set(re.findall(r"channel (\d+)", said)) == {str(channel)}
    assert fault in said or fault == "absent"
    assert len(rows) == 63
    assert [row.flow_vph for row in rows] == pytest.approx([TRUE_VPH[r.lane_group] for r in rows], rel=0.5)


@pytest.mark.parametrize(("from_s", "to_s"), [(100, 190), (615, 1215), (1500, 1700)])
def test_a_gap_of_any_length_is_said_and_leaves_the_flows_alone(tmp_path, from_s, to_s):
    rows, said = replayed([each for each in steady() if not from_s < each[0] < to_s], tmp_path)
    assert said.count("a gap") == 1 and "channel" not in said and not all(row.complete for row in rows)
    assert [row.flow_vph for row in rows] == pytest.approx([TRUE_VPH[r.lane_group] for r in rows], rel=0.25)


def test_a_rack_that_goes_silent_makes_every_phase_unknown(tmp_path):
    rows, said = replayed([each for each in steady() if each[0] < CLEAN_S or each[1] < 81], tmp_path)
    assert set(re.findall(r"channel (\d+) is left out", said)) == set("1234")
    assert said.count("is unknown: no detector of it seems to work") == 2
    assert all(row.flow_vph is None or row.flow_vph > TRUE_VPH[row.lane_group] / 2 for row in rows)
    assert [row.flow_vph for row in rows[-2:]] == [None, None]
