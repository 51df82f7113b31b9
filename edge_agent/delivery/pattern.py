"""Delivery by stored patterns: the plan is written to a spare pattern, which is then called."""

from collections.abc import Mapping

from msgspec import structs

from corridor.plan import Phase, Plan, barrier_groups
from edge_agent.controller.commands import Commands
from edge_agent.controller.download import pattern_values
from edge_agent.controller.timebase import apart_s, reference_instant_s
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Delivery
from edge_agent.delivery.loader import Loader
from edge_agent.modes import PlanRefusedError
from edge_agent.observations import ControllerSample
from protocols.messages import PlanOrder, TimedPlan
from protocols.ntcip import objects as ntcip


def cut_green(plan: Plan, phases: Mapping[int, Phase], max_greens_s: Mapping[int, float]) -> str:
    """Which planned green a maximum would cut; empty if none. A phase at a barrier waits for the other ring."""

    def green_s(number: int) -> float:
        return plan.splits_s[number] - phases[number].clearance_s

    def too_long(number: int) -> bool:
        phase = phases[number]
        return green_s(number) > 1 + max(max_greens_s.get(number, 255), phase.min_green_s, phase.ped_time_s)

    for rings in barrier_groups(plan.sequence):
        waited_for = any(ring and not any(map(too_long, ring)) for ring in rings)
        for ring in rings:
            for number in filter(too_long, ring[:-1] if waited_for else ring):
                return (
                    f"phase {number} has a green of {green_s(number):g} s, "
                    f"and the controller's maximum is {max_greens_s[number]:g} s"
                )
    return ""


class PatternDelivery(Delivery):
    def __init__(self, view: ControllerView, commands: Commands, loader: Loader) -> None:
        self._view, self._commands, self._loader = view, commands, loader
        self._looked_for: object = None
        self._holding: int | None = None

    def max_greens_s(self) -> dict[int, float]:
        return self._maximums_s((self._view.scheduled.plan or self._view.signal.plan).coordinated_phases)

    def _maximums_s(self, coordinated: tuple[int, ...]) -> dict[int, float]:
        database, found = self._view.database, dict[int, float]()
        for spare in database.spares:
            for number, limit_s in database.maximums_s(spare, coordinated).items():
                found[number] = min(limit_s, found.get(number, limit_s))
        return found

    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """Write the plan to the spare that is idle, and call it. True while the controller is seen to run it."""
        commands, loader = self._commands, self._loader
        timing = self._view.as_run(order.timing)
        if not loader.busy and self._spare_with(timing, now_s) is None:
            await self._begin_download(timing, now_s)
        await loader.advance()
        holding = None if loader.busy else self._spare_with(timing, now_s)
        if not (holding or commands.called):
            return False
        await commands.command(holding or commands.called, now_s)
        return commands.confirm(timing.plan.cycle_s, now_s) and holding is not None

    def _spare_with(self, timing: TimedPlan, now_s: float) -> int | None:
        view = self._view
        facts = timing, view.revision, view.unit.scheduled, view.timebase.zero_s(timing.plan.cycle_s, now_s)
        if facts != self._looked_for:
            spares = sorted(view.database.spares, key=lambda spare: spare != self._commands.called)
            self._looked_for = facts
            self._holding = next((spare for spare in spares if self._holds(spare, timing, now_s)), None)
        return self._holding

    def _in_controller_terms(self, spare: int, timing: TimedPlan, now_s: float) -> Plan:
        view, plan = self._view, timing.plan
        reference = view.database.reference(spare)
        instant_s = reference_instant_s(timing, view.database.phases, reference)
        offset_s = round(instant_s - view.timebase.zero_s(plan.cycle_s, now_s)) % plan.cycle_s
        return structs.replace(plan, offset_s=offset_s, reference=reference)

    def _holds(self, spare: int, timing: TimedPlan, now_s: float) -> bool:
        database = self._view.database
        stored, wanted = self._view.plan(spare), self._in_controller_terms(spare, timing, now_s)
        return (
            stored is not None
            and structs.replace(
                stored, offset_s=wanted.offset_s, coordinated_phases=wanted.coordinated_phases
            )
            == wanted
            and set(stored.coordinated_phases) == set(wanted.coordinated_phases)
            and abs(apart_s(stored.offset_s, wanted.offset_s, wanted.cycle_s)) <= 1
            and database.split_column(ntcip.SPLIT_MODE, spare) == self._view.scheduled.modes
            and not self._cut(stored)
        )

    def _cut(self, plan: Plan) -> str:
        return cut_green(plan, self._view.database.phases, self._maximums_s(plan.coordinated_phases))

    async def _begin_download(self, timing: TimedPlan, now_s: float) -> None:
        view, spare = self._view, self._loader.idle_spare()
        if fault := self._cut(timing.plan) or view.fault_of(timing, now_s):
            raise PlanRefusedError(fault)
        if spare is None:
            return
        plan, running = self._in_controller_terms(spare, timing, now_s), view.plan(view.unit.pattern)
        moving = running and (running.cycle_s, running.offset_s) != (plan.cycle_s, plan.offset_s)
        if not (view.in_transition and moving):
            values = pattern_values(view.database, spare, plan, view.scheduled.modes)
            await self._loader.begin(spare, values, now_s)
