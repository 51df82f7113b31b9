"""Writes the whole delay model on a tape, and fills the network's tables.

The tape has three parts. The first turns cycle and splits into greens and service. The second turns offsets
into the lags of the links. Then the network is run (network.py), and the third part adds up its queues and
every other delay. A search that moves only offsets can leave out the first part, which is the longest.

Example: 360 veh/h meet a mean queue of 2.5 vehicles, which is 25 s each. Eight of each cycle's ten stop and
lose 1 s more, overflow adds 2 s and slower drivers ahead 1 s. The lane group's delay is 28.8 s a vehicle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.blocking import Queue, blocking_delays_s
from coordinator.optimizer.calls import phase_loads
from coordinator.optimizer.greens import Green, expected_greens
from coordinator.optimizer.harm import LONGEST_WAIT_S, GroupKey, Rating, harm_price_veh, weighted_veh
from coordinator.optimizer.layout import Layout
from coordinator.optimizer.links import Link, links_in_flow_order
from coordinator.optimizer.problem import Problem, SignalState
from coordinator.optimizer.profiles import BINS
from coordinator.optimizer.service import END_GAIN_S, Service, group_service
from coordinator.optimizer.standing import standing_queue_veh_s
from coordinator.optimizer.tape import Number, Tape, Term
from coordinator.optimizer.turners import BEHIND_OTHERS_S
from corridor.capacity import stop_loss_s
from corridor.model import Approach, LaneGroup
from corridor.plan import Phase

HORIZON_S = 900.0  # what is paid once, such as a transition, is spread over this long
TRANSITION_PRICE = 0.3  # each second of offset change delays one cycle's vehicles by this much
CROWDED_FROM, CROWDED_PRICE = (
    0.75,
    8.0,
)  # the degree of saturation from which that rises, and by how many times
SHIFT_CORNER_S = 2.0  # rounds the price of a small change
OVERLONG_PRICE_VEH = 0.05  # for the square of each second by which a split passes its limit
IDLE_PRICE_VEH = 0.004  # for each second of split beyond the agency's, which a stuck detector would use up
PLATOON_PACE = 1.06  # a platoon's travel time, as a multiple of that at the street's speed
PULL_AWAY_S = 0.6  # added to it, for vehicles that start from the stop line
DISPERSION = 0.116  # a platoon's spread, as a share of its travel time
PLATOON_SWING = 0.9  # how much its size varies, as a multiple of the spread of Poisson arrivals
STOP_SHARE = 0.25  # of the loss in braking and pulling away; the queue's wait holds the rest
FOLLOWING = 0.19  # of the free travel time, lost behind slower drivers in a lane at saturation flow
DILEMMA_MIDDLE_S = 4.0  # a driver 2.5 to 5.5 s from the line at yellow may neither stop nor go with ease
DILEMMA_LENGTH_S = 3.0
TRIMMED_DILEMMAS = 0.8  # what is left of them where the edge chooses when each green ends
SHIFTED_DILEMMAS = 0.75  # and where it only moves a force-off by a few seconds
STRAY_SHARE = 0.35  # of the traffic near a yellow, which comes at any time, whatever the platoons do
TRIMMED_DELAY = 0.87  # what is left of the arterial's delay where the edge fits each green to the traffic
TAIL_SCALE_S = 6.0  # see `_long_share`


class Places(NamedTuple):
    """Where one signal's variables stand among all of them."""

    repeats: int
    anchor: int
    fractions: slice


class _Group(NamedTuple):
    group: LaneGroup
    service: Service
    ended: Green | None  # the green whose end can catch its through traffic in a dilemma zone


class Objective:
    """The value at `total_at` is the objective, in vehicles. Without the agency's rating it has no price for harm."""

    def __init__(
        self,
        problem: Problem,
        layouts: Sequence[Layout],
        places: Sequence[Places],
        anchors_now_s: Sequence[float],
        agency: Rating[float] | None,
    ) -> None:
        self._problem = problem
        self.tape = tape = Tape(places[-1].fractions.stop)
        self._layouts, self._places = layouts, places
        self._cycles_s = [tape.inputs[0] / tape.inputs[each.repeats] for each in places]
        self._prices_veh = self._peds_waiting = tape.term(0.0)
        self._windows: list[tuple[int, int, int]] = []
        self._rates_vps: list[float] = []
        self._groups: list[list[int]] = []
        self._facts: list[tuple[float, ...]] = []
        self._approaches: list[tuple[int, ...]] = []
        self._feeds: list[int] = []
        self._feed_shares: list[float] = []
        self._lefts: list[tuple[int, list[LaneGroup]]] = []
        self._rows: dict[tuple[int, str], int] = {}
        self.transition_prices = np.array([_transition_price(problem, state) for state in problem.signals])

        self.loads = [phase_loads(state) for state in problem.signals]
        links = links_in_flow_order(problem.signals)
        self.greens = greens = [self._add_signal(index, layout) for index, layout in enumerate(layouts)]
        groups = [self._add_groups(link, greens[link.signal]) for link in links]
        self.offsets_from = tape.size
        for link in links:
            self._add_link(link)
        transitions_veh = self._transitions_veh(anchors_now_s)
        self.totals_from = tape.size
        self.rating = self._rating(links, groups)
        self.strictness = tape.new_input()
        harm_veh = self.strictness * harm_price_veh(problem, self.rating, agency) if agency else 0.0
        self.total_at = tape.place(
            weighted_veh(problem, self.rating) + self._prices_veh + transitions_veh + harm_veh
        )

    def network(self) -> net.Network:
        lefts = np.full((len(self._lefts), max((len(each) for _, each in self._lefts), default=1)), -1)
        for row, (index, groups) in zip(lefts, self._lefts, strict=True):
            row[: len(groups)] = [self._rows[index, group.id] for group in groups]
        return net.Network(
            np.array(self._approaches, dtype=np.int64),
            np.array(self._groups, dtype=np.int64),
            np.array(self._facts),
            np.array(self._windows, dtype=np.int64),
            np.array(self._rates_vps, dtype=np.float64),
            np.array(self._feeds, dtype=np.int64),
            np.array(self._feed_shares, dtype=np.float64),
            lefts,
        )

    def _add_signal(self, index: int, layout: Layout) -> dict[int, Green]:
        state, cycle_s = self._problem.signals[index], self._cycles_s[index]
        splits_s = layout.splits_s(cycle_s, self.tape.inputs[self._places[index].fractions])
        greens = expected_greens(state, layout, self.loads[index], cycle_s, splits_s)
        for number, phase in layout.phases.items():
            if layout.highs_s[number] < layout.longest_possible_s(number):
                over_s = (splits_s[number] - layout.highs_s[number] - 0.5).excess(0.5)
                self._prices_veh += over_s * over_s * OVERLONG_PRICE_VEH
            if number not in state.signal.plan.coordinated_phases and phase.recall != "max":
                longer_s = splits_s[number] - state.signal.plan.splits_s[number]
                self._prices_veh += longer_s.excess(4.0) * (
                    IDLE_PRICE_VEH * self._problem.tuning.major_weight
                )
            if phase.walk_s and phase.ped_calls_per_h:
                self._peds_waiting += _ped_wait_s(phase, greens[number], cycle_s) * (
                    phase.ped_calls_per_h / 3600
                )
        return greens

    def _add_groups(self, link: Link, greens: dict[int, Green]) -> list[_Group]:
        problem, approach, place = self._problem, link.approach, self.tape.place
        state, cycle_s = problem.signals[link.signal], self._cycles_s[link.signal]
        upstream = problem.signals[link.upstream].demand
        sent_vps = sum(share * upstream[group_id].flow_vps for group_id, share in link.feeds)
        # Counts do not balance: a surplus upstream leaves mid-block, and a shortfall enters evenly.
        carried_vps = max(
            1e-6, sent_vps, sum(state.demand[each.id].flow_vps for each in approach.lane_groups)
        )
        weight = problem.tuning.major_weight if approach.major else problem.tuning.minor_weight
        groups = []
        for group in approach.lane_groups:
            service = group_service(state, approach, group, greens, cycle_s)
            flow_vps, first_window = state.demand[group.id].flow_vps, len(self._windows)
            for start_s, end_s, rate_vps, spread_s in service.windows:
                early_at = place(start_s - spread_s if spread_s else start_s)
                self._windows.append(
                    (early_at, place(start_s + spread_s) if spread_s else early_at, place(end_s))
                )
                self._rates_vps.append(rate_vps)
            platooned = bool(link.feeds) and group.main_movement.turn == "through"
            cycles = 1 + (platooned or any(window.spread_s for window in service.windows))
            swing = PLATOON_SWING / (cycle_s * flow_vps + 4).sqrt() if platooned else 0.0
            queuing = service.served_share * (1 - service.on_red_share)
            self._rows[link.signal, group.id] = len(self._groups)
            ended = greens[group.served_by[-1]] if group.served_by and group.through_share else None
            dilemma_at = place(ended.yellow.mean_s + DILEMMA_MIDDLE_S) if ended else 0
            shares_at = place(queuing), place(service.on_red_share), dilemma_at, place(swing)
            self._groups.append(
                [first_window, len(self._windows), cycles, self._places[link.signal].repeats, *shares_at]
            )
            flow_vps = max(flow_vps, 1e-5)
            share = flow_vps / max(carried_vps, flow_vps)
            self._facts.append(
                (share, flow_vps - share * sent_vps, _stop_s(approach), weight, service.gap_scale)
            )
            if service.gap_scale:
                self._lefts.append((link.signal, [group, *state.signal.opposing_groups(approach)]))
            if problem.live and (
                once_veh_s := standing_queue_veh_s(state, group, service, cycle_s, problem.now_s)
            ):
                self._prices_veh += once_veh_s * (weight / HORIZON_S)
            groups.append(_Group(group, service, ended))
        return groups

    def _add_link(self, link: Link) -> None:
        approach, inputs, first_feed = link.approach, self.tape.inputs, len(self._feeds)
        lag_at = smoothing_at = 0
        if link.feeds:
            self._feeds += [self._rows[link.upstream, group_id] for group_id, _ in link.feeds]
            self._feed_shares += [share for _, share in link.feeds]
            travel_s, bin_s = (
                PLATOON_PACE * approach.length_m / approach.speed_mps + PULL_AWAY_S,
                inputs[0] / BINS,
            )
            later_s = inputs[self._places[link.signal].anchor] - inputs[self._places[link.upstream].anchor]
            lag_at = self.tape.place((travel_s * (1 - DISPERSION) - later_s) / bin_s)
            smoothing_at = self.tape.place(bin_s / (bin_s + travel_s * DISPERSION))
        first_group = self._rows[link.signal, approach.lane_groups[0].id]
        spans = (first_group, first_group + len(approach.lane_groups), first_feed, len(self._feeds))
        self._approaches.append((*spans, lag_at, smoothing_at, link.signal, link.upstream))

    def _transitions_veh(self, anchors_now_s: Sequence[float]) -> Term:
        total_veh = self.tape.term(0.0)
        for index, (now_s, cycle_s) in enumerate(zip(anchors_now_s, self._cycles_s, strict=True)):
            if price := self.transition_prices.item(index):
                # Close to the size of an offset change made the short way round, but smooth and periodic.
                shift_s = self.tape.inputs[self._places[index].anchor] - now_s
                sine = (shift_s / cycle_s * math.pi).sin() * cycle_s / math.pi
                total_veh += ((sine * sine + SHIFT_CORNER_S**2).sqrt() - SHIFT_CORNER_S) * cycle_s * price
        return total_veh

    def _rating(self, links: list[Link], groups: list[list[_Group]]) -> Rating[Term]:
        tape = self.tape
        delays_s: dict[GroupKey, Term] = {}
        streets_veh = {True: tape.term(0.0), False: tape.term(0.0)}
        capacities_vps: dict[GroupKey, Term] = {}
        green_shares: dict[GroupKey, Term] = {}
        caught_per_h: dict[GroupKey, Term] = {}
        long_per_h = caught = tape.term(0.0)
        hourly = (DILEMMA_LENGTH_S * BINS * 3600) / (tape.inputs[0] * tape.inputs[0])
        for link, members in zip(links, groups, strict=True):
            state, approach, cycle_s = (
                self._problem.signals[link.signal],
                link.approach,
                self._cycles_s[link.signal],
            )
            queues = {}
            for group, service, ended in members:
                demand = state.demand[group.id]
                flow_vps, queue_veh, stops_veh = (
                    max(demand.flow_vps, 1e-5),
                    tape.new_input(),
                    tape.new_input(),
                )
                caught_veh = tape.new_input()
                self._groups[self._rows[link.signal, group.id]] += [queue_veh.at, stops_veh.at, caught_veh.at]
                if ended:
                    even_veh = tape.inputs[0] * (flow_vps / BINS)
                    caught_veh = caught_veh + (even_veh - caught_veh) * STRAY_SHARE
                    caught_veh = caught_veh * ended.yellows * (group.through_share * _dilemma_share(state))
                    caught_per_h[state.signal.id, group.id] = caught_veh * hourly
                    caught += caught_veh
                capacities_vps[state.signal.id, group.id] = service.capacity_veh / cycle_s
                green_shares[state.signal.id, group.id] = service.green_s / cycle_s
                stops_vps = stops_veh / tape.inputs[0]
                regular_veh = (queue_veh + stops_vps * _stop_s(approach)) / service.served_share
                running_s = _following_s(approach, flow_vps / demand.sat_flow_vps)
                overflow_s = service.overflow_veh / flow_vps
                waiting_s = regular_veh / flow_vps + overflow_s
                if service.gap_scale:
                    alone_s = queue_veh / service.served_share / flow_vps
                    waiting_s = alone_s * (1 + overflow_s / BEHIND_OTHERS_S) + stop_loss_s(approach.speed_mps)
                delays_s[state.signal.id, group.id] = waiting_s + service.other_s + running_s
                reach_veh = (stops_vps * cycle_s + service.overflow_veh) / group.lanes
                queues[group.id] = Queue(reach_veh, service.red_s, overflow_s)
            for group_id, more_s in blocking_delays_s(approach, queues, self._leading(link)):
                delays_s[state.signal.id, group_id] += more_s
            # Only the street's total has this credit, since no one movement or route can count on it.
            kept = TRIMMED_DELAY if state.early_end and approach.major else 1.0
            for group, service, _ in members:
                flow_vps = state.demand[group.id].flow_vps
                streets_veh[approach.major] += delays_s[state.signal.id, group.id] * (flow_vps * kept)
                long_per_h += _long_share(service, max(flow_vps, 1e-5), cycle_s) * (flow_vps * 3600)
        dilemmas_per_h = caught * (DILEMMA_LENGTH_S * BINS * 3600) / (tape.inputs[0] * tape.inputs[0])
        totals = streets_veh[True], streets_veh[False], self._peds_waiting, long_per_h, dilemmas_per_h
        return Rating(delays_s, capacities_vps, green_shares, caught_per_h, *totals)

    def _leading(self, link: Link) -> list[str]:
        """The approach's lane groups that have an arrow with another phase after it, before the barrier."""
        early = {n for rings in self._layouts[link.signal].groups for ring in rings for n in ring[:-1]}
        return [
            each.id for each in link.approach.lane_groups if early.intersection(each.main_movement.phases)
        ]


def _transition_price(problem: Problem, state: SignalState) -> float:
    """A transition cuts some green short, and a lane group with no spare capacity pays for that for many cycles."""
    if not problem.live:
        return 0.0
    plan, phases, flow_vps = state.timing.plan, state.signal.phase_table(), 0.0
    for _, group in state.signal.lane_groups():
        demand = state.demand[group.id]
        green_s = sum(plan.splits_s[n] - phases[n].clearance_s + END_GAIN_S for n in group.served_by)
        degree = demand.flow_vps * plan.cycle_s / (demand.sat_flow_vps * green_s) if green_s > 0 else 0.0
        crowded = min(max(degree - CROWDED_FROM, 0.0) / (1 - CROWDED_FROM), 1.0)
        flow_vps += demand.flow_vps * (1 + CROWDED_PRICE * crowded)
    return TRANSITION_PRICE * flow_vps / HORIZON_S


def _ped_wait_s(phase: Phase, green: Green, cycle_s: Term) -> Term:
    """Only a walk that comes without a call is there for those who arrive during it."""
    walk_s: Number = phase.walk_s if phase.ped_recall else 0.0
    if phase.recall == "rest-in-walk":
        walk_s = (green.yellow.mean_s - green.start.mean_s - phase.ped_clear_s).at_least(phase.walk_s, 1.0)
    closed_s = cycle_s - walk_s
    return closed_s * closed_s / cycle_s / 2


def _dilemma_share(state: SignalState) -> float:
    return TRIMMED_DILEMMAS if state.early_end else SHIFTED_DILEMMAS if state.keeps_order else 1.0


def _stop_s(approach: Approach) -> float:
    return STOP_SHARE * stop_loss_s(approach.speed_mps)


def _following_s(approach: Approach, flow_ratio: float) -> float:
    """What a driver who meets no red still loses. No plan changes it."""
    return FOLLOWING * flow_ratio * min(approach.length_m, 1000.0) / approach.speed_mps


def _long_share(service: Service, flow_vps: float, cycle_s: Term) -> Term:
    """The share of drivers who lose over LONGEST_WAIT_S.

    A driver waits for part of the red, spread evenly, and for overflow, spread exponentially.
    """
    scale_s = service.overflow_veh / flow_vps + TAIL_SCALE_S
    margin_s = (LONGEST_WAIT_S - service.red_s).excess(5.0)
    return (-margin_s / scale_s).exp() * scale_s / (scale_s + cycle_s)
