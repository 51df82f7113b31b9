"""Word of a bus, from one signal's schedule to the next one's greens."""

import math

import pytest

from edge_agent.planner.terms import Terms, WeightedArrival
from protocols.messages import Discharge, Intent
from protocols.messages.discharge import WeightedDeparture
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S
from tests.support.junction import Junction

STREET = arterial(3, left_vph=0)  # 20 s apart
HEEDING = Terms(heeded={"EB": 25.0})


def word(after_s, source=1, start_s=MIDNIGHT_S, count=1, weight=40.0):
    bus = WeightedDeparture(from_node=1, to_node=2, after_s=after_s, weight=weight)
    intent = Intent(start_s=start_s, hundredths_veh={}, weighted=(bus,) * count)
    return Discharge(
        corridor=STREET.id, signal=source, time_s=start_s, start_s=start_s, hundredths_veh={}, intent=intent
    )


def weighed(*discharges, terms=HEEDING, after_s=0):
    neighbours = Junction(STREET, 2).neighbours
    for each in discharges:
        neighbours.on_discharge(each)
    return [
        (e.arrival_s, e.weight) for e in neighbours.foretold.added_to(terms, MIDNIGHT_S + after_s).arrivals
    ]


def test_a_signal_tells_the_next_when_a_bus_will_leave():
    junction = Junction(STREET, 1)
    junction.terms = Terms(arrivals=[WeightedArrival("EBT", 12.0, math.inf, 40.0)])
    junction.live(1)
    (bus,) = junction.neighbours.intent().weighted
    assert (bus.from_node, bus.to_node, bus.after_s) == (1, 2, 12)
    assert bus.weight < 40


@pytest.mark.parametrize(("terms", "green"), [(Terms(heeded={"EB": 50.0}), True), (Terms(), False)])
def test_a_green_is_ready_for_a_bus_that_has_not_yet_passed_the_signal_before(terms, green):
    junction = Junction(STREET, 2)
    junction.terms, junction.queues_veh = terms, {"NBT": 2}
    junction.neighbours.on_discharge(word(10))
    junction.live(60)
    assert any(start_s - 2 <= MIDNIGHT_S + 32 <= end_s + 2 for start_s, end_s in junction.spans(2)) == green


def test_a_neighbours_word_counts_only_within_this_signals_own_settings():
    assert weighed(word(10, count=9)) == [(32, 25), (32, 25)]
    assert weighed(word(10), terms=Terms(heeded={"WB": 25.0})) == []
    assert weighed(word(10, source=3)) == []


def test_a_bus_is_weighed_until_it_is_due_unless_its_word_is_taken_back_before_it_leaves():
    silence = word(0, start_s=MIDNIGHT_S + 9, count=0)
    assert weighed(word(10), silence, after_s=12) == [(20, 25)]
    assert weighed(word(10), silence, after_s=33) == []
    assert weighed(word(40), silence, after_s=12) == []


def test_a_bus_that_asks_for_itself_is_not_counted_twice():
    own = HEEDING._replace(arrivals=[WeightedArrival("EBT", 15.0, math.inf, 25.0)])
    assert weighed(word(0), terms=own) == [(15, 25)]
