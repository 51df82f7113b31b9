"""The controller unit: who chooses the pattern, when it takes effect, and the passing of time."""

from collections.abc import Callable, Iterable

from corridor.model import Signal
from corridor.plan import Sequence, barrier_groups, mask_members, phase_mask, sequence_phases
from protocols.eventlog import Code, Event
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus, FreeStatus, PhaseOption, SplitMode, Transaction
from protocols.transport import Oid
from sim.emulator import setup
from sim.emulator.clock import DAY_S, LocalClock
from sim.emulator.coordination import CycleTimer
from sim.emulator.database import PREEMPTS, Database
from sim.emulator.detectors import NEVER, TICKS_PER_MINUTE, TICKS_PER_S, Rack
from sim.emulator.options import EmulatorOptions
from sim.emulator.patterns import Pattern, read_pattern
from sim.emulator.rings import Rings
from sim.wiring import Actuation, Indications

REBOOT_S = 10
_BY_NTCIP = 2  # the rack's second source of actuations


def ticks(time_s: float) -> int:
    return round(time_s * TICKS_PER_S)


class Unit:
    def __init__(
        self,
        signal: Signal,
        start_s: float,
        options: EmulatorOptions,
        on_change: Callable[[float, Indications], None],
    ) -> None:
        self.signal, self.options = signal, options
        self.now = self._started = ticks(start_s)
        self.events: list[Event] | None = None  # give it a list to keep an event log
        self.database = Database(signal, options)
        self.clock = LocalClock(options, start_s)
        self.rack = Rack(self.database.channels, self.now, self._log)
        self.rings = Rings(
            signal.plan.sequence, {}, self.rack, self._log, lambda t, i: on_change(t / TICKS_PER_S, i)
        )
        self.rings.backs_up, self.rings.force_off_clears = options.backs_up, options.force_off_clears
        self.running = self.wanted = Pattern(ntcip.FREE_PATTERN, FreeStatus.COMMAND_FREE)
        self._stray_sequence: Sequence | None = None
        self.action = 1  # of the schedule, which goes on under any command
        self.preempt = 0  # the one being served
        self.in_backup = self.passed_zero = False
        self.restarted = True
        self.awake_at = self.now
        self.counting: set[int] = set()  # channels that have a row in the volume table
        self.system_zero: int | None = None  # as a manager declared it; None: by the time base
        self._preempt_input = 0
        self._flash_input = False
        self._backup_at = NEVER
        self._cycles = self._injected = self._pressed = 0
        self._next_second = self.now + TICKS_PER_S
        self._phase_controls = [
            (8 * group, [(*column, group + 1) for column in _STANDING_CONTROLS])
            for group in range(-(-max(signal.phase_table()) // 8))
        ]
        self.reconfigure()
        for channels, state in ((options.stuck_detectors, True), (options.dead_detectors, False)):
            for channel in channels:
                self.rack.force(channel, state, self.now)
        plan = self.wanted.plan or signal.plan
        if self.wanted.plan:
            self._adopt(self._true_zero(plan.offset_s))
        groups = enumerate(barrier_groups(plan.sequence))
        group = next(
            index for index, rings in groups if any(plan.coordinated_phases[0] in ring for ring in rings)
        )
        self.rings.start(group, plan.coordinated_phases, self.now)
        self.rings.run(self.now)

    def _log(self, now: int, code: int, parameter: int) -> None:
        if self.events is not None:
            self.events.append(Event(self.clock.local_s(now / TICKS_PER_S), code, parameter))

    def advance(
        self, to_s: float, actuations: Iterable[Actuation] = (), ped_calls: Iterable[int] = ()
    ) -> None:
        """Run to `to_s`. Actuations come in time order; the push buttons are pressed at the end."""
        end, rings = ticks(to_s), self.rings
        for time_s, channel, on in actuations:
            self._run_until(min(round(time_s * TICKS_PER_S), end))
            for phase in self.rack.actuate(channel, on, self.now):
                bit = 1 << (phase - 1)
                if rings.shown.green & bit:
                    if not (on or (rings.inputs.max_recall | rings.inputs.hold) & bit):
                        rings.wake = min(rings.wake, self.now + rings.timings[phase].passage)
                elif on != bool(rings.vehicle_calls & bit):
                    rings.wake = self.now
        for phase in ped_calls:
            self._run_until(end - 1)
            rings.press(phase, self.now)
        self._run_until(end)

    def _run_until(self, end: int) -> None:
        rings = self.rings
        while (due := min(rings.wake, self._next_second)) <= end:
            self.now = max(self.now, due)
            if self.now >= self._next_second:
                self._next_second += TICKS_PER_S
                self._each_second()
            rings.run(self.now)
        self.now = max(self.now, end)

    def _each_second(self) -> None:
        now, database = self.now, self.database
        if self._period_s != ntcip.PERIOD_OF_ONE_CYCLE:
            self.rack.count(self._period_s * TICKS_PER_S, now)
        elif self.rings.timer:
            self.rack.count(self.rings.timer.cycle, now)
        if (now - self._started) % TICKS_PER_MINUTE == 0:
            self.rack.diagnose(now)
        if self.options.reboot_every_s and (now - self._started) % ticks(self.options.reboot_every_s) == 0:
            self.reboot()
        if now >= self._backup_at:
            self._release()
            self.in_backup = True
        if self.rings.inputs.flash:
            self._select()
        if database.state is Transaction.VERIFY:
            database.finish_verify()
        timer, greens = self.rings.timer, self.rings.shown.green
        if timer is not None:
            cycles = int(timer.position(now) // timer.cycle)
            if cycles > self._cycles:
                self._cycles, self.passed_zero = cycles, True
                if self.wanted != self.running:
                    timer = self._adopt(timer.zero + cycles * timer.cycle)
            leader_green = bool(greens >> (timer.leader - 1) & 1)
            timer.correct(self._true_zero(timer.plan.offset_s), self._correction, leader_green, now)
        elif plan := self.wanted.plan:
            interrupted = self.preempt or self.rings.inputs.flash
            if not interrupted and all(greens >> (number - 1) & 1 for number in plan.coordinated_phases):
                self._adopt(self._true_zero(plan.offset_s), entering=True)

    def system_position(self) -> int:
        """Ticks since the sync reference."""
        if self.system_zero is not None:
            return self.now - self.system_zero
        return ticks(self.clock.local_s(self.now / TICKS_PER_S) - self._sync_s) % ticks(DAY_S)

    def _true_zero(self, offset_s: int) -> int:
        return self.now - self.system_position() + ticks(offset_s)

    def _adopt(self, zero: float, entering: bool = False) -> CycleTimer:
        plan = self.wanted.plan
        assert plan is not None
        timer = CycleTimer(plan, self._setup.phases, zero)
        if entering:
            timer.enter(self.now)
        self._cycles = int(timer.position(self.now) // timer.cycle)
        self.rings.sequence = plan.sequence
        self._run_pattern(self.wanted, timer)
        self._log(self.now, Code.CYCLE, plan.cycle_s)
        self._log(self.now, Code.OFFSET, plan.offset_s)
        return timer

    def _run_pattern(self, pattern: Pattern, timer: CycleTimer | None) -> None:
        self.running = pattern
        self.rings.use_timer(timer, self.now)
        if timer is None:
            self.rings.sequence = self._stray_sequence or pattern.sequence or self.database.sequence(1)
        self._log(self.now, Code.PATTERN, self.pattern_status())
        self._configure_phases()

    def reconfigure(self) -> None:
        """Take up the stored objects. A green that shows keeps the times with which it began."""
        database = self.database
        self._setup = setup.read_phases(database, self.signal)
        detectors = setup.read_detectors(database, self.signal)
        self.rack.configure(detectors, self.now)
        self.counting = {number for number, each in detectors.items() if each.counts}
        self.clock.configure(database)
        self._period_s = database.number(ntcip.VOLUME_OCCUPANCY_PERIOD) or database.number(
            ntcip.VOLUME_OCCUPANCY_PERIOD_V3
        )
        self._user_backup = ticks(database.number(ntcip.UNIT_USER_DEFINED_BACKUP_TIME))
        self._backup = self._user_backup or ticks(database.number(ntcip.UNIT_BACKUP_TIME))
        self._sync_s = 60 * database.number(ntcip.TIMEBASE_ASC_PATTERN_SYNC)
        self._correction = database.number(ntcip.COORD_CORRECTION_MODE)
        self._select(edited=self.options.takes_effect != "new-pattern")
        self._configure_phases()

    def control_status(self) -> ControlStatus:
        if self.database.number(ntcip.COORD_OPERATIONAL_MODE):
            return ControlStatus.MANUAL
        if self.database.number(ntcip.SYSTEM_PATTERN_CONTROL):
            return ControlStatus.SYSTEM
        return ControlStatus.BACKUP if self.in_backup else ControlStatus.TIME_BASE

    def pattern_status(self) -> int:
        if self.rings.shown.flash:
            return ntcip.FLASH_PATTERN
        return self.running.number if self.running.plan or self.running.sequence else ntcip.FREE_PATTERN

    def free_status(self) -> FreeStatus:
        if self.running.plan:
            return FreeStatus.NOT_FREE
        if self.preempt or self.rings.inputs.flash:
            return FreeStatus.INPUT_FREE
        return FreeStatus.TRANSITION_FREE if self.wanted.plan else self.wanted.status

    def _select(self, edited: bool = False) -> None:
        """Flash outranks a preempt, then come the manual mode, the system's command and the schedule."""
        read, inputs = self.database.number, self.rings.inputs
        number = (
            read(ntcip.COORD_OPERATIONAL_MODE)
            or read(ntcip.SYSTEM_PATTERN_CONTROL)
            or read(ntcip.TIMEBASE_ASC_PATTERN, self.action)
        )
        if edited or number != self.wanted.number:
            self.wanted = read_pattern(self.database, number, self.signal, self._setup.phases, self.options)
        inputs.flash = self._flash_input or number == ntcip.FLASH_PATTERN or self.now < self.awake_at
        called = (
            n
            for n in range(1, PREEMPTS + 1)
            if n == self._preempt_input or read(ntcip.PREEMPT_CONTROL_STATE, n)
        )
        if (preempt := next(called, 0)) != self.preempt:
            self._log(self.now, Code.PREEMPT_ON if preempt else Code.PREEMPT_OFF, preempt or self.preempt)
            self.preempt, inputs.preempt = preempt, self._dwell_phases(preempt)
        timer = self.rings.timer
        if preempt or inputs.flash:
            if timer:
                self._run_pattern(Pattern(ntcip.FREE_PATTERN, FreeStatus.INPUT_FREE), None)
        elif self.wanted != self.running:
            if self.wanted.plan is None:
                self._run_pattern(self.wanted, None)
            elif timer and self.options.takes_effect == "at-once":
                share = timer.position(self.now) % timer.cycle / timer.cycle
                self._adopt(self.now - share * ticks(self.wanted.plan.cycle_s))

    def _dwell_phases(self, preempt: int) -> int:
        """Preempt 1 serves the arterial's busiest through movement, and preempt 2 the side street's."""
        served = [
            (approach.major == (preempt == 1), group.volume_vph, group.served_by[0])
            for approach, group in self.signal.lane_groups()
            if group.served_by
        ]
        return phase_mask([max(served)[2] if served else self.signal.phases[0].number]) if preempt else 0

    def _configure_phases(self) -> None:
        database, inputs, pattern = self.database, self.rings.inputs, self.running
        phases, options = self._setup

        def of_rings(column: tuple[int, ...]) -> int:
            rings = mask_members(database.number(column, 1))
            return phase_mask(
                n for ring in rings for n in sequence_phases(self.rings.sequence[ring - 1 : ring])
            )

        mode = 0
        if pattern.plan:
            own = ntcip.PATTERN_MAXIMUM_MODES.get(database.number(ntcip.PATTERN_OPTIONS, pattern.number))
            mode = own or database.number(ntcip.COORD_MAXIMUM_MODE)
        usual = ntcip.MAXIMUM_COLUMNS.get(mode, ntcip.PHASE_MAXIMUM1)
        second = of_rings(ntcip.RING_CONTROL_GROUP_MAX2)
        self.rings.timings = {
            number: setup.timing_of(
                phase,
                pattern.maximums_s.get(number)
                or database.number(ntcip.PHASE_MAXIMUM2 if second >> (number - 1) & 1 else usual, number),
            )
            for number, phase in phases.items()
        }
        walking = phase_mask(number for number, phase in phases.items() if phase.walk_s)
        both = SplitMode.MAX_AND_PED_RECALL
        self._max_recall = options[PhaseOption.MAX_RECALL] | pattern.mask(
            SplitMode.MAX_RECALL, both, SplitMode.NON_ACTUATED
        )
        self._max_recall |= phase_mask(phases) if pattern.plan and self.signal.pretimed else 0
        self._recall = self._max_recall | options[PhaseOption.MIN_RECALL] | pattern.mask(SplitMode.MIN_RECALL)
        self._omit = phase_mask(phases) & ~options[PhaseOption.ENABLED] | pattern.mask(SplitMode.OMITTED)
        inputs.ped_recall = walking & (
            options[PhaseOption.PED_RECALL] | pattern.mask(SplitMode.PED_RECALL, both)
        )
        inputs.rest_in_walk, inputs.dual_entry = (
            options[PhaseOption.REST_IN_WALK],
            options[PhaseOption.DUAL_ENTRY],
        )
        inputs.gaps_once = options[PhaseOption.SIMULTANEOUS_GAP_DISABLE]
        inputs.max_inhibit = of_rings(ntcip.RING_CONTROL_GROUP_MAX_INHIBIT) | -(mode == ntcip.MAX_INHIBIT)
        inputs.ring_force_off = of_rings(ntcip.RING_CONTROL_GROUP_FORCE_OFF)
        self._read_phase_controls()

    def _read_phase_controls(self) -> None:
        inputs, values = self.rings.inputs, self.database.values
        calls = omit = ped_omit = hold = 0
        for shift, oids in self._phase_controls:
            masks: list[int] = [values[oid] for oid in oids]  # type: ignore[misc]
            calls |= masks[0] << shift
            omit |= masks[1] << shift
            ped_omit |= masks[2] << shift
            hold |= masks[3] << shift
        inputs.recall = self._recall | calls
        inputs.max_recall = self._max_recall | calls * self.options.call_extends
        inputs.omit, inputs.ped_omit, inputs.hold = self._omit | omit, ped_omit, hold
        self.rings.wake = min(self.rings.wake, self.now + 1)

    def on_control(self, oids: list[Oid]) -> None:
        """Control objects were written. Any manager's write restarts the one backup timer (5.4.3)."""
        if not self._user_backup or any(oid in self.database.user_backup_objects for oid in oids):
            self._backup_at = self.now + self._backup if self._backup else NEVER
        self.in_backup = False
        columns = {oid[:-1] for oid in oids}
        if not columns <= _PLAIN_CONTROLS:
            self._select()
            self._configure_phases()
            self._read_actuations()
        self._read_phase_controls()

    def _read_actuations(self) -> None:
        database = self.database
        injected = database.mask(ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, database.channels)
        for channel in mask_members(injected ^ self._injected):
            self.rack.actuate(channel, bool(injected >> (channel - 1) & 1), self.now, _BY_NTCIP)
        # Push button n calls phase n.
        pressed = database.mask(ntcip.PEDESTRIAN_DETECTOR_CONTROL_GROUP_ACTUATION, database.phases)
        pressed |= database.mask(ntcip.PHASE_CONTROL_GROUP_PED_CALL, database.phases)
        for number in mask_members(pressed & ~self._pressed):
            self.rings.press(number, self.now)
        self._injected, self._pressed = injected, pressed

    def _release(self) -> None:
        self.database.clear_controls()
        self.rings.inputs.force_off, self._backup_at, self.system_zero = 0, NEVER, None
        self._select()
        self._configure_phases()
        self._read_actuations()

    def set_preempt(self, number: int) -> None:
        """The cabinet's preempt input; 0 ends it."""
        self._preempt_input = number
        self._select()
        self.rings.wake = self.now

    def set_action(self, number: int) -> None:
        """The time of day has come for another action of the schedule."""
        self.action = number
        self._select()
        self.rings.wake = self.now

    def set_stray_sequence(self, sequence: Sequence | None) -> None:
        """A fault: free running takes this order, whatever is stored."""
        self._stray_sequence = sequence
        if self.rings.timer is None:
            self._run_pattern(self.running, None)

    def set_flash(self, on: bool) -> None:
        """The cabinet's flash switch."""
        self._flash_input = on
        self._select()
        self.rings.wake = self.now

    def reboot(self) -> None:
        """Stored objects survive. Commands and an open transaction do not."""
        self.awake_at, self.restarted = self.now + ticks(REBOOT_S), True
        self.database.state = Transaction.NORMAL
        self.rings.black_out(self.now)
        self._release()


_STANDING_CONTROLS = (
    ntcip.PHASE_CONTROL_GROUP_VEH_CALL,
    ntcip.PHASE_CONTROL_GROUP_PHASE_OMIT,
    ntcip.PHASE_CONTROL_GROUP_PED_OMIT,
    ntcip.PHASE_CONTROL_GROUP_HOLD,
)
_PLAIN_CONTROLS = {
    ntcip.PHASE_CONTROL_GROUP_HOLD,
    ntcip.PHASE_CONTROL_GROUP_FORCE_OFF,
    ntcip.PHASE_CONTROL_GROUP_VEH_CALL,
}
