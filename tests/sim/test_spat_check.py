"""The checker finds each kind of false broadcast. The messages here are written by the schema, not by the edge."""

import pytest

from protocols import j2735
from protocols.j2735.spat import time_stamp
from sim import spat_check
from sim.maps import Head
from sim.wiring import Indications

HOUR_S = 1_772_607_600
GREEN, YELLOW, RED = "protected-Movement-Allowed", "protected-clearance", "stop-And-Remain"
# Phase 2 is green from 10 s before the hour until 10 s after it, and yellow for 4 s.
CHANGES = [
    (HOUR_S - 10, Indications(green=2)),
    (HOUR_S + 10, Indications(yellow=2)),
    (HOUR_S + 14, Indications()),
]
STREET = spat_check.Street({2: Head(2)}, CHANGES, HOUR_S + 60, arterial=frozenset({2}))


def sent(time_s, revision, state, least, most=36_111, late_s=0.0, without=None, **marks):
    minute, millisecond = time_stamp(HOUR_S + time_s)
    marks |= {"startTime": 36_111, "minEndTime": least, "maxEndTime": most, "nextTime": 36_111}
    marks.pop(without, None)
    signal = {
        "id": {"region": 1, "id": 3},
        "revision": revision,
        "status": "0" * 16,
        "timeStamp": millisecond,
        "states": [{"signalGroup": 2, "state-time-speed": [{"eventState": state, "timing": marks}]}],
    }
    message = {"messageId": j2735.SPAT, "timeStamp": minute, "intersections": [signal]}
    return HOUR_S + time_s + late_s, j2735.encode_message(message)


def test_true_broadcasts_pass_across_the_hour_and_are_weighed():
    messages = [
        sent(-1, 127, GREEN, 30, likelyTime=115, confidence=9),
        sent(1, 0, GREEN, 50, likelyTime=130, confidence=9),
        sent(5, 1, GREEN, 100, 100),
        sent(6, 1, GREEN, 100, 100),
        sent(11, 2, YELLOW, 140, 140),
    ]
    result = spat_check.check(messages, STREET)
    assert (result.messages, result.violations) == (5, 0)
    assert (result.notices_s, result.likely_errors_s, result.confidence) == ([5.0], [1.5], {9: (2, 1)})


@pytest.mark.parametrize(
    ("messages", "fault"),
    [
        ([(1, 0, GREEN, 80), (2, 1, GREEN, 78)], "minEndTime moved"),
        ([(1, 0, GREEN, 80, 100), (2, 1, GREEN, 80, 102)], "maxEndTime moved"),
        ([(1, 0, GREEN, 80, 100), (2, 1, GREEN, 80)], "maxEndTime moved"),
        ([(11, 0, YELLOW, 130, 140)], "two ends of its yellow differ"),
        ([(11, 0, YELLOW, 139, 139), (12, 1, YELLOW, 141, 141)], "moved"),
        ([(1, 0, GREEN, 80), (2, 0, GREEN, 90)], "revision"),
        ([(1, 0, GREEN, 80), (2, 1, GREEN, 80)], "revision"),
        ([(9, 0, GREEN, 90), (11, 1, RED, 110)], f"from {GREEN} to {RED}"),
        ([(9, 0, GREEN, 90), (11, 1, "permissive-clearance", 140, 140)], "to permissive-clearance"),
        ([(1, 0, GREEN, 80, 36_111, 0.06)], "time stamp"),
        ([(1, 0, GREEN, 80, 36_111, 0, "nextTime")], "nextTime is missing"),
        ([(1, 0, GREEN, 102)], "0.2 s before its minEndTime"),
        ([(1, 0, GREEN, 9)], "before its minEndTime"),  # rounded into the past, and so into the next hour
        ([(1, 0, GREEN, 80, 98)], "0.2 s after its maxEndTime"),
        ([(10.4, 0, GREEN, 104)], "did not show"),
    ],
)
def test_each_rule_can_fail(messages, fault):
    result = spat_check.check([sent(*each) for each in messages], STREET)
    assert result.violations == 1
    assert fault in result.first_violations[0]


def test_a_dead_edge_excuses_a_late_end_but_only_preemption_excuses_an_early_one():
    early, late, span = sent(1, 0, GREEN, 120), sent(1, 0, GREEN, 80, 80), [(HOUR_S + 3, HOUR_S + 30)]
    for excuse, violations in (("cut_off", [1, 0]), ("overruled", [0, 0])):
        street = STREET._replace(**{excuse: span})
        assert [spat_check.check([each], street).violations for each in (early, late)] == violations


@pytest.mark.parametrize(("interval_s", "faults"), [(0.1, 0), (0.115, 2), (0.089, 2)])
def test_the_rate(interval_s, faults):
    assert len(spat_check.rate_faults([at * interval_s for at in range(round(25 / interval_s))])) == faults
