"""The monitor must be able to fail."""

import pytest

from corridor.plan import phase_mask
from sim.safety import SafetyMonitor
from sim.wiring import Indications
from tests.support.cabinet import EIGHT_PHASE

TWO, FOUR = phase_mask([2]), phase_mask([4])
SAFE = {
    0.0: Indications(),
    1.0: Indications(green=TWO, walk=TWO),
    7.0: Indications(green=TWO, ped_clear=TWO),
    19.0: Indications(green=TWO),
    20.0: Indications(yellow=TWO),
    24.0: Indications(),
    25.5: Indications(green=FOUR),
    32.5: Indications(yellow=FOUR),
}


def violations(timeline):
    monitor = SafetyMonitor(EIGHT_PHASE)
    for time_s, shown in timeline:
        monitor.observe(time_s, shown)
    return " ".join(monitor.violations)


def test_a_lawful_sequence_passes():
    assert violations(SAFE.items()) == ""


@pytest.mark.parametrize(
    ("early_s", "words"),
    [
        (7.0, "2's walk"),
        (19.0, "2's clearance"),
        (24.0, "2's yellow"),
        (25.5, "2's red"),
        (32.5, "4's green"),
    ],
)
def test_an_interval_cut_short_is_caught(early_s, words):
    assert words in violations((at_s - 0.2 * (at_s == early_s), shown) for at_s, shown in SAFE.items())


def test_conflicts_and_a_missing_yellow_are_caught():
    assert "conflicting phases 2 and 4" in violations([(0, Indications(green=TWO, yellow=FOUR))])
    assert "went from green to red" in violations([(0, Indications(green=TWO)), (30, Indications())])
