import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from coordinator.optimizer import profiles
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.offsets import cheapest_shifts
from coordinator.optimizer.profiles import BINS
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.service import HORIZON_S, random_delay_s
from coordinator.optimizer.tape import Tape, run_forward
from coordinator.optimizer.tuning import Tuning
from corridor.rules import plan_faults
from tests.support.arterial import arterial


def model_of(corridor, *, live=False, **demand_changes):
    problem = file_problem(corridor, Tuning(major_weight=1.0))
    states = tuple(
        structs.replace(
            state, demand={key: value._replace(**demand_changes) for key, value in state.demand.items()}
        )
        for state in problem.signals
    )
    problem = structs.replace(problem, signals=states, live=live)
    model = DelayModel(problem, [signal.plan.sequence for signal in corridor.signals])
    return model, model.variables([state.timing for state in states])


def random_point(model, rng):
    x = rng.uniform(0.05, 0.95, model.size)
    x[0] = rng.uniform(90, 140)
    x[model.repeats_at] = [
        rng.integers(1, 3) if 2 * layout.min_cycle_s < x[0] else 1 for layout in model.layouts
    ]
    x[model.anchors_at] = rng.uniform(-60, 160, len(model.layouts))
    return x


@pytest.mark.parametrize("east_vph", [400, 2600], ids=["light", "oversaturated"])
@pytest.mark.parametrize("seed", range(4))
def test_gradient_matches_finite_differences(seed, east_vph):
    rng = np.random.default_rng(seed)
    corridor = arterial(4, eight_phase=(1, 3), spacing_m=150, east_vph=east_vph)
    model, _ = model_of(corridor, live=True, queue_veh=25.0, arrivals_vps=tuple(rng.uniform(0, 0.4, 40)))
    x = random_point(model, rng)
    gradient = model.delay_and_gradient(x)[1]
    differences = [
        (model.delay_s(x + step) - model.delay_s(x - step)) / 2e-6 for step in 1e-6 * np.eye(model.size)
    ]
    assert np.abs(gradient[model.anchors_at]).min() > 0
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("green_share", "degree"), [(0.3, 0.5), (0.5, 0.8), (0.6, 0.3)])
def test_even_arrivals_give_websters_uniform_delay(green_share, degree):
    cycle_s, sat_vps = 120, 0.5
    flow_vps = degree * sat_vps * green_share
    bin_s = cycle_s / BINS
    capacity, queue = np.zeros(BINS), np.zeros(BINS + 1)
    profiles.add_window(capacity, (1 - green_share) * BINS - 1, BINS - 1.0, sat_vps * bin_s)
    arrivals = np.full(BINS, flow_vps * bin_s)
    profiles.run_queue(arrivals, capacity, 1e9, queue)
    queue[0] = queue[-1]
    waiting, _ = profiles.run_queue(arrivals, capacity, 1e9, queue)

    def webster_s(red_s):
        return red_s**2 / (2 * cycle_s * (1 - flow_vps / sat_vps))

    # A green's edges are spread over a bin, and light traffic slips through the tail.
    red_s = cycle_s * (1 - green_share)
    assert webster_s(red_s - bin_s) < waiting * bin_s / (flow_vps * cycle_s) <= webster_s(red_s)


@pytest.mark.parametrize("degree", [0.3, 0.9, 1.0, 1.2])
def test_random_delay_is_the_hcm_formula(degree):
    capacity_vph, hours = 900, HORIZON_S / 3600
    tape = Tape(1)
    delay = random_delay_s(degree * capacity_vph / 3600, tape.inputs[0], 0.5)
    steps, constants = tape.arrays()
    values = np.zeros(len(steps))
    run_forward(steps, constants, np.array([capacity_vph / 3600]), values, np.zeros((len(steps), 2)))
    hcm_s = (
        900 * hours * (degree - 1 + np.sqrt((degree - 1) ** 2 + 8 * 0.5 * degree / (capacity_vph * hours)))
    )
    assert values[delay.index] == pytest.approx(hcm_s)


@given(st.floats(-200, 200), st.floats(0.05, 1))
def test_a_link_conserves_vehicles(lag, smoothing):
    leaving, delayed, arriving = np.random.default_rng(0).random(BINS), np.zeros(BINS), np.zeros(BINS)
    profiles.delay_profile(leaving, lag, delayed)
    profiles.disperse(delayed, smoothing, arriving)
    assert arriving.sum() == pytest.approx(leaving.sum())
    assert arriving.std() <= leaving.std() + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_offset_programme_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    links, moves = rng.random((4, 6)), rng.random((6, 4))

    def cost(path):
        return sum(moves[k, i] + (links[i, k - path[i - 1]] if i else 0) for i, k in enumerate(path))

    assert cost(cheapest_shifts(links, moves)) == pytest.approx(
        min(map(cost, itertools.product(range(6), repeat=4)))
    )


def test_unused_side_street_green_returns_to_the_arterial():
    def price_of_a_long_side_split(recall):
        model, x = model_of(arterial(1, side_vph=40, left_vph=0, side_recall=recall))
        delays_s = []
        for x[model.fractions_at[0]] in (0.8, 0.4):
            delays_s.append(model.delay_s(x))
        return delays_s[1] - delays_s[0]

    assert abs(price_of_a_long_side_split("none")) < 0.2
    assert price_of_a_long_side_split("max") > 5


def test_a_standing_queue_and_an_offset_change_both_cost(monkeypatch):
    corridor = arterial(1)
    (calm, x), (queued, _) = model_of(corridor, live=True), model_of(corridor, live=True, queue_veh=30.0)
    assert queued.delay_s(x) > calm.delay_s(x) + 1
    moved = x.copy()
    moved[calm.anchors_at] += 30
    price_s = calm.transitions_veh(x, moved[calm.anchors_at]).sum() / calm.flow_vps
    monkeypatch.setattr("coordinator.optimizer.model.TRANSITION_PRICE", 0.0)
    free, _ = model_of(corridor, live=True)
    assert calm.delay_s(x) == pytest.approx(free.delay_s(x))
    assert calm.delay_s(moved) - free.delay_s(moved) == pytest.approx(price_s)
    assert price_s > 0.1


def test_a_queue_beyond_its_storage_costs_more():
    arrivals, red = np.full(BINS, 0.5), np.zeros(BINS)
    roomy, short = (
        profiles.run_queue(arrivals, red, storage, np.zeros(BINS + 1))[0] for storage in (24.0, 12.0)
    )
    assert roomy == pytest.approx(0.5 * BINS * (BINS + 1) / 2)
    assert short > 1.2 * roomy


MIXED = arterial(3, eight_phase=(2,))


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(60, 255))
def test_any_point_within_bounds_is_a_valid_plan(seed, cycle_s):
    model, _ = model_of(MIXED)
    rng = np.random.default_rng(seed)
    x = random_point(model, rng)
    x[0], x[model.repeats_at] = cycle_s, 1
    for at in model.fractions_at:
        x[at] = rng.uniform(-0.5, 1.5, len(x[at])).clip(0, 1)
    timings = model.timings(x)
    for signal, timing in zip(MIXED.signals, timings, strict=True):
        assert plan_faults(timing.plan, signal.phase_table(), signal.plan) == []
    moved_s = (model.variables(timings) - x)[model.anchors_at]
    assert np.abs((moved_s + cycle_s / 2) % cycle_s - cycle_s / 2).max() <= 0.5
