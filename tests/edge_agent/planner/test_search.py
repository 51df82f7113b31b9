"""The stages that a schedule is made of."""

from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.horizon import OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.neighbours import Neighbours
from edge_agent.planner.rings import RingWatch
from edge_agent.planner.search import ScheduleSearch
from tests.support.arterial import arterial
from tests.support.junction import outlook

STREET = arterial(1, left_vph=0)


def planned_phases(green, **arrow):
    """One ring, in which phase 3 is an arrow that no lane group has to itself."""
    signal = STREET.signal(1)
    phases = (*signal.phases, structs.replace(signal.phase_table()[4], number=3, **arrow))
    plan = structs.replace(signal.plan, sequence=(((2, 3), (4,)),), splits_s={2: 45, 3: 15, 4: 40})
    signal = structs.replace(signal, phases=phases, plan=plan)
    watch, lanes, seen = RingWatch(signal, {}), signal_lanes(signal), outlook(signal, OUTLOOK_S, {"NBT": 3})
    watch.observe(ControllerSample(0.0, phase_mask([green]), 0, phase_mask([4]), 0, 0, 0), plan.sequence, 0.0)
    model = QueueModel(lanes, seen, [1.0] * len(lanes), Neighbours(STREET, 1).prices_s(0.0))
    schedule = ScheduleSearch(signal, watch).plan(plan, seen, model, frozenset(), None, 0.0)
    return schedule.chosen[0].numbers.ravel().tolist()[:3]


def test_an_arrow_for_a_shared_lane_takes_no_time_in_a_schedule_unless_it_shows_or_is_on_recall():
    assert planned_phases(2, recall="none") == [2, 4, 2]
    assert planned_phases(3, recall="none") == [3, 4, 2]
    assert planned_phases(2, recall="min") == [2, 3, 4]
