"""The planner's model of rings and queues."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corridor.capacity import stop_loss_s
from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample
from edge_agent.planner.delay import GAP_USE, QueueModel
from edge_agent.planner.horizon import DISCOUNTS, EDGES, OUTLOOK_S, STEPS_S
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.phase_times import Choices, PhaseTimes, Rotation
from edge_agent.planner.rings import RingWatch
from tests.support.arterial import arterial
from tests.support.cabinet import with_phases
from tests.support.junction import outlook, with_permitted_lefts

TWO_PHASE = arterial(1, left_vph=0).signal(1)
EIGHT_PHASE = with_permitted_lefts(arterial(1, eight_phase=(1,)).signal(1))


def served(signal, seen, green_from_s, green_to_s=OUTLOOK_S):
    """The model and its flows, when the arterial has one effective green and nothing else has any."""
    lanes = signal_lanes(signal)
    model = QueueModel(lanes, seen, [1.0] * len(lanes), np.zeros((len(lanes), len(STEPS_S)), np.float32))
    green = ((EDGES[:-1] >= green_from_s) & (EDGES[1:] <= green_to_s)).astype(np.float32)
    protected = np.array([[green * (row.group.id in ("EBT", "WBT"))] for row in lanes])
    permitted = np.array([[green * row.approach.major] for row in lanes if row.yielding])
    return model, model.run(protected, permitted), [row.group.id for row in lanes]


def test_even_arrivals_have_websters_uniform_delay():
    flow_vps, cycle_s, red_s = 0.4, 100, 40
    _, flows, names = served(TWO_PHASE, outlook(TWO_PHASE, OUTLOOK_S, (), {"EBT": lambda _: flow_vps}), red_s)
    queue_veh = [0, *flows.queue_veh[names.index("EBT"), 0]]
    uniform_s = red_s**2 / (2 * cycle_s * (1 - flow_vps / 1.0))
    assert np.trapezoid(queue_veh, EDGES) / (flow_vps * cycle_s) == pytest.approx(uniform_s, rel=0.01)


@given(st.integers(0, 2**32), st.integers(0, 60), st.integers(0, 60))
@settings(deadline=None, max_examples=30)
def test_no_vehicle_is_lost_and_none_leaves_on_red(seed, from_s, green_s):
    chance = np.random.default_rng(seed)
    queues_veh = {group.id: chance.uniform(0, 20) for _, group in EIGHT_PHASE.lane_groups()}
    seen = outlook(
        EIGHT_PHASE, OUTLOOK_S, queues_veh, {name: lambda _: chance.poisson(0.2) for name in queues_veh}
    )
    _, flows, names = served(EIGHT_PHASE, seen, from_s, from_s + green_s)
    assert flows.queue_veh.min() > -1e-3 and flows.leaving_veh.min() > -1e-3
    for row, name in enumerate(names):
        present_veh = queues_veh[name] + sum(seen[name].arrivals_veh)
        assert flows.leaving_veh[row].sum() + flows.queue_veh[row, 0, -1] == pytest.approx(
            present_veh, abs=0.01
        )
    assert flows.leaving_veh[names.index("NBT")].max() < 1e-3


def test_a_permitted_left_waits_for_the_opposing_queue():
    _, flows, names = served(EIGHT_PHASE, outlook(EIGHT_PHASE, OUTLOOK_S, {"WBT": 20, "EBL": 4, "WBL": 4}), 0)
    gone_s = {name: EDGES[1:][flows.queue_veh[names.index(name), 0] < 0.01][0] for name in ("WBL", "EBL")}
    turning_s = 4 * 2.5 / GAP_USE
    assert gone_s == pytest.approx({"WBL": turning_s, "EBL": 20 + turning_s}, abs=2)  # a step


@pytest.mark.parametrize("second", [3, 20, 50, 90])
def test_the_price_of_an_arrival_is_the_change_in_cost(second):
    def run(more_veh):
        seen = outlook(TWO_PHASE, OUTLOOK_S, (), {"EBT": lambda at_s: 0.43 + more_veh * (at_s == second)})
        return served(TWO_PHASE, seen, 40)

    (model, flows, names), (more, more_flows, _) = run(0), run(0.1)
    step = np.searchsorted(EDGES, second, "right") - 1
    price_s = model.arrival_prices_s(flows.green[:, 0], flows.queue_veh[:, 0])[names.index("EBT"), step]
    change_s = (more.costs_veh_s(more_flows) - model.costs_veh_s(flows))[0] / 0.1 / DISCOUNTS[step]
    assert price_s == pytest.approx(change_s, abs=stop_loss_s(15))  # The price leaves out one last stop.


@given(
    st.integers(0, 2**32),
    st.sampled_from([(1, 5), (1, 6), (2, 6), (3,), (4, 7), (4, 8)]),
    st.integers(0, 255),
)
@settings(deadline=None, max_examples=60)
def test_any_choice_of_barriers_gives_times_that_the_rings_allow(seed, greens, calls):
    chance, watch, phases = np.random.default_rng(seed), RingWatch(EIGHT_PHASE, {}), EIGHT_PHASE.phase_table()
    watch.observe(ControllerSample(0, phase_mask(greens), 0, calls), EIGHT_PHASE.plan.sequence, 0)
    rotation = Rotation(watch.stages, watch.stage(), 5, signal_lanes(EIGHT_PHASE))
    seen = outlook(EIGHT_PHASE, OUTLOOK_S, {row.group.id: chance.uniform(0, 9) for row in rotation.lanes})
    model = QueueModel(rotation.lanes, seen, [1.0] * 8, np.zeros((8, len(STEPS_S)), np.float32))
    turns = PhaseTimes(rotation, watch, seen, model, [20, 50, 80, 110, 140], frozenset({1, 3}), 0)
    times = turns.times(
        Choices(
            chance.uniform(-20, 150, (9, 5)),
            chance.uniform(-30, 30, (9, 2, 2)),
            chance.integers(0, 2, (9, 2)),
        )
    )
    for (row, stage, ring, place), served_share in np.ndenumerate(times.served):
        number, at = rotation.numbers[stage, ring, place], (row, stage, ring, place)
        if served_share == 1 and (number in watch.called_since_s or (not stage and number in greens)):
            cleared_s = times.yellows_s[at] + phases[number].clearance_s
            following_s = times.barriers_s[row, stage] if place else times.greens_s[row, stage, ring, 1]
            assert times.greens_s[at] >= (times.barriers_s[row, stage - 1] if stage else 0) - 1e-3
            assert cleared_s <= following_s + 1e-3
            if stage < 2:
                assert times.yellows_s[at] - times.greens_s[at] >= phases[number].min_green_s - 1e-3


def test_only_a_queue_that_its_green_leaves_behind_costs_more_at_a_busy_junction():
    lanes = [row._replace(dilemma=False) for row in signal_lanes(TWO_PHASE)]
    seen = outlook(TWO_PHASE, OUTLOOK_S, {"NBT": 6}, {"NBT": lambda _: 0.1})
    # One green clears the queue and ends within a step; the other cuts it.
    green = np.array([np.clip((end_s - EDGES[:-1]) / STEPS_S, 0, 1) for end_s in (62, 4)], np.float32)

    def costs_veh_s(waiting_veh, strain=1.0):
        prices_s = np.zeros((len(lanes), len(STEPS_S)))
        model = QueueModel(lanes, seen, [1.0] * len(lanes), prices_s, waiting_veh, [strain] * len(lanes))
        flows = model.run(np.repeat(green[None], len(lanes), axis=0), np.zeros(0))
        return model.cut_queues_veh_s(flows, np.array([65, 7]))

    cleared, cut = costs_veh_s(50) - costs_veh_s(0)
    assert cleared == pytest.approx(0, abs=0.1) and cut > 50
    assert costs_veh_s(50, strain=0.0)[1] == 0


def test_a_button_pressed_after_the_walk_costs_its_wait_for_the_next_green():
    signal = with_phases(TWO_PHASE, (2,), walk_s=7, ped_clear_s=10)

    def costs_veh_s(ped_calls):
        watch = RingWatch(signal, {})
        watch.observe(
            ControllerSample(0, phase_mask([2]), 0, phase_mask([4]), ped_calls), signal.plan.sequence, 0
        )
        rotation, seen = Rotation(watch.stages, 0, 5, signal_lanes(signal)), outlook(signal, OUTLOOK_S)
        model = QueueModel(rotation.lanes, seen, [1.0] * len(seen), np.zeros((len(seen), len(STEPS_S))))
        barriers_s = np.array([[20, 40, 80, 100, 220], [50, 70, 100, 120, 220]], np.float32)
        phase_times = PhaseTimes(rotation, watch, seen, model, barriers_s[0], frozenset(), 0)
        return phase_times.costs_veh_s(
            phase_times.times(Choices(barriers_s, np.zeros((2, 2, 1)), np.zeros((2, 1))))
        )

    sooner, later = costs_veh_s(phase_mask([2])) - costs_veh_s(0)
    assert 40 < sooner < later
