"""Delivery by phase commands: the controller runs free, and the planner times its greens.

A green is extended by a call and ended by a force-off, so the controller's maximum greens bound every wait
whether or not the edge lives.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import structlog
from msgspec import structs

from corridor.plan import Sequence, phase_mask
from edge_agent.controller.commands import Commands
from edge_agent.controller.fitness import trap_fault
from edge_agent.controller.polling import PhaseCommands
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.free_pattern import FreePattern, free_pattern
from edge_agent.delivery.interface import Binding, Delivery
from edge_agent.delivery.loader import Loader
from edge_agent.delivery.order_watch import OrderWatch
from edge_agent.modes import PlanRefusedError, TripError
from edge_agent.observations import ControllerSample, PhaseWishes
from edge_agent.planner import GreenPlanner, Limits, Neighbours
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings
from protocols.messages import PlanOrder, TimedPlan

log = structlog.get_logger()


def phase_commands(wishes: PhaseWishes, greens: int, holds: bool) -> PhaseCommands:
    """The masks that carry out the planner's wishes, while these greens show."""
    end, call = phase_mask(wishes.end) & greens, phase_mask(wishes.call) & ~greens
    keep = phase_mask(wishes.keep) & ~end
    if holds:
        return PhaseCommands(keep, end, call, phase_mask(wishes.omit))
    return PhaseCommands(force_off=end, call=call | keep & greens)


class _Run(NamedTuple):
    """A stretch of control in one spare pattern."""

    spare: int
    pattern: FreePattern
    holds: bool
    planner: GreenPlanner
    watch: OrderWatch


class PhaseControlDelivery(Delivery):
    def __init__(
        self,
        view: ControllerView,
        commands: Commands,
        loader: Loader,
        estimator: TrafficEstimator,
        neighbours: Neighbours,
        settings: AgentSettings,
    ) -> None:
        self._view, self._commands, self._loader = view, commands, loader
        self._estimator, self._neighbours, self._settings = estimator, neighbours, settings
        self.binding: Binding | None = None
        self._run: _Run | None = None
        self._wanted: tuple[object, FreePattern, int | None] | None = None
        self._order: tuple[PlanOrder, PlanOrder] | None = None  # as it came, and in the running phase order
        self._warned = False

    def forget(self) -> None:
        self._run = self._order = None

    def running(self) -> TimedPlan | None:
        return self._order[1].timing if self._order else None

    def end_reasons(self) -> Mapping[int, str] | None:
        return self._run.planner.end_reasons if self._run else None

    def max_greens_s(self) -> dict[int, float]:
        return (self._run.pattern if self._run else self._find(self._view.scheduled.sequence)[0]).max_greens_s

    def _find(self, sequence: Sequence) -> tuple[FreePattern, int | None]:
        """The pattern that should run now, and the spare that holds it."""
        view, database = self._view, self._view.database
        facts = view.revision, view.unit.scheduled, sequence
        if self._wanted is None or self._wanted[0] != facts:
            pattern = free_pattern(database, view.scheduled, sequence, self._settings.max_greens_s)
            spares = sorted(database.spares, key=lambda spare: spare != self._commands.called)
            holding = (
                spare
                for spare in spares
                if pattern.values(database, spare).items() <= database.tables.items()
            )
            self._wanted = (
                facts,
                pattern,
                next(holding, None) if sequence in database.sequences.values() else None,
            )
        return self._wanted[1:]

    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """True once the controller is seen to run our pattern."""
        view, commands = self._view, self._commands
        await self._take_up(view.sequence_for(order.timing.plan), now_s)
        run = self._run
        if run is None:
            if commands.called:
                await commands.command(commands.called, now_s)
            return False
        if order.omit_arrows and not (run.holds or self._warned):
            self._warned = True
            cause = "an omit would outlive this agent, so every called arrow is served; see the setting holds"
            log.warning("setting_not_honoured", signal=order.signal, setting="omit_arrows", cause=cause)
        if self._order is None or self._order[0] is not order:
            plan = structs.replace(order.timing.plan, sequence=run.pattern.signal.plan.sequence)
            self._order = order, structs.replace(order, timing=structs.replace(order.timing, plan=plan))
        ask = partial(
            run.planner.wishes, sample, self._order[1], partial(self._estimator.outlook, now_s), now_s
        )
        if binding := self.binding:
            wishes = binding.wishes(
                run.planner, run.pattern if commands.runs(run.spare) else None, run.holds, ask
            )
        else:
            wishes = ask()
        if (waited_s := run.planner.longest_wait_s(now_s)) > self._settings.max_wait_s:
            raise TripError(f"a call has waited {waited_s:.0f} s")
        masks = phase_commands(wishes, sample.greens, run.holds)
        if run.holds:
            masks = masks._replace(hold=masks.hold & ~self._maxed_out(run.pattern, now_s))
        omitted = view.unit.omit
        await commands.command(run.spare, now_s, masks)
        if binding:
            binding.on_commanded()
        if not commands.confirm(order.timing.plan.cycle_s, now_s):
            return False
        if mismatch := run.watch.mismatch(view.waits, omitted, now_s):
            raise TripError(mismatch)
        return True

    async def _take_up(self, sequence: Sequence, now_s: float) -> None:
        """Get the pattern into a spare. Until it is there, the one before it runs on."""
        view, loader = self._view, self._loader
        pattern, spare = self._find(sequence)
        if spare is None and not loader.busy and (idle := loader.idle_spare()):
            self._refuse_traps(sequence)
            await loader.begin(idle, pattern.values(view.database, idle), now_s)
        if loader.busy:
            await loader.advance()
            pattern, spare = self._find(sequence)
        run = self._run
        if spare is None or (run and run.pattern is pattern and run.spare == spare):
            return
        self._refuse_traps(sequence)
        if run and (run.pattern, run.holds) == (pattern, view.holds):
            self._run = run._replace(spare=spare, pattern=pattern)
            return
        planner = GreenPlanner(pattern.signal, self._neighbours, Limits(pattern.max_greens_s, view.holds))
        waits = view.waits
        planner.take_over(
            waits.called_since_s, waits.ped_called_since_s, now_s, view.running(now_s), waits.of_unknown_age()
        )
        self._run, self._order = _Run(spare, pattern, view.holds, planner, OrderWatch(sequence)), None

    def _refuse_traps(self, sequence: Sequence) -> None:
        if fault := trap_fault(self._view.database, sequence):
            raise PlanRefusedError(fault)

    def _maxed_out(self, pattern: FreePattern, now_s: float) -> int:
        """A hold would outlast the maximum green, so it is taken off the greens that have had theirs."""
        waits = self._view.waits
        called_s = min(waits.called_since_s.values(), default=now_s)
        return phase_mask(
            number
            for number, since_s in waits.green_since_s.items()
            if now_s - max(since_s, called_s) >= pattern.max_greens_s[number] - 1
        )
