"""The objective: weighted delay per vehicle per signal, as a function of cycle, offsets and splits.

The variables are the common cycle; then, for each signal, how many times it repeats in that cycle, when its
coordinated phase next ends, and the fractions of its `Layout`.
"""

import math
from collections.abc import Sequence as Values
from itertools import pairwise

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.greens import Green, expected_greens
from coordinator.optimizer.jit import Floats
from coordinator.optimizer.layout import Layout
from coordinator.optimizer.links import Link, links_in_flow_order
from coordinator.optimizer.problem import GroupDemand, Problem, SignalState
from coordinator.optimizer.profiles import BINS
from coordinator.optimizer.service import HORIZON_S, group_service
from coordinator.optimizer.tape import Tape, Term, run_backward, run_forward
from corridor.capacity import QUEUE_SPACING_M, stop_loss_s
from corridor.model import Approach, LaneGroup
from corridor.plan import MAX_CYCLE_S, Sequence
from protocols.messages import TimedPlan

TRANSITION_PRICE = 0.3  # each second of offset change delays one cycle's vehicles by this much
SHIFT_CORNER_S = 2.0  # rounds the price of a small change
DISPERSION = 0.12  # a platoon's spread, as a share of its travel time
PULL_AWAY_S = 2.0  # added to free travel time, for vehicles that start from the stop line
USABLE_STORAGE = 0.8  # a mean queue this full already spills back in some cycles


class DelayModel:
    def __init__(self, problem: Problem, sequences: Values[Sequence]) -> None:
        self.problem = problem
        step_s = problem.tuning.max_split_step_s if problem.live else MAX_CYCLE_S
        self.layouts = [Layout(s, order, step_s) for s, order in zip(problem.signals, sequences, strict=True)]
        ends = np.cumsum([1] + [2 + len(layout.moved_phases()) for layout in self.layouts])
        self.size = int(ends[-1])
        self.repeats_at, self.anchors_at = ends[:-1], ends[:-1] + 1
        self.fractions_at = [slice(int(at) + 2, int(end)) for at, end in pairwise(ends)]
        self.anchors_now_s = [
            (state.timing.zero_s + layout.anchor_s(state.timing.plan) - problem.now_s)
            % state.timing.plan.cycle_s
            for state, layout in zip(problem.signals, self.layouts, strict=True)
        ]
        flows_vps = np.array(
            [sum(each.flow_vps for each in state.demand.values()) for state in problem.signals]
        )
        self.flow_vps = max(1e-3, float(flows_vps.sum()))
        self.transition_prices = TRANSITION_PRICE * flows_vps / HORIZON_S * problem.live
        builder = _Builder(self)
        self.network = builder.network()
        self._extra_at = builder.extra_veh.index
        self._steps, self._constants = builder.tape.arrays()
        self.values, self._partials = np.zeros(len(self._steps)), np.zeros((len(self._steps), 2))
        self.state = net.new_state(self.network)

    def run_tape(self, x: Floats) -> Floats:
        run_forward(self._steps, self._constants, x, self.values, self._partials)
        return self.values

    def delay_s(self, x: Floats) -> float:
        extra_veh = self.run_tape(x)[self._extra_at]
        return float(net.run_network(self.network, self.values, self.state) + extra_veh) / self.flow_vps

    def delay_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        delay_s = self.delay_s(x)
        slopes = np.zeros(len(self.values))
        slopes[self._extra_at] = 1.0
        net.run_network_adjoint(self.network, self.values, self.state, slopes)
        run_backward(self._steps, self._partials, self.size, slopes)
        return delay_s, slopes[: self.size] / self.flow_vps

    def transitions_veh(self, x: Floats, anchors_s: Floats) -> Floats:
        """The price of moving each signal to each of these anchors, as the objective has it."""
        cycles_s = x[0] / x[self.repeats_at]
        sines = np.sin((anchors_s - self.anchors_now_s) / cycles_s * math.pi) * cycles_s / math.pi
        return np.asarray(
            (np.hypot(sines, SHIFT_CORNER_S) - SHIFT_CORNER_S) * cycles_s * self.transition_prices
        )

    def variables(self, timings: Values[TimedPlan]) -> Floats:
        """The point that stands for these plans, or for similar ones if they share no cycle."""
        x = np.zeros(self.size)
        x[0] = max(timing.plan.cycle_s for timing in timings)
        for index, (timing, layout) in enumerate(zip(timings, self.layouts, strict=True)):
            plan = timing.plan
            x[self.repeats_at[index]] = 2 if x[0] == 2 * plan.cycle_s else 1
            anchor_s = timing.zero_s + layout.anchor_s(plan) - self.problem.now_s
            now_s = self.anchors_now_s[index]
            x[self.anchors_at[index]] = now_s + math.remainder(anchor_s - now_s, plan.cycle_s)
            x[self.fractions_at[index]] = layout.fractions(plan.splits_s)
        return x

    def timings(self, x: Floats) -> list[TimedPlan]:
        """The nearest plans in whole seconds. `x[0]` must be whole already, and even if a signal repeats."""
        cycle_s, now_s = round(x[0]), self.problem.now_s
        zero_s = now_s // cycle_s * cycle_s
        timings = []
        for index, (state, layout) in enumerate(zip(self.problem.signals, self.layouts, strict=True)):
            own_cycle_s = cycle_s // round(x[self.repeats_at[index]])
            anchor_s = float(x[self.anchors_at[index]]) + now_s - zero_s
            plan = layout.whole_plan(own_cycle_s, anchor_s, x[self.fractions_at[index]].tolist())
            timings.append(state.timing if state.pinned else TimedPlan(plan=plan, zero_s=zero_s))
        return timings


class _Builder:
    """Writes greens and each lane group's service on the tape, and fills the network's tables."""

    def __init__(self, model: DelayModel) -> None:
        self._model, self._problem = model, model.problem
        self.tape = Tape(model.size)
        self.extra_veh = self.tape.term(0.0)  # the delay that the flow profiles do not hold
        self._cycles_s = [self.tape.inputs[0] / self.tape.inputs[at] for at in model.repeats_at]
        self._greens = [self._add_signal(index, state) for index, state in enumerate(self._problem.signals)]
        self._approaches: list[tuple[int, ...]] = []
        self._groups: list[tuple[int, ...]] = []
        self._facts: list[tuple[float, ...]] = []
        self._forecasts_vps: list[list[float]] = []
        self._windows: list[tuple[int, int]] = []
        self._rates_vps: list[float] = []
        self._feeds: list[int] = []
        self._feed_shares: list[float] = []
        self._rows: dict[tuple[int, str], int] = {}
        for link in links_in_flow_order(self._problem.signals):
            self._add_link(link)

    def network(self) -> net.Network:
        # Arrivals come in bunches; a forecast of single seconds would make the objective rough.
        rates_vps = np.pad(np.array(self._forecasts_vps), ((0, 0), (2, 2)), mode="edge")
        return net.Network(
            np.array(self._approaches, dtype=np.int64),
            np.array(self._groups, dtype=np.int64),
            np.array(self._facts),
            np.ascontiguousarray(np.lib.stride_tricks.sliding_window_view(rates_vps, 5, axis=1).mean(axis=2)),
            np.array(self._windows, dtype=np.int64).reshape(-1, 2),
            np.array(self._rates_vps, dtype=np.float64),
            np.array(self._feeds, dtype=np.int64),
            np.array(self._feed_shares, dtype=np.float64),
        )

    def _add_signal(self, index: int, state: SignalState) -> dict[int, Green]:
        model, inputs, cycle_s = self._model, self.tape.inputs, self._cycles_s[index]
        layout, anchor_s = model.layouts[index], inputs[model.anchors_at[index]]
        shift_s = _shortest_shift_s(anchor_s - model.anchors_now_s[index], cycle_s)
        transition_veh = shift_s * cycle_s * model.transition_prices.item(index)
        # A pedestrian waits half a cycle on average, and counts as one vehicle.
        walkers_per_s = sum(phase.ped_calls_per_h for phase in state.signal.phases if phase.walk_s) / 3600
        self.extra_veh = self.extra_veh + transition_veh + cycle_s * (walkers_per_s / 2)
        splits_s = layout.splits_s(cycle_s, inputs[model.fractions_at[index]])
        return expected_greens(state, layout, cycle_s, anchor_s, splits_s)

    def _add_link(self, link: Link) -> None:
        state, approach = self._problem.signals[link.signal], link.approach
        first_feed, first_group = len(self._feeds), len(self._groups)
        sent_vps = 0.0
        for group_id, share in link.feeds:
            self._feeds.append(self._rows[link.upstream, group_id])
            self._feed_shares.append(share)
            sent_vps += share * self._problem.signals[link.upstream].demand[group_id].flow_vps
        # Counts do not balance: a surplus upstream leaves mid-block, and a shortfall enters evenly.
        carried_vps = max(
            1e-6, sent_vps, sum(state.demand[group.id].flow_vps for group in approach.lane_groups)
        )
        for group in approach.lane_groups:
            self._rows[link.signal, group.id] = len(self._groups)
            self._add_group(link, group, state.demand[group.id].flow_vps / carried_vps, sent_vps)
        travel_s = approach.length_m / approach.speed_mps + PULL_AWAY_S
        bin_s = self.tape.inputs[0] / BINS
        lag, smoothing = travel_s * (1 - DISPERSION) / bin_s, bin_s / (bin_s + travel_s * DISPERSION)
        spans = (first_group, len(self._groups), first_feed, len(self._feeds))
        self._approaches.append((*spans, lag.index, smoothing.index, link.signal, link.upstream))

    def _add_group(self, link: Link, group: LaneGroup, platoon_share: float, sent_vps: float) -> None:
        problem, approach = self._problem, link.approach
        state = problem.signals[link.signal]
        demand = state.demand[group.id]
        service = group_service(
            state, approach, group, self._greens[link.signal], self._cycles_s[link.signal]
        )
        weight = problem.tuning.major_weight if approach.major else problem.tuning.minor_weight
        self.extra_veh = self.extra_veh + service.random_veh * weight
        first_window = len(self._windows)
        self._windows += [(window.start_s.index, window.end_s.index) for window in service.windows]
        self._rates_vps += [window.rate_vps for window in service.windows]
        places = (self._model.repeats_at[link.signal], service.served_share.index, service.spare_vps.index)
        self._groups.append((first_window, len(self._windows), *places))
        self._facts.append(
            (
                platoon_share,
                demand.flow_vps - platoon_share * sent_vps,
                service.steady_vps,
                _storage_veh(approach, group),
                stop_loss_s(approach.speed_mps),
                weight,
                demand.queue_veh,
                weight / HORIZON_S if problem.live else 0.0,
            )
        )
        self._forecasts_vps.append(_padded_forecast_vps(demand))


def _shortest_shift_s(shift_s: Term, cycle_s: Term) -> Term:
    """Close to the size of an offset change made the short way round, but smooth and periodic."""
    sine = (shift_s / cycle_s * math.pi).sin() * cycle_s / math.pi
    return (sine * sine + SHIFT_CORNER_S**2).sqrt() - SHIFT_CORNER_S


def _storage_veh(approach: Approach, group: LaneGroup) -> float:
    """How many vehicles fit before they block the next lane or the junction upstream."""
    link_m = approach.length_m - 2 * approach.stop_line_m if approach.from_node is not None else 2000.0
    lane_m = group.bay_lanes * min(group.bay_length_m, link_m) + (group.lanes - group.bay_lanes) * link_m
    return max(2.0, USABLE_STORAGE * lane_m / QUEUE_SPACING_M)


def _padded_forecast_vps(demand: GroupDemand) -> list[float]:
    known = demand.arrivals_vps[: net.FORECAST_STEPS]
    return [*known, *[demand.flow_vps] * (net.FORECAST_STEPS - len(known))]
