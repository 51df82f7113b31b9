"""The best offsets on a grid, by dynamic programming along the street.

Delay is periodic in each offset and has many local minima, so Newton steps need this start.
"""

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.profiles import BINS

SHIFTS = BINS // 2


def moved_block(model: DelayModel, x: Floats, block: slice, share: float) -> Floats:
    """With these signals later by a share of the cycle."""
    moved = x.copy()
    moved[model.anchors_at[block]] += share * x[0]
    moved[model.anchors_at] = _nearest_s(model, x, moved[model.anchors_at])
    return moved


def _nearest_s(model: DelayModel, x: Floats, anchors_s: Floats) -> Floats:
    """The same points of the cycle, as near as can be to where the signals now have them."""
    own_cycles_s, now_s = x[0] / x[model.repeats_at], np.array(model.anchors_now_s)
    return np.asarray(now_s + (anchors_s - now_s + own_cycles_s / 2) % own_cycles_s - own_cycles_s / 2)


def best_offsets(model: DelayModel, x: Floats, lows: Floats, highs: Floats) -> Floats:
    """Move every offset at once, taking the platoons that leave each signal as they are at `x`."""
    anchors_at = model.anchors_at
    model.delay_s(x)
    link_costs = _link_costs(model.network, model.state, float(x[0]), len(anchors_at))
    shifted_s = _nearest_s(model, x, x[anchors_at] + np.arange(SHIFTS)[:, None] * x[0] / SHIFTS)
    shifted_s[0] = x[anchors_at]
    move_costs = model.transitions_veh(x, shifted_s)
    move_costs[(shifted_s < lows[anchors_at]) | (shifted_s > highs[anchors_at])] = np.inf
    best = x.copy()
    best[anchors_at] = shifted_s[cheapest_shifts(link_costs, move_costs), np.arange(len(anchors_at))]
    return best


@compiled
def _link_costs(network: net.Network, state: net.State, cycle_s: float, signals: int) -> Floats:
    """Row i: the delay both ways between signals i - 1 and i, by how much later i is moved than i - 1."""
    costs = np.zeros((signals, SHIFTS))
    arrivals, queues = np.zeros(BINS), np.zeros((2, BINS + 1))
    for row in network.approaches:
        direction = row[net.SIGNAL] - row[net.UPSTREAM]
        if abs(direction) != 1:
            continue
        for group in range(row[net.GROUPS_FROM], row[net.GROUPS_TO]):
            fact = network.facts[group]
            for shift in range(SHIFTS):
                earlier = direction * shift * (BINS // SHIFTS)
                for i in range(BINS):
                    arrivals[i] = state.arrivals[group, 0, (i + earlier) % BINS]
                waiting, stops = net.steady_queue(
                    arrivals, state.capacity[group], fact[net.STORAGE_VEH], queues
                )
                cost = fact[net.WEIGHT] * (waiting / BINS + stops * fact[net.STOP_S] / cycle_s)
                costs[max(row[net.SIGNAL], row[net.UPSTREAM]), shift] += cost
    return costs


@compiled
def cheapest_shifts(link_costs: Floats, move_costs: Floats) -> Ints:
    """Minimize the sum of `link_costs[i, k[i] - k[i - 1]]` and `move_costs[k[i], i]` over the shifts k."""
    shifts, signals = move_costs.shape
    totals = np.full((signals, shifts), np.inf)
    totals[0] = move_costs[:, 0]
    previous = np.zeros((signals, shifts), dtype=np.int64)
    for signal in range(1, signals):
        for shift in range(shifts):
            for before in range(shifts):
                total = (
                    totals[signal - 1, before]
                    + link_costs[signal, shift - before]
                    + move_costs[shift, signal]
                )
                if total < totals[signal, shift]:
                    totals[signal, shift], previous[signal, shift] = total, before
    path = np.zeros(signals, dtype=np.int64)
    path[-1] = np.argmin(totals[-1])
    for signal in range(signals - 1, 0, -1):
        path[signal - 1] = previous[signal, path[signal]]
    return path
