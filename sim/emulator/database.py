"""The objects that a manager can write: their ranges, their first values, and NTCIP 1201 transactions."""

import zlib
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import product
from typing import Literal, NamedTuple

from corridor.model import Signal
from corridor.plan import Sequence as PhaseSequence
from corridor.plan import may_run_together, sequence_phases
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import DetectorOption, PhaseOption, Transaction
from protocols.transport import Oid, RefusedError, Value
from sim.emulator.coordination import ADD_ONLY, DWELL, SHORTWAY
from sim.emulator.options import EmulatorOptions

PATTERNS = SPLITS = SEQUENCES = 16
PREEMPTS = 2
ACTIONS = 4  # of the schedule
USER_BACKUP_ROWS = 8
ADMINISTRATOR = b"administrator"
LOCKING_SETBACK_M = (
    8.0  # A vehicle that has passed a loop further back is no longer seen, so its call is kept.
)
WRONG_TYPE, WRONG_VALUE, NO_CREATION, NOT_WRITABLE, GEN_ERR = 7, 10, 11, 17, 5  # SNMPv2 error codes
_V1_NAMES = {WRONG_TYPE: "badValue", WRONG_VALUE: "badValue", GEN_ERR: "genErr"}
_BYTE, _WORD = range(256), range(65_536)
_RECALLS = {
    "none": 0,
    "min": PhaseOption.MIN_RECALL,
    "max": PhaseOption.MAX_RECALL,
    "ped": PhaseOption.PED_RECALL,
    "rest-in-walk": PhaseOption.PED_RECALL | PhaseOption.REST_IN_WALK,
}

# The classes of NTCIP 1202: control objects are not stored, and P2 needs a transaction.
Kind = Literal["control", "P", "P2"]


class SetError(RefusedError):
    """A refusal, with the code that SNMPv2 and v3 give it."""

    def __init__(self, code: int, index: int) -> None:
        super().__init__(_V1_NAMES.get(code, "noSuchName"), index)
        self.code = code


class _Rule(NamedTuple):
    kind: Kind
    values: Container[int] | None  # None: an octet string


class Database:
    def __init__(self, signal: Signal, options: EmulatorOptions) -> None:
        self.values: dict[Oid, Value] = {}
        self.rules: dict[Oid, _Rule] = {}
        self.phases = 8 * max(2, -(-max(signal.phase_table()) // 8))
        channels = (each.channel for _, group in signal.lane_groups() for each in group.detectors)
        self.channels = min(8 * max(8, -(-max(channels, default=0) // 8)), 255)
        self.rings = max(4, len(signal.plan.sequence))
        self.split_tables = dict(zip(range(1, PATTERNS + 1), range(1, SPLITS + 1), strict=True))
        self.split_tables.update(enumerate(options.split_tables[:PATTERNS], start=1))
        self.user_backup_objects = [tuple(map(int, each.split("."))) for each in options.user_backup_objects]
        self.state = Transaction.NORMAL
        self.verify_error = ""
        self.writes = 0  # of stored objects: what wears a real controller's memory
        self._signal, self._options = signal, options
        self._buffer: dict[Oid, Value] = {}
        self._owner = b""
        self._set_id: int | None = None
        self._add_phases()
        self._add_detectors()
        self._add_coordination()
        self._add_clock()
        self._add_controls()

    def number(self, oid: Oid, *row: int) -> int:
        """0 for an object that this edition lacks."""
        value = self.values.get(oid + row, 0)
        return value if isinstance(value, int) else 0

    def mask(self, column: Oid, members: int) -> int:
        return sum(self.number(column, group + 1) << 8 * group for group in range(-(-members // 8)))

    def sequence(self, number: int) -> PhaseSequence:
        """The order of a sequence table, within the barrier groups that the cabinet is wired for."""
        return _ordered(
            self._signal.plan.sequence, lambda ring: self.values[*ntcip.SEQUENCE_DATA, number, ring]
        )

    def set_id(self) -> int:
        if self._set_id is None:
            pairs = zip(self.values.values(), self.rules.values(), strict=True)  # Both have one order.
            stored = [value for value, rule in pairs if rule.kind != "control"]
            self._set_id = zlib.crc32(repr(stored).encode()) & 0xFFFF
        return self._set_id

    def check(self, pairs: Sequence[tuple[Oid, Value]], community: bytes, readable: Container[Oid]) -> None:
        """Raises SetError unless the whole request can be carried out."""
        for index, (oid, value) in enumerate(pairs, start=1):
            rule = self.rules.get(oid)
            if rule is None:
                raise SetError(NOT_WRITABLE if oid in readable else NO_CREATION, index)
            if rule.kind == "control" and rule.values is _BYTE and type(value) is int and 0 <= value < 256:
                continue
            if not isinstance(value, bytes if rule.values is None else int):
                raise SetError(WRONG_TYPE, index)
            if len(value) > self.phases if isinstance(value, bytes) else value not in (rule.values or ()):
                raise SetError(WRONG_VALUE, index)
            if oid == ntcip.DB_CREATE_TRANSACTION:
                self._check_command(value, community, index)
            elif rule.kind == "control":
                continue
            elif self.state > Transaction.OPEN or (
                self.state is Transaction.OPEN and community != self._owner
            ):
                raise SetError(GEN_ERR, 0)
            elif self.state is Transaction.NORMAL and rule.kind == "P2":
                raise SetError(GEN_ERR, index)

    def _check_command(self, value: Value, community: bytes, index: int) -> None:
        if self.state is not Transaction.NORMAL and community not in (self._owner, ADMINISTRATOR):
            raise SetError(GEN_ERR, index)
        allowed = {
            Transaction.NORMAL: (Transaction.OPEN,),
            Transaction.OPEN: (Transaction.NORMAL, Transaction.VERIFY),
            Transaction.DONE: (Transaction.NORMAL, Transaction.OPEN),
        }
        if value not in allowed.get(self.state, ()):
            raise SetError(WRONG_VALUE, index)

    def write(self, pairs: Sequence[tuple[Oid, Value]], community: bytes) -> bool:
        """Carry out a request that has passed `check`. True if the stored configuration changed."""
        stored = {}
        for oid, value in pairs:
            if self.rules[oid].kind == "control":
                self.values[oid] = value
            elif self.state is Transaction.OPEN:
                self._buffer[oid] = value
            else:
                stored[oid] = value
        for oid, value in pairs:
            if oid == ntcip.DB_CREATE_TRANSACTION and isinstance(value, int):
                if self.state is Transaction.NORMAL:
                    self._owner, self._buffer = community, {}
                elif self.state is Transaction.DONE and value == Transaction.NORMAL and not self.verify_error:
                    stored.update(self._buffer)
                self.state = Transaction(value)
        if stored:
            self.values.update(stored)
            self.writes += len(stored)
            self._set_id = None
        return bool(stored)

    def finish_verify(self) -> None:
        """As the standard has it, nothing here looks at cycle, offset or splits."""
        if self.state is Transaction.VERIFY:
            self.state, self.verify_error = Transaction.DONE, next(self._verify_errors(), "")

    def _verify_errors(self) -> Iterator[str]:
        wired = self._signal.plan.sequence
        for oid, value in self._buffer.items():
            column, row, before = oid[:-1], oid[-1], self.values[oid]
            if oid[:-2] == ntcip.SEQUENCE_DATA and isinstance(value, bytes):
                ring = wired[row - 1 : row]
                if value != bytes(sequence_phases(_ordered(ring, {1: value}.__getitem__))):
                    yield f"SEQ {oid[-2]} RING {row} FAULT"
            elif column == ntcip.PHASE_RING and value != before:
                yield f"PHASE {row} RING FAULT"
            elif isinstance(value, bytes) and isinstance(before, bytes) and set(value) != set(before):
                yield f"PHASE {row} CONCURRENCY FAULT"

    def clear_controls(self) -> None:
        self.values.update({oid: 0 for oid, rule in self.rules.items() if rule.kind == "control"})

    def _add(
        self, oid: Oid, value: Value | float, values: Container[int] | None = _BYTE, kind: Kind = "P"
    ) -> None:
        self.values[oid] = round(value) if isinstance(value, int | float) else value
        self.rules[oid] = _Rule(kind, values)

    def _add_phases(self) -> None:
        signal, table = self._signal, self._signal.phase_table()
        sequence = signal.plan.sequence
        ring_of = {
            number: i for i, ring in enumerate(sequence, start=1) for number in sequence_phases((ring,))
        }
        for number in range(1, self.phases + 1):
            phase = table.get(number)
            times = {
                ntcip.PHASE_WALK: phase and -(-phase.walk_s // 1),
                ntcip.PHASE_PEDESTRIAN_CLEAR: phase and -(-phase.ped_clear_s // 1),
                ntcip.PHASE_MINIMUM_GREEN: phase and -(-phase.min_green_s // 1),
                ntcip.PHASE_PASSAGE: phase and phase.passage_s * 10,
                ntcip.PHASE_MAXIMUM1: phase and phase.max_green_s,
                ntcip.PHASE_MAXIMUM2: phase and phase.max_green_s,
                ntcip.PHASE_YELLOW_CHANGE: phase and phase.yellow_s * 10,
                ntcip.PHASE_RED_CLEAR: phase and phase.red_s * 10,
            }
            for column, value in times.items():
                self._add((*column, number), value if isinstance(value, int | float) else 0)
            if not self._options.v02_only:
                self._add((*ntcip.PHASE_MAXIMUM3, number), phase.max_green_s if phase else 0, range(6001))
            options = 0
            if phase:
                options = PhaseOption.ENABLED | PhaseOption.NON_LOCKING | _RECALLS[phase.recall]
                options |= PhaseOption.SIMULTANEOUS_GAP_DISABLE * (not phase.simultaneous_gap)
                options |= PhaseOption.DUAL_ENTRY * phase.dual_entry
            beside = bytes(
                other
                for other in table
                if phase and other != number and may_run_together(sequence, number, other)
            )
            self._add((*ntcip.PHASE_OPTIONS, number), int(options), _WORD, "P2")
            self._add((*ntcip.PHASE_RING, number), ring_of.get(number, 0), kind="P2")
            self._add((*ntcip.PHASE_CONCURRENCY, number), beside, None, "P2")
        for number, order in enumerate(_lead_lag_orders(sequence), start=1):
            for ring in range(self.rings):
                data = bytes(sequence_phases(order[ring : ring + 1]))
                self._add((*ntcip.SEQUENCE_DATA, number, ring + 1), data, None, "P2")

    def _add_detectors(self) -> None:
        detectors = {
            each.channel: each for _, group in self._signal.lane_groups() for each in group.detectors
        }
        for number in range(1, self.channels + 1):
            options, phase, delay_s, extend_s = 0, 0, 0.0, 0.0
            if detector := detectors.get(number):
                options = DetectorOption.VOLUME | DetectorOption.OCCUPANCY
                phase, delay_s, extend_s = detector.phase or 0, detector.delay_s, detector.extend_s
                if phase:
                    options |= (
                        DetectorOption.CALL * detector.calls | DetectorOption.PASSAGE * detector.extends
                    )
                    options |= DetectorOption.YELLOW_LOCK * (detector.setback_m > LOCKING_SETBACK_M)
            self._add((*ntcip.VEHICLE_DETECTOR_OPTIONS, number), int(options))
            self._add((*ntcip.VEHICLE_DETECTOR_CALL_PHASE, number), phase, range(self.phases + 1))
            self._add((*ntcip.VEHICLE_DETECTOR_DELAY, number), delay_s * 10, _WORD)
            self._add((*ntcip.VEHICLE_DETECTOR_EXTEND, number), extend_s * 10)
            self._add((*ntcip.VEHICLE_DETECTOR_NO_ACTIVITY, number), 0)
            self._add((*ntcip.VEHICLE_DETECTOR_MAX_PRESENCE, number), 0)
            self._add((*ntcip.VEHICLE_DETECTOR_ERRATIC_COUNTS, number), 0)
        self._add(ntcip.VOLUME_OCCUPANCY_PERIOD, self._options.volume_period_s)
        if not self._options.v02_only:
            self._add(ntcip.VOLUME_OCCUPANCY_PERIOD_V3, 0, _WORD)

    def _add_coordination(self) -> None:
        signal, plan, options = self._signal, self._signal.plan, self._options
        kind: Kind = "P2" if options.transaction_required else "P"
        for pattern in range(1, PATTERNS + 1):
            self._add((*ntcip.PATTERN_CYCLE_TIME, pattern), plan.cycle_s * (pattern == 1), kind=kind)
            self._add((*ntcip.PATTERN_OFFSET_TIME, pattern), plan.offset_s * (pattern == 1), kind=kind)
            self._add((*ntcip.PATTERN_SEQUENCE_NUMBER, pattern), 1, range(1, SEQUENCES + 1), kind)
            if not options.v02_only:
                self._add((*ntcip.PATTERN_COORD_SYNC_POINT, pattern), 2, range(2, 9), kind)
                self._add((*ntcip.PATTERN_OPTIONS, pattern), 2, range(2, 7), kind)
        own_table, rows = self.split_tables[1], list(product(range(1, SPLITS + 1), range(1, self.phases + 1)))
        for column, first, values in (
            (ntcip.SPLIT_TIME, 0, _BYTE),
            (ntcip.SPLIT_MODE, 2, range(1, 8 if options.v02_only else 9)),
            (ntcip.SPLIT_COORD_PHASE, 0, (0, 1)),
        ):
            oids = [column + row for row in rows]
            self.values.update(dict.fromkeys(oids, first))
            self.rules.update(dict.fromkeys(oids, _Rule(kind, values)))
        for phase, split_s in plan.splits_s.items():
            self.values[*ntcip.SPLIT_TIME, own_table, phase] = split_s
            self.values[*ntcip.SPLIT_COORD_PHASE, own_table, phase] = int(phase in plan.coordinated_phases)
        modes = {"dwell": DWELL, "shortway": SHORTWAY, "add-only": ADD_ONLY}
        # Where the file's phases differ in their force-off, the mode is "other" and each keeps its own.
        force_offs = {p.force_off for p in signal.phases if p.number not in plan.coordinated_phases}
        self._add(ntcip.COORD_OPERATIONAL_MODE, 0)
        self._add(
            ntcip.COORD_CORRECTION_MODE, modes[options.transition], range(2, 5 if options.v02_only else 6)
        )
        self._add(ntcip.COORD_MAXIMUM_MODE, ntcip.MAX_INHIBIT, range(2, 5 if options.v02_only else 6))
        self._add(
            ntcip.COORD_FORCE_MODE,
            1 if len(force_offs) > 1 else 2 if "floating" in force_offs else 3,
            (1, 2, 3),
        )
        self._add(ntcip.TIMEBASE_ASC_PATTERN_SYNC, 0, range(1440))
        for action in range(1, ACTIONS + 1):
            self._add((*ntcip.TIMEBASE_ASC_PATTERN, action), 1 if signal.coordinated else ntcip.FREE_PATTERN)
        self._add(ntcip.UNIT_BACKUP_TIME, options.backup_time_s, _WORD)
        if options.timing_plan:
            self._add(ntcip.ECONOLITE_TIMING_PLAN, options.timing_plan, range(1, 5))
        if not options.v02_only:
            self._add(ntcip.UNIT_USER_DEFINED_BACKUP_TIME, options.user_backup_time_s, range(2**24 + 1))
            codes = {reference: code for code, reference in ntcip.SYNC_POINTS.items()}
            self._add(ntcip.UNIT_COORD_SYNC_POINT, codes[plan.reference], ntcip.SYNC_POINTS)

    def _add_clock(self) -> None:
        self._add(ntcip.CONTROLLER_STANDARD_TIME_ZONE, self._options.utc_offset_s, range(-43_200, 43_201))
        self._add(ntcip.GLOBAL_DAYLIGHT_SAVING, 20 if self._options.daylight_saving else 2, (2, 3, 20))
        us_rule = {
            ntcip.DST_BEGIN_MONTH: (3, range(1, 13)),
            ntcip.DST_BEGIN_OCCURRENCES: (2, range(1, 6)),
            ntcip.DST_BEGIN_DAY_OF_WEEK: (1, range(1, 8)),
            ntcip.DST_BEGIN_SECONDS_TO_TRANSITION: (7200, range(86_400)),
            ntcip.DST_END_MONTH: (11, range(1, 13)),
            ntcip.DST_END_OCCURRENCES: (1, range(1, 6)),
            ntcip.DST_END_DAY_OF_WEEK: (1, range(1, 8)),
            ntcip.DST_END_SECONDS_TO_TRANSITION: (7200, range(86_400)),
            ntcip.DST_SECONDS_TO_ADJUST: (3600, range(21_601)),
        }
        for column, (value, values) in us_rule.items():
            self._add((*column, 1), value, values)

    def _add_controls(self) -> None:
        groups = [(*column, group + 1) for column in PHASE_CONTROLS for group in range(self.phases // 8)]
        groups += [(*column, 1) for column in RING_CONTROLS]
        if not self._options.v02_only:
            groups += [
                (*ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, g + 1)
                for g in range(-(-self.channels // 8))
            ]
            groups += [
                (*ntcip.PEDESTRIAN_DETECTOR_CONTROL_GROUP_ACTUATION, g + 1) for g in range(self.phases // 8)
            ]
        for oid in (*groups, ntcip.SYSTEM_PATTERN_CONTROL):
            self._add(oid, 0, kind="control")
        for preempt in range(1, PREEMPTS + 1):
            self._add((*ntcip.PREEMPT_CONTROL_STATE, preempt), 0, (0, 1), "control")
        self._add(ntcip.SYSTEM_SYNC_CONTROL, 255, kind="control")
        self._add(ntcip.DB_CREATE_TRANSACTION, 1, (1, 2, 3), "control")
        self._add(ntcip.GLOBAL_TIME, 0, range(2**32), "control")


PHASE_CONTROLS = (
    ntcip.PHASE_CONTROL_GROUP_PHASE_OMIT,
    ntcip.PHASE_CONTROL_GROUP_PED_OMIT,
    ntcip.PHASE_CONTROL_GROUP_HOLD,
    ntcip.PHASE_CONTROL_GROUP_FORCE_OFF,
    ntcip.PHASE_CONTROL_GROUP_VEH_CALL,
    ntcip.PHASE_CONTROL_GROUP_PED_CALL,
)
RING_CONTROLS = (
    ntcip.RING_CONTROL_GROUP_FORCE_OFF,
    ntcip.RING_CONTROL_GROUP_MAX2,
    ntcip.RING_CONTROL_GROUP_MAX_INHIBIT,
)


def _ordered(wired: PhaseSequence, data_of: Callable[[int], Value]) -> PhaseSequence:
    rings = []
    for number, ring in enumerate(wired, start=1):
        data = data_of(number)
        order = data if isinstance(data, bytes) else b""
        rings.append(tuple(tuple(sorted(group, key=order.find)) for group in ring))
    return tuple(rings)


def _lead_lag_orders(sequence: PhaseSequence) -> Iterator[PhaseSequence]:
    """Sequence 1 is the file's. As on most controllers, the others swap each pair of phases in turn."""
    pairs = [group for ring in sequence for group in ring if len(group) == 2 and len(sequence) > 1]
    for swaps in range(SEQUENCES):
        swapped = {pair for index, pair in enumerate(pairs) if swaps >> index & 1}
        yield tuple(tuple(group[::-1] if group in swapped else group for group in ring) for ring in sequence)
