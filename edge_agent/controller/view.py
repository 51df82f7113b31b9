"""What the edge knows of its controller: the configuration, the latest poll and the clock."""

import math

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Plan, Sequence
from edge_agent.controller.backup import BackupTimer, read_backup_timer
from edge_agent.controller.database import Database, Tables
from edge_agent.controller.fitness import timing_plan_fault, trap_fault, unfitness, uses_holds
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import Poller, UnitState, phase_groups
from edge_agent.controller.schedule import Scheduled, read_scheduled
from edge_agent.controller.session import MASK_COLUMNS, Session
from edge_agent.controller.spares import choose_spares
from edge_agent.controller.timebase import Timebase, apart_s
from edge_agent.controller.upload import Upload
from edge_agent.controller.waits import Waits
from edge_agent.observations import ControllerSample
from edge_agent.settings import AgentSettings
from protocols.messages import Delivery, TimedPlan
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode
from protocols.transport import Clock, ControllerLink, Oid, RefusedError

UPLOAD_INTERVAL_S = 3600.0  # for a controller that has no checksum, or one that misses an edit
RETRY_INTERVAL_S = 60.0  # after an object gave an error
_FIRST_REQUESTS = 200  # in one poll, while there is nothing else to do
_LATER_REQUESTS = 6
_UPLOAD_S = 0.4  # and at most this long
_IN_STEP_S = 2.5  # two whole-second counters, read a moment apart
_PASSIVE_MASKS = (ntcip.PHASE_CONTROL_GROUP_VEH_CALL, ntcip.PHASE_CONTROL_GROUP_FORCE_OFF)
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
        self.waits = Waits()
        self.backup = BackupTimer()
        self.renewal: Oid | None = None  # the object that we write to restart the backup timer
        self.holds = False  # they are asked for, and safe here
        self.ready = False
        self.revision = 0  # rises with each change to `database`
        self.in_transition = False
        self._settings, self._ledger, self._clock = settings, ledger, clock
        self._poller = Poller(self.session, signal, self.unit, clock)
        self._upload: Upload | None = None
        self._uploaded_s = -math.inf
        self._plans: dict[int, Plan | None] = {}
        self._scheduled: dict[int, Scheduled] = {}
        self._unfit: dict[Delivery, str] = {}
        self._traps: dict[Sequence, str] = {}
        self._interval_s = UPLOAD_INTERVAL_S

    @property
    def counted_s(self) -> float | None:
        return self._poller.counted_s

    async def poll(self) -> ControllerSample | None:
        """None until the configuration has been read. Raises LinkError."""
        if self._upload or not 0 <= self._clock() - self._uploaded_s < self._interval_s:
            await self._go_on_uploading()
        if not self.ready:
            return None
        try:
            sample = await self._poller.poll()
        except RefusedError:  # An object has gone or fails, so the configuration may have changed.
            self._uploaded_s = -math.inf
            raise
        unit = self.unit
        self.waits.observe(sample, unit.flash_status != ntcip.NOT_FLASH)
        if unit.clock_read_s:
            self._read_clock(*unit.clock_read_s)
            if unit.set_id != self.database.tables.number(ntcip.GLOBAL_SET_ID_PARAMETER, -1):
                self._uploaded_s = -math.inf
        return sample

    async def _go_on_uploading(self) -> None:
        claims, began_s = self._ledger.claims, self._clock()
        wanted = self._settings.spare_patterns or ()
        upload = self._upload = self._upload or Upload(self.session, self.signal, wanted, claims)
        for _ in range(_LATER_REQUESTS if self.ready else _FIRST_REQUESTS):
            if await upload.advance():
                self._take_up(upload.tables, choose_spares(upload.tables, wanted, claims))
                return
            if self._clock() - began_s > _UPLOAD_S:
                return

    def _take_up(self, tables: Tables, spares: tuple[int, ...]) -> None:
        settings = self._settings
        self.database = database = Database(tables, self.signal, spares, settings.offset_reference)
        self._upload, self._uploaded_s, self._plans, self._scheduled, self._traps = (
            None,
            self._clock(),
            {},
            {},
            {},
        )
        self._interval_s = RETRY_INTERVAL_S if tables.unreadable else UPLOAD_INTERVAL_S
        self.ready, self.revision = True, self.revision + 1
        self.unit.set_id = tables.number(ntcip.GLOBAL_SET_ID_PARAMETER, -1)
        self._poller.configure(tables)
        self.timebase.reference_s = 60 * (tables.number(ntcip.TIMEBASE_ASC_PATTERN_SYNC) % 1440)
        self.backup, self.holds = read_backup_timer(tables), uses_holds(database, settings)
        self.renewal = self.backup.renewal(tables, phase_groups(self.signal), self.holds)
        self._unfit = {
            delivery: next(unfitness(database, settings, delivery, self._ledger.claims), "")
            for delivery in ("pattern", "phase-control")
        }
        numbers = self.signal.phase_table()
        if settings.delivery != "shadow":
            masks = {"pattern": (), "phase-control": MASK_COLUMNS if settings.holds else _PASSIVE_MASKS}
            self.session.permit(
                {each: tables.split_table(each) for each in spares}, numbers, masks[settings.delivery]
            )
        elif self._ledger.entries.commanding or self._ledger.entries.transaction_open:
            self.session.permit({}, numbers, ())

    def unfit_for(self, delivery: Delivery) -> str:
        """Why this delivery must not be used; empty if it may."""
        if self.unit.timing_plan != 1:
            return timing_plan_fault(self.unit.timing_plan)
        if (unfit := self._unfit.get(delivery, "")) or delivery != "phase-control":
            return unfit
        sequence = self.scheduled.sequence
        if sequence not in self._traps:
            self._traps[sequence] = trap_fault(self.database, sequence)
        return self._traps[sequence]

    @property
    def scheduled(self) -> Scheduled:
        pattern = self.unit.scheduled
        if pattern not in self._scheduled:
            always_free = not self.signal.coordinated
            self._scheduled[pattern] = read_scheduled(
                self.database, pattern, always_free or self._settings.replace_free
            )
        return self._scheduled[pattern]

    def sequence_for(self, plan: Plan) -> Sequence:
        """A plan in the corridor file's phase order asks for no change of order, so it gets the scheduled one."""
        return self.scheduled.sequence if plan.sequence == self.signal.plan.sequence else plan.sequence

    def as_run(self, timing: TimedPlan) -> TimedPlan:
        sequence = self.sequence_for(timing.plan)
        if sequence == timing.plan.sequence:
            return timing
        return structs.replace(timing, plan=structs.replace(timing.plan, sequence=sequence))

    def read_again(self) -> None:
        self._upload, self._uploaded_s = None, -math.inf

    async def is_current(self, oids: list[Oid]) -> bool:
        """Whether these objects, and the checksum, are as we last read them. If not, all is read again."""
        if self._upload or self._uploaded_s == -math.inf:
            return False
        tables = self.database.tables
        oids = [oid for oid in (*oids, ntcip.GLOBAL_SET_ID_PARAMETER) if oid in tables]
        if await self.session.get(oids) == [tables[oid] for oid in oids]:
            return True
        self.read_again()
        return False

    async def note_own_edit(self) -> None:
        """Our own download changes the checksum, and is no reason to read everything again."""
        tables, self._plans = self.database.tables, {}
        self.revision += 1
        if self._upload is not None:
            self.read_again()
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
        plan, settings, scheduled = self.as_run(timing).plan, self._settings, self.scheduled
        if abs(timing.zero_s - now_s) > 30 * 86_400:
            return "its time base is more than 30 days away"
        if not settings.min_cycle_s <= plan.cycle_s <= settings.max_cycle_s:
            return (
                f"a cycle of {plan.cycle_s} s is outside {settings.min_cycle_s} to {settings.max_cycle_s} s"
            )
        recalls = {number for number, mode in scheduled.modes.items() if mode in _PED_RECALLS}
        return next(iter(self.database.plan_faults(plan, recalls, scheduled.sequence)), "")

    def forget_plan(self, pattern: int) -> None:
        self._plans[pattern] = None
        self.revision += 1

    def running(self, now_s: float) -> TimedPlan | None:
        plan = self.plan(self.unit.pattern)
        return TimedPlan(plan=plan, zero_s=self.timebase.zero_s(plan.cycle_s, now_s)) if plan else None

    @property
    def cycle_s(self) -> int:
        return (self.plan(self.unit.pattern) or self.signal.plan).cycle_s
