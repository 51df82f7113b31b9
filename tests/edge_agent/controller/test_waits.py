"""A call that was found standing has an unknown age, which is not none."""

import pytest

from corridor.plan import phase_mask
from edge_agent.controller.waits import Waits
from edge_agent.observations import ControllerSample


def poll(waits, time_s, green, calls, flashing=False):
    waits.observe(ControllerSample(time_s, phase_mask(green), 0, phase_mask(calls)), flashing)


@pytest.mark.parametrize("cause", ["start", "break", "flash"])
def test_a_call_is_of_unknown_age_until_it_is_served(cause):
    waits = Waits()
    if cause != "start":
        poll(waits, 900 if cause == "break" else 999, [2], [])
    poll(waits, 1000, [2], [4], flashing=cause == "flash")
    poll(waits, 1001, [2], [3, 4])
    assert waits.of_unknown_age() == {4}
    poll(waits, 1002, [4], [3])
    poll(waits, 1003, [2], [3, 4])
    assert waits.of_unknown_age() == set()
