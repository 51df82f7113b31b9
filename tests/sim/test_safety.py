"""The monitor must be able to fail."""

import pytest
from msgspec import structs

from corridor.plan import phase_mask
from sim.safety import SafetyMonitor
from sim.wiring import Indications
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE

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


SIX = phase_mask([6])


def lagging_arrow(signal, lag_s=15.0):
    """Twice, phase 2 ends for the opposing arrow while phase 6 goes on for `lag_s`."""
    monitor = SafetyMonitor(signal)
    for start_s in (0, 100):
        changes = [(0, TWO | SIX, 0), (20, SIX, TWO), (24, SIX, 0), (20 + lag_s, 0, SIX), (24 + lag_s, 0, 0)]
        if lag_s < 4:
            changes[2:4] = [(20 + lag_s, 0, TWO | SIX), (24, 0, SIX)]
        for at_s, green, yellow in changes:
            monitor.observe(start_s + at_s, Indications(green, yellow))
    return monitor.violations, monitor.file_traps


def test_a_yellow_trap_is_a_violation_each_time():
    trap = "signal 1: yellow trap for lane group EBL"
    assert lagging_arrow(CORRIDOR.signal(1)) == ([f"{trap} at 20.0", f"{trap} at 120.0"], [])


def test_greens_that_end_a_moment_apart_and_protected_turns_make_no_trap():
    assert lagging_arrow(CORRIDOR.signal(1), lag_s=1.0) == ([], [])
    assert not any("trap" in each for each in lagging_arrow(EIGHT_PHASE)[0])


def test_a_trap_in_the_files_own_order_is_noted_once():
    signal = CORRIDOR.signal(1)
    plan = structs.replace(signal.plan, sequence=(((2, 1), (4,)), ((5, 6), (8,))))
    assert lagging_arrow(structs.replace(signal, plan=plan)) == (
        [],
        ["signal 1: yellow trap for lane group EBL"],
    )
