"""The objects that a manager can only read, each as a function that gives its present value."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata
from itertools import product

from corridor.plan import phase_mask
from protocols.eventlog import Code
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import FreeStatus, Transaction
from protocols.transport import Oid, Value
from sim.emulator.database import ACTIONS, PATTERNS, PREEMPTS, SEQUENCES, SPLITS, USER_BACKUP_ROWS
from sim.emulator.detectors import TICKS_PER_S
from sim.emulator.rings import State
from sim.emulator.unit import Unit

Reader = Callable[[], Value]
COUNTERS = (ntcip.GLOBAL_TIME, ntcip.CONTROLLER_LOCAL_TIME)  # on the wire these are not INTEGER

_ENTRY, _DWELL = 4, 6  # preemptState
_AUTOMATIC_FLASH, _LOCAL_FLASH = 3, 4
_SOFTWARE = 3
_OF_USED_PHASES = {  # With up to eight phases, these masks are one byte as they are.
    ntcip.PHASE_STATUS_GROUP_GREENS,
    ntcip.PHASE_STATUS_GROUP_YELLOWS,
    ntcip.PHASE_STATUS_GROUP_WALKS,
    ntcip.PHASE_STATUS_GROUP_PED_CLEARS,
    ntcip.PHASE_STATUS_GROUP_VEH_CALLS,
    ntcip.PHASE_STATUS_GROUP_PED_CALLS,
}
_NULL_OID = (0, 0)
_REASON_BITS = {Code.GAP_OUT: 8, Code.MAX_OUT: 16, Code.FORCE_OFF: 32}
_BAD_PLANS = (FreeStatus.BAD_PLAN, FreeStatus.BAD_CYCLE_TIME, FreeStatus.SPLIT_OVERRUN)


@cache
def _version() -> bytes:
    return metadata.version("tscs").encode()


def constants(unit: Unit) -> dict[Oid, Value]:
    database = unit.database
    phase_groups, channel_groups = database.phases // 8, -(-database.channels // 8)
    values: dict[Oid, Value] = {
        ntcip.MAX_PHASES: database.phases,
        ntcip.MAX_PHASE_GROUPS: phase_groups,
        ntcip.MAX_VEHICLE_DETECTORS: database.channels,
        ntcip.MAX_VEHICLE_DETECTOR_STATUS_GROUPS: channel_groups,
        ntcip.MAX_PATTERNS: PATTERNS,
        ntcip.PATTERN_TABLE_TYPE: ntcip.INDEPENDENT_PATTERNS,
        ntcip.MAX_SPLITS: SPLITS,
        ntcip.MAX_TIMEBASE_ASC_ACTIONS: ACTIONS,
        ntcip.MAX_PREEMPTS: PREEMPTS,
        ntcip.MAX_RINGS: database.rings,
        ntcip.MAX_SEQUENCES: SEQUENCES,
        ntcip.MAX_DAYLIGHT_SAVING_ENTRIES: 1,
        ntcip.SNMP_MAX_PACKET_SIZE: unit.options.max_packet_bytes,
        ntcip.GLOBAL_MAX_MODULES: 1,
        (*ntcip.MODULE_DEVICE_NODE, 1): ntcip.ASC,
        (*ntcip.MODULE_MAKE, 1): b"tscs" if unit.options.timing_plan is None else b"tscs, as Econolite",
        (*ntcip.MODULE_MODEL, 1): b"controller emulator",
        (*ntcip.MODULE_VERSION, 1): _version(),
        (*ntcip.MODULE_TYPE, 1): _SOFTWARE,
    }
    if not unit.options.v02_only:
        values[ntcip.MAX_USER_DEFINED_BACKUP_TIME_CONTENT] = USER_BACKUP_ROWS
        listed = dict(enumerate(database.user_backup_objects, start=1))
        for row in range(1, USER_BACKUP_ROWS + 1):
            values[*ntcip.UNIT_USER_DEFINED_BACKUP_TIME_CONTENT_OID, row] = listed.get(row, _NULL_OID)
    counts = {
        ntcip.PHASE_NUMBER: database.phases,
        ntcip.PHASE_STATUS_GROUP_NUMBER: phase_groups,
        ntcip.PHASE_CONTROL_GROUP_NUMBER: phase_groups,
        ntcip.VEHICLE_DETECTOR_NUMBER: database.channels,
        ntcip.VEHICLE_DETECTOR_STATUS_GROUP_NUMBER: channel_groups,
        ntcip.PATTERN_NUMBER: PATTERNS,
        ntcip.MODULE_NUMBER: 1,
    }
    values.update({(*column, row): row for column, count in counts.items() for row in range(1, count + 1)})
    values.update({(*ntcip.PATTERN_SPLIT_NUMBER, row): table for row, table in database.split_tables.items()})
    for first, second, rows, columns in (
        (ntcip.SPLIT_NUMBER, ntcip.SPLIT_PHASE, SPLITS, database.phases),
        (ntcip.SEQUENCE_NUMBER, ntcip.SEQUENCE_RING_NUMBER, SEQUENCES, database.rings),
    ):
        for row, column in product(range(1, rows + 1), range(1, columns + 1)):
            values[*first, row, column], values[*second, row, column] = row, column
    return values


def readers(unit: Unit) -> dict[Oid, Reader]:
    database, rack = unit.database, unit.rack
    found: dict[Oid, Reader] = {
        ntcip.VOLUME_OCCUPANCY_SEQUENCE: partial(getattr, rack, "sequence"),
        ntcip.TIMEBASE_ASC_ACTION_STATUS: partial(getattr, unit, "action"),
        ntcip.ACTIVE_VOLUME_OCCUPANCY_DETECTORS: lambda: len(unit.counting),
        ntcip.UNIT_CONTROL_STATUS: unit.control_status,
        ntcip.UNIT_FLASH_STATUS: partial(_flash_status, unit),
        ntcip.UNIT_ALARM_STATUS1: lambda: 1 << 7 if unit.running.plan else _bad_plan(unit) << 6,
        ntcip.UNIT_ALARM_STATUS2: partial(_alarms2, unit),
        ntcip.SHORT_ALARM_STATUS: partial(_short_alarms, unit),
        ntcip.COORD_PATTERN_STATUS: unit.pattern_status,
        ntcip.LOCAL_FREE_STATUS: unit.free_status,
        ntcip.COORD_CYCLE_STATUS: lambda: (
            int(-t.position(unit.now) % t.cycle / TICKS_PER_S) if (t := unit.rings.timer) else 0
        ),
        ntcip.COORD_SYNC_STATUS: lambda: (
            unit.system_position() % t.cycle // TICKS_PER_S if (t := unit.rings.timer) else 0
        ),
        ntcip.GLOBAL_SET_ID_PARAMETER: database.set_id,
        ntcip.DB_CREATE_TRANSACTION: lambda: database.state,
        ntcip.DB_VERIFY_STATUS: lambda: (
            1 if database.state is not Transaction.DONE else 2 if database.verify_error else 3
        ),
        ntcip.DB_VERIFY_ERROR: lambda: database.verify_error.encode(),
        ntcip.GLOBAL_TIME: lambda: int(unit.clock.utc_s(unit.now / TICKS_PER_S)) % 2**32,
        ntcip.CONTROLLER_LOCAL_TIME: lambda: int(unit.clock.local_s(unit.now / TICKS_PER_S)) % 2**32,
    }
    if not unit.options.v02_only:
        found[ntcip.PREEMPT_STATUS] = partial(getattr, unit, "preempt")
    found.update(_group_readers(unit))
    found.update(
        {(*ntcip.PREEMPT_STATE, n): partial(_preempt_state, unit, n) for n in range(1, PREEMPTS + 1)}
    )
    found.update({(*ntcip.RING_STATUS, n + 1): partial(_ring_status, unit, n) for n in range(database.rings)})
    for channel in range(1, database.channels + 1):
        found[*ntcip.VEHICLE_DETECTOR_ALARMS, channel] = partial(rack.alarm, channel)
    for channel in unit.counting:
        found[*ntcip.DETECTOR_VOLUME, channel] = partial(rack.volumes.get, channel, 0)  # type: ignore[assignment]
        found[*ntcip.DETECTOR_OCCUPANCY, channel] = partial(rack.occupancy, channel)
    return found


def _group_readers(unit: Unit) -> Iterator[tuple[Oid, Reader]]:
    rings, rack, database = unit.rings, unit.rack, unit.database
    used = phase_mask(unit.signal.phase_table())
    phase_masks: dict[Oid, Callable[[], int]] = {
        ntcip.PHASE_STATUS_GROUP_REDS: lambda: used & ~(rings.shown.green | rings.shown.yellow),
        ntcip.PHASE_STATUS_GROUP_YELLOWS: lambda: rings.shown.yellow,
        ntcip.PHASE_STATUS_GROUP_GREENS: lambda: rings.shown.green,
        ntcip.PHASE_STATUS_GROUP_DONT_WALKS: lambda: used & ~(rings.shown.walk | rings.shown.ped_clear),
        ntcip.PHASE_STATUS_GROUP_PED_CLEARS: lambda: rings.shown.ped_clear,
        ntcip.PHASE_STATUS_GROUP_WALKS: lambda: rings.shown.walk,
        ntcip.PHASE_STATUS_GROUP_VEH_CALLS: lambda: rings.vehicle_calls,
        ntcip.PHASE_STATUS_GROUP_PED_CALLS: lambda: rings.ped_calls,
        ntcip.PHASE_STATUS_GROUP_PHASE_ONS: lambda: sum(ring.bit for ring in rings.rings),
        ntcip.PHASE_STATUS_GROUP_PHASE_NEXTS: lambda: rings.shown.next_phases,
        ntcip.PHASE_CONTROL_GROUP_FORCE_OFF: lambda: rings.inputs.force_off,
    }
    channel_masks: dict[Oid, Callable[[], int]] = {
        ntcip.VEHICLE_DETECTOR_STATUS_GROUP_ACTIVE: lambda: rack.on,
        ntcip.VEHICLE_DETECTOR_STATUS_GROUP_ALARMS: partial(_alarmed, unit),
    }
    for masks, members in ((phase_masks, database.phases), (channel_masks, database.channels)):
        for (column, mask), shift in product(masks.items(), range(0, members, 8)):
            whole = not shift and used < 256 and column in _OF_USED_PHASES
            yield (*column, shift // 8 + 1), mask if whole else partial(_byte, mask, shift)


def _byte(mask: Callable[[], int], shift: int) -> int:
    return mask() >> shift & 0xFF


def _alarmed(unit: Unit) -> int:
    return phase_mask(filter(unit.rack.alarm, range(1, unit.database.channels + 1)))


def _bad_plan(unit: Unit) -> bool:
    return unit.wanted.status in _BAD_PLANS


def _flash_status(unit: Unit) -> int:
    if not unit.rings.shown.flash:
        return ntcip.NOT_FLASH
    return _AUTOMATIC_FLASH if unit.wanted.number == ntcip.FLASH_PATTERN else _LOCAL_FLASH


def _alarms2(unit: Unit) -> int:
    """Reading clears the power restart bit."""
    restarted, unit.restarted = unit.restarted, False
    timer = unit.rings.timer
    return restarted | ntcip.TRANSITION_BIT * (timer is not None and abs(timer.error) > 2)


def _short_alarms(unit: Unit) -> int:
    """Reading clears the local zero bit."""
    passed_zero, unit.passed_zero = unit.passed_zero, False
    bits = (
        bool(unit.preempt),
        _flash_status(unit) == _LOCAL_FLASH,
        passed_zero,
        _bad_plan(unit),
        False,
        bool(_alarmed(unit)),
    )
    return sum(bit << place for place, bit in enumerate(bits))


def _preempt_state(unit: Unit, number: int) -> int:
    if unit.preempt != number:
        return ntcip.PREEMPT_NOT_ACTIVE
    return _DWELL if unit.rings.shown.green & unit.rings.inputs.preempt else _ENTRY


def _ring_status(unit: Unit, index: int) -> int:
    if index >= len(unit.rings.rings):
        return State.RED_REST
    ring = unit.rings.rings[index]
    if ring.state is not State.GREEN:
        return ring.state | _REASON_BITS[ring.reason] * (ring.state is not State.RED_REST)
    if unit.now < ring.since + ring.timing.min_green:
        return 0
    return 1 if ring.max_from <= unit.now else 3
