"""Which signals of a network share a cycle.

A shared cycle lets platoons meet green, but holds each signal to a cycle that may not suit it. Each signal starts
alone. Two groups that a street joins are merged while the platoons between them gain more than the groups lose
by agreeing on a cycle. Both amounts are rough, from Webster's formulas, so a tie goes to staying together.

Example: a quiet district has 20 vehicles waiting on its best cycle of 60 s, and 29 on the 120 s that the arterial
needs. The one link between them would save 2, so the district keeps its own cycle.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.optimizer.calls import phase_loads
from coordinator.optimizer.jit import Floats
from coordinator.optimizer.layout import Layout
from coordinator.optimizer.links import links_in_flow_order
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tuning import Tuning
from corridor.model import Corridor
from corridor.plan import MAX_CYCLE_S

PROGRESSION = 0.6  # the share of its wait for green that good offsets save a platoon from close by
PLATOON_LIFE_S = 120.0  # the travel time after which half of that is left
MARGIN = 0.04  # of the smaller group's delay, by which parting must pay
SHORTEST_SHARE = 0.75  # of the agency's cycle; a shorter one shows more yellows than the rules on harm allow
PERIOD_S = 900.0  # over which an overloaded queue grows

Groups = list[tuple[int, ...]]  # signal ids

_CYCLES_S = np.arange(1.0, MAX_CYCLE_S + 1)


class _Group(NamedTuple):
    members: frozenset[int]  # positions
    delays_veh: Floats  # for each of _CYCLES_S; infinite where it cannot run


def may_split(corridor: Corridor) -> bool:
    """One arterial that is all ours always shares one cycle."""
    return corridor.arterials is not None or any(signal.control != "adaptive" for signal in corridor.signals)


def held_cycle_s(states: Sequence[SignalState]) -> int | None:
    """The cycle that the pinned signals set. They may run it twice, if they do so now."""
    pinned_s = max((state.timing.plan.cycle_s for state in states if state.pinned), default=None)
    longest_s = max(state.timing.plan.cycle_s for state in states)
    return longest_s if pinned_s and longest_s == 2 * pinned_s else pinned_s


def cycle_groups(
    states: Sequence[SignalState],
    tuning: Tuning,
    fixed_cycle_s: int | None = None,
    now: Sequence[Sequence[int]] = (),
    margin: float = MARGIN,
) -> Groups:
    """A pinned signal of ours takes its neighbours with it, wherever they can run its cycle.

    Signals that are apart `now` need the margin to join, as those that are together need it to part.
    """
    running_s = {state.timing.plan.cycle_s for state in states}
    waits = [_Waits(state, tuning, fixed_cycle_s, running_s) for state in states]
    groups = {index: _Group(frozenset([index]), each.delays_veh) for index, each in enumerate(waits)}
    gains_veh = _link_gains_veh(states, waits, tuning)
    places = {signal_id: place for place, members in enumerate(now) for signal_id in members}

    def worth_veh(pair: frozenset[int]) -> float:
        first, second = (groups[index] for index in pair)
        least_veh = float((first.delays_veh + second.delays_veh).min())
        if least_veh == math.inf:
            return -math.inf
        apart_veh = float(first.delays_veh.min()), float(second.delays_veh.min())
        together = len({places.get(states[min(each.members)].signal.id) for each in (first, second)}) == 1
        return (
            gains_veh[pair] + sum(apart_veh) - least_veh + (margin if together else -margin) * min(apart_veh)
        )

    worths_veh = {pair: worth_veh(pair) for pair in gains_veh}
    while worths_veh and worths_veh[pair := max(worths_veh, key=worths_veh.__getitem__)] >= 0:
        kept, gone = sorted(pair)
        first, second = groups[kept], groups.pop(gone)
        groups[kept] = _Group(first.members | second.members, first.delays_veh + second.delays_veh)
        del gains_veh[pair]
        for old in [each for each in gains_veh if gone in each]:
            new = old - {gone} | {kept}
            gains_veh[new] = gains_veh.get(new, 0.0) + gains_veh.pop(old)
        worths_veh = {each: worth_veh(each) if kept in each else worths_veh[each] for each in gains_veh}
    return [tuple(states[index].signal.id for index in sorted(each.members)) for each in groups.values()]


def _link_gains_veh(
    states: Sequence[SignalState], waits: Sequence["_Waits"], tuning: Tuning
) -> dict[frozenset[int], float]:
    gains_veh: dict[frozenset[int], float] = {}
    for index, approach, upstream, feeds in links_in_flow_order(states):
        if upstream != index and not any(_stays_free(states[i]) for i in (index, upstream)):
            pair, demand = frozenset((index, upstream)), states[index].demand
            sent_vps = sum(share * states[upstream].demand[name].flow_vps for name, share in feeds)
            counted_vps = sum(demand[group.id].flow_vps for group in approach.lane_groups)
            waiting_veh = sum(waits[index].for_green_veh.get(group.id, 0.0) for group in approach.lane_groups)
            strength = PROGRESSION / (1 + approach.length_m / approach.speed_mps / PLATOON_LIFE_S)
            weight = tuning.major_weight if approach.major else tuning.minor_weight
            gain_veh = weight * strength * waiting_veh * min(sent_vps / max(counted_vps, 1e-6), 1.0)
            held = any(states[i].pinned and states[i].signal.control != "agency" for i in pair)
            held = held or (approach.major and _in_progression(states[index], states[upstream]))
            gains_veh[pair] = math.inf if held else gains_veh.get(pair, 0.0) + gain_veh
    return gains_veh


def _in_progression(*pair: SignalState) -> bool:
    """The rules on harm hold within a group, so they could not see what parting these two would lose."""
    ours = all(each.signal.coordinated and each.signal.control == "adaptive" for each in pair)
    return ours and len({each.timing.plan.cycle_s for each in pair}) == 1


def _stays_free(state: SignalState) -> bool:
    return state.signal.control == "agency" and not state.signal.coordinated


class _Waits:
    """One signal alone, with even arrivals and splits in proportion to its flow ratios."""

    def __init__(
        self, state: SignalState, tuning: Tuning, fixed_cycle_s: int | None, running_s: set[int]
    ) -> None:
        own_s, layout = state.timing.plan.cycle_s, Layout(state, state.signal.plan.sequence, MAX_CYCLE_S)
        if state.pinned:
            cycles_s = np.full(MAX_CYCLE_S, float(own_s))
            splits_s = {n: np.full(MAX_CYCLE_S, float(s)) for n, s in state.timing.plan.splits_s.items()}
            usable = np.isin(_CYCLES_S, list(running_s & {own_s, 2 * own_s}))
        else:
            shortest_s = round(SHORTEST_SHARE * own_s) if state.signal.coordinated else 0
            shortest_s = min(max(shortest_s, tuning.min_cycle_s), tuning.max_cycle_s)
            low_s = max(layout.min_cycle_s, fixed_cycle_s or shortest_s)
            high_s = max(low_s, fixed_cycle_s or max(tuning.max_cycle_s, own_s))
            cycles_s = _CYCLES_S.clip(low_s, high_s)
            splits_s, usable = dict(_websters_splits_s(state, layout, low_s, high_s)), cycles_s == _CYCLES_S
        total_veh, uniform_veh = np.zeros(MAX_CYCLE_S), {}
        for approach, group in state.signal.lane_groups():
            if group.served_by:
                green_s = sum(splits_s[n] - layout.phases[n].clearance_s for n in set(group.served_by))
                demand = state.demand[group.id]
                uniform_s, random_s = _delays_s(
                    cycles_s, green_s / cycles_s, demand.flow_vps, demand.sat_flow_vps
                )
                uniform_veh[group.id] = demand.flow_vps * uniform_s
                weight = tuning.major_weight if approach.major else tuning.minor_weight
                total_veh += weight * demand.flow_vps * (uniform_s + random_s)
        self.delays_veh: Floats = np.where(usable, total_veh, np.inf)
        best = int(self.delays_veh.argmin())
        self.for_green_veh: Mapping[str, float] = {
            name: each.item(best) for name, each in uniform_veh.items()
        }


def _websters_splits_s(
    state: SignalState, layout: Layout, low_s: int, high_s: int
) -> Iterator[tuple[int, Floats]]:
    loads, cycles_s = phase_loads(state), np.linspace(low_s, high_s, 8)
    rows = [layout.splits_s(each, layout.websters_fractions(loads, each)) for each in cycles_s.tolist()]
    return (
        (number, np.interp(_CYCLES_S, cycles_s, [row[number] for row in rows])) for number in layout.phases
    )


def _delays_s(
    cycles_s: Floats, green_share: Floats, flow_vps: float, sat_flow_vps: float
) -> tuple[Floats, Floats]:
    """The Highway Capacity Manual's uniform and incremental delay."""
    share = green_share.clip(0.01, 0.99)
    capacity_vps = share * sat_flow_vps
    ratio = flow_vps / capacity_vps
    uniform_s = cycles_s * (1 - share) ** 2 / (2 * (1 - np.minimum(ratio, 1) * share))
    return uniform_s, PERIOD_S / 4 * (
        ratio - 1 + np.sqrt((ratio - 1) ** 2 + 4 * ratio / capacity_vps / PERIOD_S)
    )
