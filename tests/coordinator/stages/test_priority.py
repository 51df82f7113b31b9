"""The street that loses against the agency's plan gets more weight."""

import pytest

from coordinator.stages.priority import LEAST, MOST, ROUTE_MOST, StreetPriority
from protocols.messages import Forecast, GroupForecast
from protocols.messages.forecast import Measured
from tests.support.arterial import arterial
from tests.support.grid import grid

AGENCY_S = {"EBT": 20.0, "NBT": 40.0}


def factor(major_s, minor_s, valid=True):
    return observed(arterial(1), major_s, minor_s, valid).factor()


def observed(corridor, major_s, minor_s, valid=True):
    """After an hour of these delays, with one vehicle every 10 s on each street."""
    priority, first = StreetPriority(corridor), corridor.signals[0].id
    for now_s in range(0, 3600, 50):
        groups = tuple(
            GroupForecast(
                group=name,
                valid=valid,
                queue_veh=0,
                flow_vph=360,
                sat_flow_vph=1800,
                measured=Measured(
                    since_s=0,
                    until_s=now_s,
                    observed_s=now_s,
                    served_veh=now_s / 10,
                    delay_veh_s=delay_s * now_s / 10,
                ),
            )
            for name, delay_s in (("EBT", major_s), ("NBT", minor_s))
        )
        forecast = Forecast(corridor="test", signal=first, time_s=now_s, groups=groups)
        priority.observe({first: forecast}, {first: AGENCY_S}, now_s)
    return priority


@pytest.mark.parametrize(("major_s", "minor_s"), [(15, 30), (19, 24), (12, 38)])
def test_while_both_streets_gain_the_weights_are_left_alone(major_s, minor_s):
    assert factor(major_s, minor_s) == 1


def test_the_street_that_loses_is_favoured():
    assert 1.2 < factor(23, 24) < MOST and LEAST < factor(12, 46) < 1 / 1.2


def test_a_street_that_loses_much_gets_all_the_help_there_is():
    assert (factor(26, 24), factor(12, 52)) == (MOST, LEAST)


def test_unknown_delay_is_not_taken_for_none():
    assert factor(0, 48, valid=False) == pytest.approx(1)


def test_in_a_network_an_arterial_that_loses_gets_more_weight_at_each_of_its_signals():
    network = grid()
    priority = observed(network, 30, 20)
    weights = [priority.group_weights(signal.id) for signal in network.signals]
    assert [each for each in weights if each] == [{"EBT": ROUTE_MOST}] * 2
    assert observed(arterial(1), 30, 20).group_weights(1) == {}


def test_a_file_that_names_its_one_arterial_does_not_weigh_it_twice():
    assert observed(grid(1, 3), 30, 20).group_weights(11) == {}


def test_an_arterial_that_has_gained_much_loses_its_further_weight():
    much, some, little = (observed(arterial(1), major_s, 30).favour(2.0) for major_s in (10, 13, 18))
    assert much == 1 < some < 2 == little
