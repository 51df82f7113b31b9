"""The delay model: from a cycle, offsets and splits to the delay of every lane group, and its gradient.

The variables are the common cycle; then, for each signal, how many times it repeats in that cycle, when its
coordinated phase next ends (its anchor), and the fractions of its `Layout`.

Example: for two signals of two phases each, x = (90, 1, 20, 0.75, 1, 45, 0.5) is a 90 s cycle that both run
once. The first one's coordinated phase ends 20 s from now and has three quarters of its spare time. The second
one's ends 25 s later and has half. `delay_s(x)` is the objective, and `rating(x)` the delays behind it.
"""

import math
from collections.abc import Sequence as Values
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.graph import signal_graph
from coordinator.optimizer.harm import Rating
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.layout import Layout
from coordinator.optimizer.objective import SHIFT_CORNER_S, Objective, Places
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.tape import run_backward, run_forward
from corridor.plan import MAX_CYCLE_S, Sequence
from protocols.messages import TimedPlan


class Program(NamedTuple):
    """The objective's tape as arrays, with room for one evaluation."""

    steps: Ints
    constants: Floats
    values: Floats
    partials: Floats
    offsets_from: int
    totals_from: int
    total_at: int


@compiled
def evaluate(
    program: Program, network: net.Network, state: net.State, x: Floats, links_only: bool | np.bool_
) -> float:
    """The objective in vehicles. With `links_only`, `x` differs from the last point only in its offsets."""
    steps, constants, values, partials, offsets_from, totals_from, total_at = program
    for index in range(len(x)):
        values[index] = x[index]
    run_forward(steps, constants, offsets_from if links_only else len(x), totals_from, values, partials)
    if not links_only:
        net.fill_capacities(network, values, state.capacity)
    net.run_network(network, values, state, links_only)
    run_forward(steps, constants, totals_from, len(steps), values, partials)
    return float(values[total_at])


@compiled
def differentiate(program: Program, network: net.Network, state: net.State, size: int) -> Floats:
    """After `evaluate`: the gradient by the first `size` values, which are the variables."""
    slopes = np.zeros(len(program.values))
    slopes[program.total_at] = 1.0
    run_backward(program.steps, program.partials, program.totals_from, len(slopes), slopes)
    net.run_network_adjoint(network, program.values, state, slopes)
    run_backward(program.steps, program.partials, size, program.totals_from, slopes)
    return slopes[:size]


class DelayModel:
    def __init__(
        self, problem: Problem, sequences: Values[Sequence], agency: Rating[float] | None = None
    ) -> None:
        self.problem, self.agency = problem, agency
        step_s = problem.tuning.max_split_step_s if problem.live else MAX_CYCLE_S
        self.layouts = [Layout(s, order, step_s) for s, order in zip(problem.signals, sequences, strict=True)]
        ends = np.cumsum([1] + [2 + len(layout.moved_phases()) for layout in self.layouts])
        self.size = int(ends[-1])
        self.repeats_at, self.anchors_at = ends[:-1], ends[:-1] + 1
        places = [Places(at, at + 1, slice(at + 2, end)) for at, end in pairwise(ends.tolist())]
        self.fractions_at = [each.fractions for each in places]
        self.anchors_now_s = [
            (state.timing.zero_s + layout.anchor_s(state.timing.plan) - problem.now_s)
            % state.timing.plan.cycle_s
            for state, layout in zip(problem.signals, self.layouts, strict=True)
        ]
        self.graph = signal_graph(problem.signals)
        self.flow_vps = max(1e-3, problem.flow_vps)
        self.objective = objective = Objective(problem, self.layouts, places, self.anchors_now_s, agency)
        self.network = objective.network()
        self.state = net.new_state(self.network)
        size = objective.tape.size
        self.program = Program(
            *objective.tape.arrays(),
            np.zeros(size),
            np.zeros((size, 2)),
            objective.offsets_from,
            objective.totals_from,
            objective.total_at,
        )
        self._evaluated = b""
        self._total_veh = math.nan
        self.set_strictness(1.0)

    def delay_s(self, x: Floats) -> float:
        """The objective: weighted delay per vehicle per signal, with the prices of transitions and of harm."""
        if (point := x.tobytes()) != self._evaluated:
            self._evaluated = point
            self._total_veh = evaluate(self.program, self.network, self.state, x, False)
        return self._total_veh / self.flow_vps

    def lend(self) -> tuple[Program, net.Network, net.State]:
        """For compiled code that evaluates the model at points of its own."""
        self._evaluated = b""
        return self.program, self.network, self.state

    def set_strictness(self, share: float) -> None:
        """Scale the price of harm. A wide search does better with a gentle price, whose hills are lower."""
        self._evaluated = b""
        self.program.values[self.objective.strictness.at] = share

    def delay_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        delay_s = self.delay_s(x)
        return delay_s, differentiate(self.program, self.network, self.state, self.size) / self.flow_vps

    def rating(self, x: Floats) -> Rating[float]:
        self.delay_s(x)
        values = self.program.values
        delays_s, capacities_vps, green_shares, caught_per_h, *totals = self.objective.rating
        return Rating(
            {key: term.value(values) for key, term in delays_s.items()},
            {key: term.value(values) for key, term in capacities_vps.items()},
            {key: term.value(values) for key, term in green_shares.items()},
            {key: term.value(values) for key, term in caught_per_h.items()},
            *(term.value(values) for term in totals),
        )

    def transitions_veh(self, x: Floats, anchors_s: Floats) -> Floats:
        """The price of moving each signal to each of these anchors, as the objective has it."""
        cycles_s = x[0] / x[self.repeats_at]
        sines = np.sin((anchors_s - self.anchors_now_s) / cycles_s * math.pi) * cycles_s / math.pi
        prices = self.objective.transition_prices
        return np.asarray((np.hypot(sines, SHIFT_CORNER_S) - SHIFT_CORNER_S) * cycles_s * prices)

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
