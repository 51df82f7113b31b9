"""The best offsets among evenly spaced places: all at once over the `graph`, then one cut of it at a time.

Delay is periodic in each offset and has many local minima, so Newton steps need this start.
"""

from collections.abc import Sequence

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.graph import cheapest_shifts
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.model import DelayModel, Program, evaluate
from coordinator.optimizer.objective import DILEMMA_LENGTH_S
from coordinator.optimizer.profiles import BINS, sample

SHIFTS = BINS // 2
DILEMMA_PRICES_S = (0.0, 200.0, 800.0)  # in delay, for each driver
PRICE_PROBE_S = 4.0  # about as far as an edge moves the end of a green


def nearest_s(model: DelayModel, x: Floats, anchors_s: Floats) -> Floats:
    """The same points of the cycle, as near as can be to where the signals now have them."""
    own_cycles_s, now_s = x[0] / x[model.repeats_at], np.array(model.anchors_now_s)
    return np.asarray(now_s + (anchors_s - now_s + own_cycles_s / 2) % own_cycles_s - own_cycles_s / 2)


def offset_choices(model: DelayModel, x: Floats, lows: Floats, highs: Floats) -> list[Floats]:
    """Move every offset at once, taking the platoons that leave each signal as they are at `x`.

    There is one choice for each of several prices on the drivers who are caught in a dilemma zone.
    """
    anchors_at = model.anchors_at
    model.delay_s(x)
    delays_veh, caught = _link_costs(model.network, model.state, model.program.values, model.graph.ends)
    shifted_s = nearest_s(model, x, x[anchors_at] + np.arange(SHIFTS)[:, None] * x[0] / SHIFTS)
    shifted_s[0] = x[anchors_at]
    move_costs = model.transitions_veh(x, shifted_s)
    move_costs[(shifted_s < lows[anchors_at]) | (shifted_s > highs[anchors_at])] = np.inf
    choices = {}
    for price_s in DILEMMA_PRICES_S:
        shifts = cheapest_shifts(model.graph, delays_veh + price_s * caught, move_costs)
        choice = choices[shifts.tobytes()] = x.copy()
        choice[anchors_at] = shifted_s[shifts, np.arange(len(anchors_at))]
    return list(choices.values())


def best_move(
    model: DelayModel,
    x: Floats,
    blocks: Sequence[list[int]],
    shares: Sequence[float],
    lows: Floats,
    highs: Floats,
) -> Floats:
    """Try each block of signals later by each share of the cycle, on the whole model. Returns the best point."""
    anchors_at = model.anchors_at
    moves_s = np.zeros((len(blocks), len(shares), len(anchors_at)))
    for row, block in zip(moves_s, blocks, strict=True):
        row[:, block] = np.array(shares)[:, None] * x[0]
    trials_s = nearest_s(model, x, x[anchors_at] + moves_s.reshape(-1, len(anchors_at)))
    trials_s = np.vstack((x[anchors_at], trials_s.clip(lows[anchors_at], highs[anchors_at])))
    best = x.copy()
    best[anchors_at] = trials_s[_totals_veh(*model.lend(), x, anchors_at, trials_s).argmin()]
    return best


@compiled
def _totals_veh(
    program: Program, network: net.Network, state: net.State, x: Floats, anchors_at: Ints, trials_s: Floats
) -> Floats:
    totals_veh, trial = np.zeros(len(trials_s)), x.copy()
    for index in range(len(trials_s)):
        for signal in range(len(anchors_at)):
            trial[anchors_at[signal]] = trials_s[index, signal]
        totals_veh[index] = evaluate(program, network, state, trial, index > 0)
    return totals_veh


def offset_prices(model: DelayModel, x: Floats) -> list[float]:
    """For each signal, the curvature in its offset of the weighted delay at all the others.

    The unit is vehicle-seconds per cycle for each second squared. Its own delay is the edge's to judge.
    """
    problem, tuning = model.problem, model.problem.tuning
    members = [
        (index, (state.signal.id, group.id), state.demand[group.id].flow_vps, approach.major)
        for index, state in enumerate(problem.signals)
        for approach, group in state.signal.lane_groups()
    ]
    terms = [model.objective.rating.delays_s[key] for _, key, _, _ in members]
    places, owners = np.array([term.at for term in terms]), np.array([member[0] for member in members])
    weights = np.array(
        [q * (tuning.major_weight if major else tuning.minor_weight) for *_, q, major in members]
    )
    weights *= [term.scale for term in terms]
    model.delay_s(x)
    program, network, state = model.lend()
    usual, prices = program.values[places], []
    for index, at in enumerate(model.anchors_at):
        bend = -2 * usual
        for shift_s in (-PRICE_PROBE_S, PRICE_PROBE_S):
            moved = x.copy()
            moved[at] += shift_s
            evaluate(program, network, state, moved, True)
            bend += program.values[places]
        bend_veh = float((bend * weights)[owners != index].sum())
        prices.append(max(bend_veh * x.item(0) / x.item(model.repeats_at[index]) / PRICE_PROBE_S**2, 0.0))
    return prices


@compiled
def _link_costs(network: net.Network, state: net.State, values: Floats, ends: Ints) -> tuple[Floats, Floats]:
    """A row for each link, both ways, by how much later its second signal is moved than its first.

    The first table holds the weighted delay, and the second the drivers per second who meet a dilemma zone.
    """
    delays_veh, caught = np.zeros((len(ends), SHIFTS)), np.zeros((len(ends), SHIFTS))
    arrivals, queues = np.zeros(BINS), np.zeros((3, BINS + 1))
    cycle_s, bin_s = values[0], values[0] / BINS
    for row in network.approaches:
        low, high = min(row[net.SIGNAL], row[net.UPSTREAM]), max(row[net.SIGNAL], row[net.UPSTREAM])
        if low == high:
            continue
        direction, link = 1 if high == row[net.SIGNAL] else -1, 0
        while ends[link, 0] != low or ends[link, 1] != high:
            link += 1
        for group in range(row[net.GROUPS_FROM], row[net.GROUPS_TO]):
            fact, dilemma_at = network.facts[group], network.groups[group, net.DILEMMA_AT]
            cycles, swing = network.groups[group, net.CYCLES], values[network.groups[group, net.SWING_AT]]
            for shift in range(SHIFTS):
                at = direction * shift * (BINS // SHIFTS) % BINS
                for i in range(BINS):
                    arrivals[i] = state.flows[group, 0, at]
                    at = at + 1 if at < BINS - 1 else 0
                queue_veh, stops = net.steady_queue(arrivals, swing, state.capacity[group], cycles, queues)
                delays_veh[link, shift] += fact[net.WEIGHT] * (queue_veh + stops * fact[net.STOP_S] / cycle_s)
                if dilemma_at:
                    count = sample(arrivals, values[dilemma_at] / bin_s, 0.0, arrivals)[0]
                    caught[link, shift] += count * DILEMMA_LENGTH_S / bin_s / cycle_s
    return delays_veh, caught
