"""What the edge knows of its controller: the configuration, the latest poll and the clock."""

import math

from corridor.model import Signal
from corridor.plan import Plan
from edge_agent.controller.database import Database, Tables
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import Poller, UnitState, phase_groups
from edge_agent.controller.session import Session
from edge_agent.controller.spares import choose_spares, unfitness
from edge_agent.controller.timebase import Timebase, apart_s
from edge_agent.controller.upload import Upload
from edge_agent.observations import ControllerSample
from edge_agent.settings import AgentSettings
from protocols.messages import TimedPlan
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode
from protocols.transport import Clock, ControllerLink, RefusedError

UPLOAD_INTERVAL_S = 3600.0  # for a controller that has no checksum, or one that misses an edit
_FIRST_REQUESTS = 200  # in one poll, while there is nothing else to do
_LATER_REQUESTS = 6
_UPLOAD_S = 0.4  # and at most this long
_IN_STEP_S = 2.5  # two whole-second counters, read a moment apart
_PED_RECALLS = (SplitMode.PED_RECALL, SplitMode.MAX_AND_PED_RECALL)


class ControllerView:
    def __init__(
        self, link: ControllerLink, signal: Signal, settings: AgentSettings, ledger: Ledger, clock: Clock
    ) -> None:
        self.signal = signal
        self.session = Session(link)
        self.timebase = Timebase()
        self.database = Database(Tables(), signal, (), settings.offset_reference)
        self.unit = UnitState()
        self.unfit = ""  # why the chosen delivery must not be used
        self.in_transition = False
        self._settings, self._ledger, self._clock = settings, ledger, clock
        self._poller: Poller | None = None
        self._upload: Upload | None = None
        self._uploaded_s = -math.inf
        self._plans: dict[int, Plan | None] = {}
        self._agency_pattern = 0

    @property
    def ready(self) -> bool:
        return self._poller is not None

    async def poll(self) -> ControllerSample | None:
        """None until the configuration has been read. Raises LinkError."""
        if self._upload or not 0 <= self._clock() - self._uploaded_s < UPLOAD_INTERVAL_S:
            await self._go_on_uploading()
        if self._poller is None:
            return None
        try:
            sample = await self._poller.poll()
        except RefusedError:  # An object has gone, so the configuration has changed.
            self._uploaded_s = -math.inf
            raise
        self.unit = unit = self._poller.unit
        if unit.pattern in self.database.agency_patterns:
            self._agency_pattern = unit.pattern
        if unit.clock_read_s:
            self._read_clock(*unit.clock_read_s)
            if unit.set_id != self.database.tables.number(ntcip.GLOBAL_SET_ID_PARAMETER, -1):
                self._uploaded_s = -math.inf
        return sample

    async def _go_on_uploading(self) -> None:
        settings, claimed, began_s = self._settings, self._ledger.entries.spares, self._clock()
        wanted = settings.spare_patterns or ()
        upload = self._upload = self._upload or Upload(self.session, self.signal, wanted, claimed)
        for _ in range(_LATER_REQUESTS if self.ready else _FIRST_REQUESTS):
            if await upload.advance():
                self._take_up(upload.tables, choose_spares(upload.tables, wanted, claimed))
                return
            if self._clock() - began_s > _UPLOAD_S:
                return

    def _take_up(self, tables: Tables, spares: tuple[int, ...]) -> None:
        settings = self._settings
        self.database = database = Database(tables, self.signal, spares, settings.offset_reference)
        self._upload, self._uploaded_s, self._plans = None, self._clock(), {}
        period_s = tables.number(ntcip.VOLUME_OCCUPANCY_PERIOD)
        self._poller = Poller(self.session, self.signal, tables, period_s, self._clock)
        self.timebase.reference_s = 60 * (tables.number(ntcip.TIMEBASE_ASC_PATTERN_SYNC) % 1440)
        if settings.delivery != "shadow":
            self.unfit = next(
                unfitness(database, settings, settings.delivery, self._ledger.entries.spares), ""
            )
            by_pattern = settings.delivery == "pattern"
            spare_tables = {spare: tables.split_table(spare) for spare in spares if by_pattern}
            self.session.permit(
                spare_tables, database.phases, () if by_pattern else phase_groups(self.signal)
            )

    async def note_own_edit(self) -> None:
        """Our own download changes the checksum, and is no reason to read everything again."""
        tables, self._plans = self.database.tables, {}
        if self._upload is not None:
            self._upload, self._uploaded_s = None, -math.inf
        elif ntcip.GLOBAL_SET_ID_PARAMETER in tables:
            (tables[ntcip.GLOBAL_SET_ID_PARAMETER],) = await self.session.numbers(
                [ntcip.GLOBAL_SET_ID_PARAMETER]
            )

    def _read_clock(self, asked_s: float, answered_s: float) -> None:
        unit = self.unit
        if unit.local_time_s:
            self.timebase.on_clock(unit.local_time_s, asked_s, answered_s)
        plan = self.plan(unit.pattern)
        self.in_transition = unit.free_status == ntcip.FreeStatus.TRANSITION_FREE
        if plan and unit.sync_s >= 0 and unit.cycle_s >= 0:
            self.timebase.on_position(plan.cycle_s, unit.sync_s, unit.local_time_s)
            # The local counter runs down by the standard, and up in some firmware.
            errors_s = (
                apart_s(way * unit.cycle_s, unit.sync_s - plan.offset_s, plan.cycle_s) for way in (-1, 1)
            )
            self.in_transition = min(map(abs, errors_s)) > _IN_STEP_S

    def plan(self, pattern: int) -> Plan | None:
        if pattern not in self._plans:
            self._plans[pattern] = self.database.plan(pattern)
        return self._plans[pattern]

    def fault_of(self, timing: TimedPlan, now_s: float) -> str:
        """Why this controller must not run a plan; empty if it may."""
        plan, settings = timing.plan, self._settings
        if abs(timing.zero_s - now_s) > 30 * 86_400:
            return "its time base is more than 30 days away"
        if not settings.min_cycle_s <= plan.cycle_s <= settings.max_cycle_s:
            return (
                f"a cycle of {plan.cycle_s} s is outside {settings.min_cycle_s} to {settings.max_cycle_s} s"
            )
        recalls = {number for number, mode in self.split_modes().items() if mode in _PED_RECALLS}
        return next(iter(self.database.plan_faults(plan, recalls)), "")

    def forget_plan(self, pattern: int) -> None:
        self._plans[pattern] = None

    def running(self, now_s: float) -> TimedPlan | None:
        plan = self.plan(self.unit.pattern)
        return TimedPlan(plan=plan, zero_s=self.timebase.zero_s(plan.cycle_s, now_s)) if plan else None

    @property
    def cycle_s(self) -> int:
        return (self.plan(self.unit.pattern) or self.signal.plan).cycle_s

    def split_modes(self) -> dict[int, int]:
        """The recalls of the agency's pattern that ran last, which our plans keep. No phase is omitted."""
        pattern = self._agency_pattern or next(iter(self.database.agency_patterns), 0)
        modes = self.database.split_column(ntcip.SPLIT_MODE, pattern)
        return {
            n: mode if SplitMode.NONE <= mode < SplitMode.OMITTED else SplitMode.NONE
            for n, mode in modes.items()
        }
