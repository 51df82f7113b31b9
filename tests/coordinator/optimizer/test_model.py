import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from coordinator.optimizer import profiles, turners
from coordinator.optimizer.agency import agency_rating
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.offsets import offset_prices
from coordinator.optimizer.profiles import BINS
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.service import OVERFLOW_BASE, OVERFLOW_NEAR, OVERFLOW_PERIOD_S, overflow_veh
from coordinator.optimizer.tape import Tape, run_backward, run_forward
from coordinator.optimizer.tuning import Tuning
from corridor.rules import plan_faults
from tests.support.arterial import arterial


def model_of(corridor, *, live=False, harm=False, state_changes=None, **demand_changes):
    problem = file_problem(corridor, Tuning(major_weight=1.0))
    states = tuple(
        structs.replace(
            state,
            **(state_changes or {}),
            demand={key: value._replace(**demand_changes) for key, value in state.demand.items()},
        )
        for state in problem.signals
    )
    problem = structs.replace(problem, signals=states, live=live)
    model = DelayModel(
        problem,
        [signal.plan.sequence for signal in corridor.signals],
        agency_rating(problem) if harm else None,
    )
    return model, model.variables([state.timing for state in states])


def with_phases(corridor, numbers, **changes):
    def changed(signal):
        phases = (structs.replace(p, **changes) if p.number in numbers else p for p in signal.phases)
        return structs.replace(signal, phases=tuple(phases))

    return structs.replace(corridor, signals=tuple(map(changed, corridor.signals)))


def with_group(corridor, group_id, movement=None, **changes):
    def changed(group):
        if group.id != group_id:
            return group
        return structs.replace(
            group, movements=(structs.replace(group.movements[0], **(movement or {})),), **changes
        )

    (signal,) = corridor.signals
    approaches = (
        structs.replace(a, lane_groups=tuple(map(changed, a.lane_groups))) for a in signal.approaches
    )
    return structs.replace(corridor, signals=(structs.replace(signal, approaches=tuple(approaches)),))


def delays_s(corridor, **state_changes):
    model, x = model_of(corridor, state_changes=state_changes)
    return model.rating(x).delays_s


def computed(formula, *inputs):
    """A formula's value and gradient, by way of a tape."""
    tape = Tape(len(inputs))
    at = tape.place(formula(*tape.inputs))
    steps, constants = tape.arrays()
    values, partials, slopes = np.zeros(tape.size), np.zeros((tape.size, 2)), np.zeros(tape.size)
    values[: len(inputs)], slopes[at] = inputs, 1.0
    run_forward(steps, constants, len(inputs), tape.size, values, partials)
    run_backward(steps, partials, len(inputs), tape.size, slopes)
    return values[at], list(slopes[: len(inputs)])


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
    corridor = with_phases(
        corridor,
        (4, 8),
        walk_s=5,
        ped_clear_s=10,
        ped_calls_per_h=20,
        force_off=("fixed", "floating")[seed % 2],
    )
    changes = {"early_end": seed > 1, "max_greens_s": {2: 45.0, 4: 20.0, 6: 45.0}}
    arrivals_vps = tuple(rng.uniform(0, 0.4, 40))
    model, _ = model_of(
        corridor,
        live=True,
        harm=True,
        state_changes=changes,
        queue_veh=25.0,
        arrivals_vps=arrivals_vps,
        doubt=0.1,
    )
    x = random_point(model, rng)
    gradient = model.delay_and_gradient(x)[1]
    differences = [
        (model.delay_s(x + step) - model.delay_s(x - step)) / 2e-6 for step in 1e-6 * np.eye(model.size)
    ]
    assert np.abs(gradient[model.anchors_at]).min() > 0
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-7 * model.delay_s(x))


@pytest.mark.parametrize(("green_share", "degree"), [(0.3, 0.5), (0.5, 0.8), (0.6, 0.3)])
def test_even_arrivals_give_websters_uniform_delay(green_share, degree):
    cycle_s, sat_vps = 120, 0.5
    flow_vps = degree * sat_vps * green_share
    bin_s = cycle_s / BINS
    capacity, queue = np.zeros(BINS), np.zeros(BINS + 1)
    profiles.add_window(capacity, (1 - green_share) * BINS - 1, BINS - 1.0, sat_vps * bin_s)
    arrivals = np.full(BINS, flow_vps * bin_s)
    profiles.run_queue(arrivals, 1.0, capacity, queue)
    queue[0] = queue[-1]
    waiting, _ = profiles.run_queue(arrivals, 1.0, capacity, queue)

    def webster_s(red_s):
        return red_s**2 / (2 * cycle_s * (1 - flow_vps / sat_vps))

    # A green's edges are spread over a bin, and light traffic slips through the tail.
    red_s = cycle_s * (1 - green_share)
    assert webster_s(red_s - bin_s) < waiting * bin_s / (flow_vps * cycle_s) <= webster_s(red_s)


def test_the_tape_gives_the_values_of_its_worked_example():
    value, gradient = computed(lambda cycle, green: (cycle - green) * (cycle - green) / cycle / 2, 100, 40)
    assert (value, *gradient) == pytest.approx((18, 0.42, -0.6))


@pytest.mark.parametrize("mean", [-3.0, -1.0, 0.0, 1.5, 3.0])
def test_a_rounded_corner_has_the_mean_and_variance_of_an_even_spread(mean):
    spread = np.linspace(-2, 2, 100_001)
    clipped = np.maximum(mean + spread, 0)
    assert computed(lambda x: x.excess(2.0), mean)[0] == pytest.approx(clipped.mean(), abs=1e-4)
    assert computed(lambda x: x.variance_share(2.0), mean)[0] == pytest.approx(
        clipped.var() / spread.var(), abs=1e-4
    )


@pytest.mark.parametrize("degree", [1.1, 1.3])
def test_overflow_beyond_saturation_is_the_hcm_formula(degree):
    capacity_vph, hours, k = 900, OVERFLOW_PERIOD_S / 3600, OVERFLOW_BASE + OVERFLOW_NEAR
    queue_veh, _ = computed(lambda count, cycle: overflow_veh(count, count, 25.0, cycle), 25 * degree, 100)
    hcm_s = 900 * hours * (degree - 1 + np.sqrt((degree - 1) ** 2 + 8 * k * degree / (capacity_vph * hours)))
    assert queue_veh / (degree * capacity_vph / 3600) == pytest.approx(hcm_s)


@pytest.mark.parametrize(("arriving", "capacity"), [(7, 10), (9, 10), (26, 30), (29, 30), (12, 10)])
def test_overflow_is_near_that_of_a_queue_with_poisson_arrivals(arriving, capacity):
    rng, queues, total = np.random.default_rng(1), np.zeros(4000), 0.0
    for _ in range(cycles := round(OVERFLOW_PERIOD_S / 90)):
        queues = np.maximum(queues + rng.poisson(arriving, len(queues)) - capacity, 0)
        total += queues.mean() / cycles
    ours, _ = computed(lambda count, cycle: overflow_veh(count, count, float(capacity), cycle), arriving, 90)
    total *= max(arriving / capacity, 1)  # Those still there at the end of the period wait on.
    assert ours == pytest.approx(total, rel=0.2, abs=0.2)


@given(st.floats(-200, 200), st.floats(0.05, 1))
def test_a_link_conserves_vehicles(lag, smoothing):
    leaving, delayed, arriving = np.random.default_rng(0).random(BINS), np.zeros(BINS), np.zeros(BINS)
    profiles.delay_profile(leaving, lag, delayed)
    profiles.disperse(delayed, smoothing, arriving)
    assert arriving.sum() == pytest.approx(leaving.sum())
    assert arriving.std() <= leaving.std() + 1e-9


def test_unused_side_street_green_returns_to_the_arterial():
    def price_of_a_long_side_split(recall):
        model, x = model_of(arterial(1, side_vph=40, left_vph=0, side_recall=recall))
        delays_s = []
        for x[model.fractions_at[0]] in (0.8, 0.4):
            delays_s.append(model.delay_s(x))
        return delays_s[1] - delays_s[0]

    assert abs(price_of_a_long_side_split("none")) < 0.2
    assert price_of_a_long_side_split("max") > 5


def test_pedestrians_take_early_return_from_the_arterial():
    quiet = with_phases(arterial(1, side_vph=60), (4,), walk_s=7, ped_clear_s=25)
    found_s = [delays_s(with_phases(quiet, (4,), ped_calls_per_h=calls))[1, "EBT"] for calls in (0, 20, 200)]
    assert found_s[0] + 2 < found_s[1] < found_s[2] - 2


def test_an_edge_that_ends_greens_and_a_short_maximum_both_undo_maximum_recall():
    corridor = arterial(1, side_vph=60, side_recall="max")
    held_s = delays_s(corridor)[1, "EBT"]
    assert delays_s(corridor, early_end=True)[1, "EBT"] < held_s / 2
    assert delays_s(corridor, max_greens_s={4: 34.0})[1, "EBT"] < held_s - 0.2


def test_the_arterial_gets_a_quiet_side_streets_spare_time_only_up_to_its_maximum_green():
    corridor = arterial(1, side_vph=200)
    green_s = corridor.signal(1).plan.splits_s[2]
    unbounded, roomy, tight = (
        delays_s(corridor, max_greens_s=dict.fromkeys((2, 6), max_s) if max_s else {})
        for max_s in (0, 200.0, green_s - 3.0)
    )
    assert roomy[1, "EBT"] == pytest.approx(unbounded[1, "EBT"], abs=0.01)
    assert tight[1, "EBT"] > 1.5 * roomy[1, "EBT"]
    assert tight[1, "NBT"] < roomy[1, "NBT"]


def test_arrows_before_the_arterials_green_do_not_count_against_its_maximum():
    """The arterial's own green would be about 55 s, and its stage, with the arrows, about 68 s."""
    corridor = arterial(1, eight_phase=(1,), side_vph=60, left_vph=100)
    unbounded_s = delays_s(corridor)[1, "EBT"]
    roomy_s, tight_s = (
        delays_s(corridor, max_greens_s={2: max_s, 6: max_s})[1, "EBT"] for max_s in (62.0, 45.0)
    )
    assert roomy_s < 1.1 * unbounded_s < tight_s


def test_a_right_turn_on_red_saves_more_where_the_cross_street_is_quiet():
    def saving_s(east_vph):
        corridor = arterial(1, east_vph=east_vph, side_recall="max")
        turn = {"turn": "right", "exit_heading_deg": 90}
        waiting, going = (with_group(corridor, "NBT", turn | {"right_on_red": may}) for may in (False, True))
        return delays_s(waiting)[1, "NBT"] - delays_s(going)[1, "NBT"]

    assert saving_s(200) > saving_s(1200) > 0


def test_a_permitted_left_turn_waits_for_the_opposing_traffic():
    found_s = [delays_s(arterial(1, west_vph=vph, side_recall="max"))[1, "EBL"] for vph in (0, 700, 1400)]
    assert found_s[0] < found_s[1] < found_s[2]


def capacities_vph(corridor):
    model, x = model_of(corridor)
    return {key: 3600 * vps for key, vps in model.rating(x).capacities_vps.items()}


def test_an_unopposed_left_turn_with_no_arrow_goes_at_the_hcm_follow_up_headway():
    corridor = with_group(arterial(1, west_vph=0, side_recall="max"), "EBL", bay_length_m=300)
    green_share, follow_up_s = 0.55, 2.5
    assert capacities_vph(corridor)[1, "EBL"] == pytest.approx(green_share * 3600 / follow_up_s, rel=0.1)


def test_a_left_turn_with_no_arrow_loses_where_the_red_takes_the_lull_in_the_opposing_platoons():
    model, x = model_of(arterial(2, west_vph=1700, side_vph=20, left_vph=40, side_recall="max"))
    found_s = []
    for later_s in range(0, 100, 10):
        x[model.anchors_at[0]] = x[model.anchors_at[1]] + later_s
        delays_s = model.rating(x).delays_s
        found_s.append((delays_s[1, "WBT"], delays_s[1, "EBL"]))
    # The green is the same at every offset. The one that suits the platoon leaves the fewest gaps.
    assert min(found_s)[1] > 1.2 * min(left_s for _, left_s in found_s)


def test_a_lone_turner_facing_an_even_flow_waits_the_mean_of_an_exponential():
    bin_s, flow_vps, opposing_vps = 0.5, 0.01, 0.3
    waiting_veh = turners.run_turners(
        np.full(BINS, flow_vps * bin_s),
        np.full(BINS, bin_s),
        np.full(BINS, opposing_vps),
        turners.OPEN_ROAD_PER_S,
        np.zeros((3, BINS)),
    )
    rate_per_s = turners.OPEN_ROAD_PER_S * np.exp(-turners.FADE_S * opposing_vps)
    assert waiting_veh / flow_vps == pytest.approx(1 / rate_per_s, abs=bin_s)


def test_a_short_bay_delays_both_the_turn_and_the_lane_beside_it():
    corridor = arterial(1, eight_phase=(1,), left_vph=130)
    short, long = (delays_s(with_group(corridor, "EBL", bay_length_m=length_m)) for length_m in (15, 200))
    assert short[1, "EBL"] > long[1, "EBL"] + 5 and short[1, "EBT"] > long[1, "EBT"] + 2
    assert short[1, "WBT"] == pytest.approx(long[1, "WBT"])


def test_a_bay_starves_a_lone_lane_unless_its_drivers_may_turn_from_that_lane_too():
    corridor = arterial(1, left_vph=200, side_recall="max")
    short = with_group(corridor, "NBL", bay_length_m=15)
    shared = with_group(short, "NBT", movement={"turn": "left"})
    whole_vph = capacities_vph(with_group(corridor, "NBL", bay_length_m=300))[1, "NBT"]
    assert capacities_vph(short)[1, "NBT"] < 0.7 * whole_vph
    assert capacities_vph(shared)[1, "NBT"] == pytest.approx(whole_vph, rel=0.01)


def test_a_standing_queue_and_an_offset_change_both_cost():
    corridor = arterial(1)
    (calm, x), (queued, _) = model_of(corridor, live=True), model_of(corridor, live=True, queue_veh=30.0)
    assert queued.delay_s(x) > calm.delay_s(x) + 1
    assert queued.rating(x) == calm.rating(x)
    moved = x.copy()
    moved[calm.anchors_at] += 30
    price_s = calm.transitions_veh(x, moved[calm.anchors_at]).sum() / calm.flow_vps
    assert calm.delay_s(moved) - calm.delay_s(x) == pytest.approx(price_s)
    assert price_s > 0.1


def test_the_price_of_an_offset_counts_only_other_signals():
    assert offset_prices(*model_of(arterial(1))) == [0.0]
    corridor = arterial(2, west_vph=0, left_vph=0, side_vph=500, side_recall="max")
    model, x = model_of(corridor)
    x[model.anchors_at[1]] += 300 / 15
    upstream, downstream = offset_prices(model, x)
    assert upstream > 0.1 and downstream == pytest.approx(0, abs=1e-3)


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
