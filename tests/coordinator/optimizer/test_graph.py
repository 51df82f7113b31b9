import itertools

import numpy as np
import pytest
from msgspec import structs

from coordinator.optimizer.graph import cheapest_shifts, cuts, graph_of
from coordinator.optimizer.groups import cycle_groups
from coordinator.optimizer.harm import harm_done
from coordinator.optimizer.links import links_in_flow_order
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.retime import file_problem, retime
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from tests.support.arterial import arterial
from tests.support.grid import changed, grid, on_cycle, two_districts

GRAPHS = {
    "street": ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5)),
    "branches": ((0, 3), (1, 3), (3, 5), (2, 5), (4, 5)),
    "apart": ((0, 4), (1, 2)),
    "loop": ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5)),
    "two blocks": ((0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)),
}
PLACES = 5


@pytest.mark.parametrize("name", GRAPHS)
def test_offsets_against_brute_force(name):
    pairs, every = GRAPHS[name], np.array(list(itertools.product(range(PLACES), repeat=6)))
    excesses = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        links, moves = rng.random((len(pairs), PLACES)), 0.2 * rng.random((PLACES, 6))
        moves[1:, 2] = np.inf  # pinned
        plans = np.vstack((cheapest_shifts(graph_of(6, pairs), links, moves), every))
        costs = moves[plans, range(6)].sum(axis=1)
        costs += sum(
            row[plans[:, high] - plans[:, low]] for row, (low, high) in zip(links, pairs, strict=True)
        )
        excesses.append(costs[0] / costs.min() - 1)
    assert max(excesses) < 1e-9 if len(pairs) < 6 else np.mean(excesses) < 0.005


def test_a_cut_moves_all_that_lies_beyond_a_link():
    assert cuts(graph_of(3, ((0, 1), (1, 2))), 0) == [([1, 2], [1]), ([2],)]
    blocks = {frozenset(each[0]) for each in cuts(graph_of(6, GRAPHS["branches"]), 0)}
    assert blocks == set(map(frozenset, ({0}, {1}, {2}, {4}, {0, 1, 3})))


def test_only_a_turn_is_dropped_from_a_loop_of_traffic():
    states = file_problem(grid(3, 3), Tuning()).signals
    placed, dropped = set(), 0
    for link in links_in_flow_order(states):
        feeds = dict(link.feeds)
        assert {(link.upstream, name) for name in feeds} <= placed
        if link.approach.from_node:
            assert feeds[f"{link.approach.id}T"] == pytest.approx(0.9)
            dropped += 2 - len(feeds)
        placed.add((link.signal, f"{link.approach.id}T"))
    assert len(placed) == 36 and 4 <= dropped <= 6  # There are four blocks to go round.


def test_a_grid_gets_the_alternate_offsets_of_the_textbook():
    """With a block that takes half a cycle, each signal is best half a cycle from all four of its neighbours."""
    retiming = retime(grid(3, 3, spacing_m=420, plan=on_cycle(60)), Tuning(min_cycle_s=60, max_cycle_s=60))
    offsets_s = {signal.id: signal.plan.offset_s for signal in retiming.corridor.signals}
    gaps_s = [
        (offsets_s[i] - offsets_s[i + step]) % 60
        for i in offsets_s
        for step in (1, 10)
        if i + step in offsets_s
    ]
    assert gaps_s == pytest.approx([30] * 12, abs=5)


def groups_of(corridor, **more):
    return sorted(cycle_groups(file_problem(corridor, Tuning()).signals, Tuning(), **more))


def test_signals_that_need_different_cycles_part_at_the_weak_link():
    assert groups_of(grid(2, 3)) == [(11, 12, 13, 21, 22, 23)]
    corridor = two_districts()
    assert groups_of(corridor) == [(11, 12), (13, 14)]
    assert groups_of(corridor, fixed_cycle_s=140) == [(11, 12, 13, 14)]
    retiming = retime(corridor, Tuning())
    west_s, other_s, east_s, _ = (signal.plan.cycle_s for signal in retiming.corridor.signals)
    assert west_s == other_s < 80 and east_s >= 128
    assert (
        sorted(retiming.groups) == [(11, 12), (13, 14)] and retiming.delay_after_s < retiming.delay_before_s
    )


def test_an_arterial_that_the_agency_coordinates_is_never_parted():
    assert groups_of(changed(two_districts(), (11, 12), plan=on_cycle(130))) == [(11, 12, 13, 14)]


def test_the_rest_is_timed_round_a_pinned_signal():
    def retimed(offset_s):
        corridor = changed(grid(1, 3, spacing_m=420, plan=on_cycle(60, offset_s)), (12,), control="pinned")
        west, pinned, east = retime(corridor, Tuning()).corridor.signals
        assert pinned == corridor.signal(12) and west.plan.cycle_s == east.plan.cycle_s == 60
        return [(each.plan.offset_s - offset_s) % 60 for each in (west, east)]

    assert retimed(7) + retimed(40) == pytest.approx([30] * 4, abs=8)


def test_pins_on_different_cycles_make_different_groups():
    corridor = changed(changed(grid(1, 4), (11, 14), control="pinned"), (14,), plan=on_cycle(70))
    first, second = groups_of(corridor)
    assert 11 in first and 14 in second
    assert {s.plan.cycle_s for s in retime(corridor, Tuning()).corridor.signals} == {100, 70}


def test_a_signal_that_the_agency_runs_free_is_in_step_with_none():
    corridor = changed(grid(1, 3), (13,), control="agency", coordinated=False)
    assert groups_of(corridor) == [(11, 12), (13,)]


def test_one_arterial_does_not_pay_for_those_that_cross_it():
    """The file's offsets are ideal eastbound along row 1, and the least total delay would give that up."""
    corridor = grid(2, 3, plan=on_cycle(80))
    for signal_id in (12, 13):
        corridor = changed(corridor, (signal_id,), plan=on_cycle(80, 21 * (signal_id - 11)))
    problem = structs.replace(file_problem(corridor, Tuning()), fixed_cycle_s=80)

    def worst_loss_s(solution):
        old_s, new_s = solution.agency.delays_s, solution.new.delays_s
        return max(sum(new_s[key] - old_s[key] for key in route.groups) for route in problem.routes)

    assert len(problem.routes) == 10
    free, held = optimize(structs.replace(problem, routes=())), optimize(problem)
    assert worst_loss_s(free) > 5 and "Row 1, forward, would take" in harm_done(
        problem, free.new._replace(dilemmas_per_h=0.0), free.agency
    )
    assert worst_loss_s(held) <= 1 and held.new.major_veh < held.agency.major_veh


def test_a_signal_whose_side_street_is_empty_has_a_gradient():
    corridor = arterial(2, side_vph=0, left_vph=0)
    problem = file_problem(corridor, Tuning())
    model = DelayModel(problem, [signal.plan.sequence for signal in corridor.signals])
    x = model.variables([state.timing for state in problem.signals])
    assert np.isfinite(model.delay_and_gradient(x)[1]).all() and np.isfinite(model.program.values).all()
