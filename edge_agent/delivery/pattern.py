"""Delivery by stored patterns: the plan is written to a spare pattern, which is then called."""

from msgspec import structs

from corridor.plan import Plan
from edge_agent.controller.commands import Commands
from edge_agent.controller.download import Download, pattern_values
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.timebase import apart_s, reference_instant_s
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Delivery
from edge_agent.modes import BudgetSpentError
from edge_agent.observations import ControllerSample
from protocols.messages import PlanOrder
from protocols.ntcip import objects as ntcip


class PatternDelivery(Delivery):
    def __init__(self, view: ControllerView, ledger: Ledger, writes_per_day: int) -> None:
        self._view, self._ledger, self._writes_per_day = view, ledger, writes_per_day
        self._commands = Commands(view, ledger, uses_masks=False)
        self._download: tuple[int, Download] | None = None

    def is_ours(self, command: int) -> bool:
        return self._commands.is_ours(command)

    def writes_left(self, now_s: float) -> int:
        return max(self._writes_per_day - len(self._ledger.recent_downloads_s(now_s)), 0)

    async def release(self) -> None:
        self._download = None
        await self._commands.release()

    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """Write the plan to the spare that is idle, and call it. True while the controller is seen to run it."""
        view, plan = self._view, order.timing.plan
        spares = view.database.spares
        holding = next((spare for spare in spares if self._holds(spare, order, now_s)), None)
        if self._download is None and holding is None:
            self._begin_download(order, now_s)
        if self._download is not None:
            spare, download = self._download
            if self._commands.called:
                await self._commands.command(self._commands.called, now_s)
            if not await download.advance():
                return False
            self._download, holding = None, spare
            await view.note_own_edit()
        if holding or self._commands.called:
            await self._commands.command(holding or self._commands.called, now_s)
            return self._commands.confirm(self._commands.called, plan.cycle_s, now_s) and self._holds(
                self._commands.called, order, now_s
            )
        return False

    def _in_controller_terms(self, spare: int, order: PlanOrder, now_s: float) -> Plan:
        view, plan = self._view, order.timing.plan
        reference = view.database.reference(spare)
        instant_s = reference_instant_s(order.timing, view.database.phases, reference)
        offset_s = round(instant_s - view.timebase.zero_s(plan.cycle_s, now_s)) % plan.cycle_s
        return structs.replace(plan, offset_s=offset_s, reference=reference)

    def _holds(self, spare: int, order: PlanOrder, now_s: float) -> bool:
        database = self._view.database
        stored, wanted = self._view.plan(spare), self._in_controller_terms(spare, order, now_s)
        return (
            stored is not None
            and structs.replace(
                stored, offset_s=wanted.offset_s, coordinated_phases=wanted.coordinated_phases
            )
            == wanted
            and set(stored.coordinated_phases) == set(wanted.coordinated_phases)
            and abs(apart_s(stored.offset_s, wanted.offset_s, wanted.cycle_s)) <= 1
            and database.split_column(ntcip.SPLIT_MODE, spare) == self._view.split_modes()
        )

    def _begin_download(self, order: PlanOrder, now_s: float) -> None:
        view, database = self._view, self._view.database
        idle = [
            spare
            for spare in database.spares
            if spare not in (self._commands.called, view.unit.pattern, view.unit.command)
        ]
        if not idle:
            return  # One is called and the other still runs.
        spare, running = idle[0], view.plan(view.unit.pattern)
        plan = self._in_controller_terms(spare, order, now_s)
        if (
            view.in_transition
            and running
            and (running.cycle_s, running.offset_s) != (plan.cycle_s, plan.offset_s)
        ):
            return
        if not self.writes_left(now_s):
            raise BudgetSpentError
        self._ledger.note(
            spares=database.spares, downloads_s=(*self._ledger.recent_downloads_s(now_s), now_s)
        )
        values = pattern_values(database, spare, plan, view.split_modes())
        view.forget_plan(spare)
        self._download = spare, Download(view.session, database, self._ledger, values)
