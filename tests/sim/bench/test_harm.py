"""Each rule of the verdict, on either side of its limit, and the choice of scheme that rests on it."""

import pytest

from sim.bench.harm import harms
from sim.bench.result import RunResult
from sim.ladder import choose
from sim.traffic.measures import CrossingResult, MovementResult, TrafficResult


def run(
    major_s=20, minor_s=40, left_s=30, lefts=30, ped_s=50, ped_longest_s=90, violations=(), traps=(), **left
):
    """An hour at one signal."""

    def movement(approach, turn, major, passages, mean_s, **more):
        names = {"signal": 7, "approach": approach, "group": approach + turn[0].upper(), "turn": turn}
        return MovementResult(**names, major=major, passages=passages, delay_s=passages * mean_s, **more)

    traffic = TrafficResult(
        movements=[
            movement("EB", "through", True, 1000, major_s),
            movement("NB", "through", False, 1000, minor_s),
            movement("NB", "left", False, lefts, left_s, **left),
        ],
        crossings=[
            CrossingResult(signal=7, phase=4, calls=10, wait_s=10 * ped_s, longest_wait_s=ped_longest_s)
        ],
        measured_s=3600,
        vehicles=2000 + lefts,
        teleports=0,
        spread=[],
        end_to_end_s=([], []),
    )
    return RunResult(
        traffic=traffic, violations=list(violations), file_traps=list(traps), mean_greens_s={}, cpu_s=0
    )


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ({}, {}, []),
        ({}, {"major_s": 20.9}, []),
        ({}, {"major_s": 21.1}, [("street", "the arterial")]),
        ({}, {"minor_s": 43}, [("street", "side streets")]),
        ({}, {"ped_s": 53}, [("pedestrians", "pedestrians")]),
        ({}, {"left_s": 50}, []),
        ({}, {"left_s": 51}, [("movement", "signal 7 NB left")]),
        ({"lefts": 29}, {"lefts": 29, "left_s": 80}, []),
        ({"long_passages": 1}, {"long_passages": 1}, []),
        ({"long_passages": 1}, {"long_passages": 2}, [("long-passages", "signal 7 NB left")]),
        ({}, {"longest_red_s": 150}, []),
        ({}, {"longest_red_s": 151}, [("long-wait", "signal 7 lane group NBL")]),
        ({"longest_red_s": 170}, {"longest_red_s": 170}, []),
        ({}, {"ped_longest_s": 151}, [("long-wait", "signal 7 crossing of phase 4")]),
        ({"dilemma_vehicles": 3}, {"dilemma_vehicles": 4}, [("dilemma-zone", "signal 7 NB left")]),
        ({}, {"violations": ["trap for A at 5.0"]}, [("safety", "signals")]),
        ({"traps": ["trap for A"]}, {"violations": ["trap for A at 5.0"]}, []),
        ({"traps": ["trap for A"]}, {"violations": ["trap for AB at 5.0"]}, [("safety", "signals")]),
    ],
)
def test_each_rule_names_who_loses(before, after, expected):
    assert [(each.rule, each.who) for each in harms([run(**before)], [run(**after)])] == expected


def test_a_rise_is_significant_by_students_t():
    """Rises of 1, 2 and 3 s have an interval of 4.303 / sqrt(3) = 2.48 s about their mean of 2 s."""
    before = [run(major_s=each) for each in (10, 20, 30)]
    assert harms(before, [run(major_s=each) for each in (11, 22, 33)]) == []
    (found,) = harms(before, [run(major_s=each) for each in (11.5, 22.5, 33.5)])
    assert found.text == "the arterial: mean wait rises from 20.0 s to 22.5 s"


@pytest.mark.parametrize(
    ("schemes", "choice"),
    [
        ({"plan": {"minor_s": 30}, "in-step": {"minor_s": 20}}, "in-step"),
        ({"plan": {"minor_s": 30}, "in-step": {"minor_s": 29}}, "plan"),
        ({"plan": {"minor_s": 30}, "in-step": {"minor_s": 10, "left_s": 90}}, "plan"),
        ({"plan": {"minor_s": 39.5}, "in-step": {"minor_s": 10, "major_s": 25}}, None),
    ],
)
def test_a_freer_scheme_is_chosen_only_if_it_is_harmless_and_clearly_better(schemes, choice):
    found = choose([run()] * 2, {scheme: [run(**changes)] * 2 for scheme, changes in schemes.items()})
    assert found.scheme == choice
    assert [reason.split()[0] for reason in found.reasons] == list(schemes)
