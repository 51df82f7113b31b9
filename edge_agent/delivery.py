"""The two ways of getting a plan onto the street, and handing control back."""

import math

from msgspec import structs

from corridor.plan import Plan, phase_mask
from edge_agent.controller import ControllerView
from edge_agent.download import Download, abandon_transaction
from edge_agent.modes import BudgetSpentError, TripError
from edge_agent.observations import ControllerSample, PhaseCommands
from edge_agent.phase_control import Lookout, Neighbours, PhaseTimer
from edge_agent.polling import phase_groups
from edge_agent.session import MASK_COLUMNS
from edge_agent.settings import AgentSettings
from edge_agent.store import Ledger
from edge_agent.timebase import apart_s, reference_instant_s
from protocols.messages import PlanOrder
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import FreeStatus, SplitMode
from protocols.transport import Oid, RefusedError

RENEWALS_PER_BACKUP_TIME = 4
CONFIRM_CYCLES = 3  # A controller may wait for local zero, and then for its coordinated phases.
_REFUSALS = (
    FreeStatus.BAD_PLAN,
    FreeStatus.BAD_CYCLE_TIME,
    FreeStatus.SPLIT_OVERRUN,
    FreeStatus.INVALID_OFFSET,
    FreeStatus.FAILED,
)
_VEHICLE_RECALLS = (SplitMode.MIN_RECALL, SplitMode.MAX_RECALL)


class Courier:
    """Everything that is written to the controller is written here, or in a download begun here."""

    def __init__(
        self, view: ControllerView, ledger: Ledger, settings: AgentSettings, neighbours: Neighbours
    ) -> None:
        self._view, self._ledger, self._settings, self._neighbours = view, ledger, settings, neighbours
        self._timer: PhaseTimer | None = None
        self._download: tuple[int, Download] | None = None
        self._called = ntcip.NO_PATTERN
        self._called_s = self._renewed_s = -math.inf
        self._masks: PhaseCommands | None = None

    def writes_left(self, now_s: float) -> int:
        return max(self._settings.writes_per_day - len(self._ledger.recent_downloads_s(now_s)), 0)

    def is_ours(self, command: int) -> bool:
        """Whether a value of systemPatternControl is one that we wrote, before a restart or since."""
        entries = self._ledger.entries
        ours = entries.spares if self._settings.delivery == "pattern" else (ntcip.FREE_PATTERN,)
        return command in entries.spares or (entries.commanding and command in ours)

    async def release(self) -> None:
        """Take back whatever of ours may stand. Another manager's command is left alone."""
        view, ledger = self._view, self._ledger
        self._timer = self._download = self._masks = None
        self._called = ntcip.NO_PATTERN
        if ledger.entries.commanding:
            pairs = self._mask_pairs(PhaseCommands()) if self._settings.delivery == "phase-control" else []
            if self.is_ours((await view.session.numbers([ntcip.SYSTEM_PATTERN_CONTROL]))[0]):
                pairs.append((ntcip.SYSTEM_PATTERN_CONTROL, ntcip.NO_PATTERN))
            await view.session.set(pairs)
            ledger.note(commanding=False)
        if ledger.entries.transaction_open:
            await abandon_transaction(view.session, ledger)

    def _mask_pairs(self, commands: PhaseCommands) -> list[tuple[Oid, int]]:
        return [
            ((*column, group), mask >> 8 * (group - 1) & 0xFF)
            for column, mask in zip(MASK_COLUMNS, commands, strict=True)
            for group in phase_groups(self._view.signal)
        ]

    async def _command(self, pattern: int, now_s: float, masks: PhaseCommands | None = None) -> None:
        """Write what has changed. Writing it again before the backup timer runs out keeps it in force."""
        view = self._view
        due = not 0 <= now_s - self._renewed_s < view.database.backup_s / RENEWALS_PER_BACKUP_TIME
        if due or masks != self._masks or pattern != view.unit.command:
            if pattern != self._called:
                self._called, self._called_s = pattern, now_s
            self._ledger.note(commanding=True)
            self._masks = None
            try:
                await view.session.set(
                    [(ntcip.SYSTEM_PATTERN_CONTROL, pattern), *(self._mask_pairs(masks) if masks else ())]
                )
            except RefusedError as error:
                raise TripError(f"the controller refused a command: {error}") from error
            self._masks, self._renewed_s = masks, now_s

    def _confirm(self, pattern: int, cycle_s: int, now_s: float) -> bool:
        """A successful write proves nothing. Only the controller's own status does."""
        unit = self._view.unit
        if unit.command == pattern and unit.pattern == pattern:
            self._called_s = now_s
            return True
        if unit.command == pattern and unit.free_status in _REFUSALS:
            raise TripError(f"the controller runs free: {FreeStatus(unit.free_status).name.lower()}")
        if now_s - self._called_s > CONFIRM_CYCLES * max(cycle_s, self._view.cycle_s):
            raise TripError(f"the controller did not take up pattern {pattern}")
        return False

    async def by_phase_control(
        self, order: PlanOrder, sample: ControllerSample, look: Lookout, now_s: float
    ) -> bool:
        """Run the controller free, and time its greens with hold and force-off. True once it is seen to obey."""
        view = self._view
        # The agency's pattern calls its coordinated phases and its split table's recalls; free running does not.
        recalls = [number for number, mode in view.split_modes().items() if mode in _VEHICLE_RECALLS]
        recalls += order.timing.plan.coordinated_phases
        if self._timer is None:
            phases = tuple(
                structs.replace(phase, recall="min")
                if number in recalls and phase.recall == "none"
                else phase
                for number, phase in view.database.phases.items()
            )
            self._timer = PhaseTimer(structs.replace(view.signal, phases=phases), self._neighbours)
        commands = self._timer.commands(sample, order, look, now_s)
        if (waited_s := self._timer.longest_wait_s(now_s)) > self._settings.max_wait_s:
            raise TripError(f"a call has waited {waited_s:.0f} s")
        calls = (commands.call | phase_mask(recalls)) & ~sample.greens
        await self._command(ntcip.FREE_PATTERN, now_s, commands._replace(call=calls))
        return self._confirm(ntcip.FREE_PATTERN, order.timing.plan.cycle_s, now_s)

    async def by_pattern(self, order: PlanOrder, now_s: float) -> bool:
        """Write the plan to the spare that is idle, and call it. True while the controller is seen to run it."""
        view, plan = self._view, order.timing.plan
        spares = view.database.spares
        holding = next((spare for spare in spares if self._holds(spare, order, now_s)), None)
        if self._download is None and holding is None:
            self._begin_download(order, now_s)
        if self._download is not None:
            spare, download = self._download
            if self._called:
                await self._command(self._called, now_s)
            if not await download.advance():
                return False
            self._download, holding = None, spare
            await view.note_own_edit()
        if holding or self._called:
            await self._command(holding or self._called, now_s)
            return self._confirm(self._called, plan.cycle_s, now_s) and self._holds(
                self._called, order, now_s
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
            if spare not in (self._called, view.unit.pattern, view.unit.command)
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
        table, modes = database.tables.split_table(spare), view.split_modes()
        values: dict[Oid, int] = {
            (*ntcip.PATTERN_CYCLE_TIME, spare): plan.cycle_s,
            (*ntcip.PATTERN_OFFSET_TIME, spare): plan.offset_s,
            (*ntcip.PATTERN_SEQUENCE_NUMBER, spare): min(
                n for n, s in database.sequences.items() if s == plan.sequence
            ),
        }
        for phase, split_s in plan.splits_s.items():
            values[*ntcip.SPLIT_TIME, table, phase] = split_s
            values[*ntcip.SPLIT_MODE, table, phase] = modes[phase]
            values[*ntcip.SPLIT_COORD_PHASE, table, phase] = int(phase in plan.coordinated_phases)
        view.forget_plan(spare)
        self._download = spare, Download(view.session, database, self._ledger, values)
