"""What the edge reads from its controller all the time, in as few requests as its packets allow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from corridor.model import Signal
from edge_agent.controller.database import Tables
from edge_agent.controller.session import MASK_COLUMNS, Session
from edge_agent.observations import ControllerSample, DetectorCounts
from protocols.ntcip import objects as ntcip
from protocols.transport import Clock, Oid

OCCUPANCY_INTERVAL_S = 10.0  # It carries the controller's fault codes; the estimator needs little else of it.
CLOCK_INTERVAL_S = 5.0

# Nothing here clears a bit when it is read, so a central system loses no alarm to us.
URGENT_OBJECTS = {
    "flash_status": ntcip.UNIT_FLASH_STATUS,
    "command": ntcip.SYSTEM_PATTERN_CONTROL,
    "preempt": ntcip.PREEMPT_STATUS,
    "sequence": ntcip.VOLUME_OCCUPANCY_SEQUENCE,
}
UNIT_OBJECTS = {
    "pattern": ntcip.COORD_PATTERN_STATUS,
    "free_status": ntcip.LOCAL_FREE_STATUS,
    "control_status": ntcip.UNIT_CONTROL_STATUS,
    "action": ntcip.TIMEBASE_ASC_ACTION_STATUS,
}
SLOW_OBJECTS = {  # The first three are compared, so they must share a packet.
    "local_time_s": ntcip.CONTROLLER_LOCAL_TIME,
    "sync_s": ntcip.COORD_SYNC_STATUS,
    "cycle_s": ntcip.COORD_CYCLE_STATUS,
    "set_id": ntcip.GLOBAL_SET_ID_PARAMETER,
    "manual": ntcip.COORD_OPERATIONAL_MODE,
    "timing_plan": ntcip.ECONOLITE_TIMING_PLAN,
}
_PHASE_MASKS = {
    "greens": ntcip.PHASE_STATUS_GROUP_GREENS,
    "yellows": ntcip.PHASE_STATUS_GROUP_YELLOWS,
    "vehicle_calls": ntcip.PHASE_STATUS_GROUP_VEH_CALLS,
    "ped_calls": ntcip.PHASE_STATUS_GROUP_PED_CALLS,
    "walks": ntcip.PHASE_STATUS_GROUP_WALKS,
    "ped_clears": ntcip.PHASE_STATUS_GROUP_PED_CLEARS,
}
_RING_CONTROLS = (
    ntcip.RING_CONTROL_GROUP_FORCE_OFF,
    ntcip.RING_CONTROL_GROUP_MAX2,
    ntcip.RING_CONTROL_GROUP_MAX_INHIBIT,
)


class PhaseCommands(NamedTuple):
    """NTCIP phase control masks, in the order of MASK_COLUMNS."""

    hold: int = 0
    force_off: int = 0
    call: int = 0
    omit: int = 0


def channels(signal: Signal) -> list[int]:
    return sorted(each.channel for _, group in signal.lane_groups() for each in group.detectors)


def phase_groups(signal: Signal) -> list[int]:
    return sorted({(phase.number + 7) // 8 for phase in signal.phases})


def status_objects(signal: Signal) -> dict[Oid, str]:
    """Each with the field of a sample that it is one byte of."""
    objects = {
        (*column, group): name for name, column in _PHASE_MASKS.items() for group in phase_groups(signal)
    }
    groups = sorted({(channel + 7) // 8 for channel in channels(signal)})
    return objects | {
        (*ntcip.VEHICLE_DETECTOR_STATUS_GROUP_ACTIVE, group): "detectors_on" for group in groups
    }


def count_objects(signal: Signal) -> list[Oid]:
    return [
        (*column, each)
        for column in (ntcip.DETECTOR_VOLUME, ntcip.DETECTOR_OCCUPANCY)
        for each in channels(signal)
    ]


def mask_objects(signal: Signal) -> dict[Oid, str]:
    """Each with the field of PhaseCommands that it is one byte of."""
    columns = zip(MASK_COLUMNS, PhaseCommands._fields, strict=True)
    return {(*column, group): name for column, name in columns for group in phase_groups(signal)}


def other_control_objects(signal: Signal) -> list[Oid]:
    """Controls that change the timing, and that we never write."""
    omits = ((*ntcip.PHASE_CONTROL_GROUP_PED_OMIT, group) for group in phase_groups(signal))
    return [*omits, *((*column, 1) for column in _RING_CONTROLS)]


def volume_period_s(tables: Tables) -> int:
    """0 if there are no counts, or none that come at a steady rate (NTCIP 1202, 5.3.5.2)."""
    period_s = tables.number(ntcip.VOLUME_OCCUPANCY_PERIOD) or tables.number(ntcip.VOLUME_OCCUPANCY_PERIOD_V3)
    return 0 if period_s == ntcip.PERIOD_OF_ONE_CYCLE else period_s


@dataclass
class UnitState:
    """The latest values. One that the controller lacks keeps the value that means "nothing wrong"."""

    greens: int = 0
    yellows: int = 0
    vehicle_calls: int = 0
    ped_calls: int = 0
    walks: int = 0
    ped_clears: int = 0
    detectors_on: int = 0
    pattern: int = 0
    free_status: int = ntcip.FreeStatus.NOT_FREE
    control_status: int = 0
    flash_status: int = ntcip.NOT_FLASH
    command: int = 0
    preempt: int = 0
    action: int = 0  # of the agency's schedule, which goes on under any command
    scheduled: int = 0  # the pattern that this action calls
    hold: int = 0
    force_off: int = 0
    call: int = 0
    omit: int = 0
    other_controls: int = 0
    sequence: int = -1
    local_time_s: int = 0
    sync_s: int = -1
    cycle_s: int = -1
    set_id: int = -1
    manual: int = 0
    timing_plan: int = 1
    clock_read_s: tuple[float, float] | None = None  # asked and answered, if this poll read the slow objects

    @property
    def masks(self) -> PhaseCommands:
        return PhaseCommands(self.hold, self.force_off, self.call, self.omit)


_Item = tuple[Oid, str, int]  # an object, its field of UnitState, and its place there in bits


class _Request:
    """Objects that are read together: some for the unit's state, then perhaps the counts."""

    def __init__(self, items: Iterable[_Item], counts: Iterable[Oid] = ()) -> None:
        ordered = sorted(items, key=lambda item: item[2] > 0)
        self.oids = (*(oid for oid, _, _ in ordered), *counts)
        self.size = len(ordered)
        self._names = [name for _, name, shift in ordered if not shift]
        self._upper = [(at, name, shift) for at, (_, name, shift) in enumerate(ordered) if shift]
        self._cleared = {name: 0 for _, name, _ in self._upper if name not in self._names}

    def store(self, values: list[int], unit: UnitState) -> None:
        fields = unit.__dict__
        fields.update(zip(self._names, values, strict=False), **self._cleared)
        for at, name, shift in self._upper:
            fields[name] |= values[at] << shift


class Poller:
    """Where it can, a poll is one request. With small packets the phases come first, and the rest in turn."""

    def __init__(self, session: Session, signal: Signal, unit: UnitState, clock: Clock) -> None:
        self.counted_s: float | None = None  # when the last counts came
        self._session, self._signal, self._unit, self._clock = session, signal, unit, clock
        self._occupancy_s = self._polled_s = 0.0
        self._counted = -1
        self._faulted: frozenset[int] = frozenset()

    def configure(self, tables: Tables) -> None:
        """Take up which objects the controller has. Call it before the first poll, and after each upload."""
        self._tables, self._period_s = tables, volume_period_s(tables)
        self._channels = [each for each in channels(self._signal) if (*ntcip.DETECTOR_VOLUME, each) in tables]
        self._occupied = [each for each in self._channels if (*ntcip.DETECTOR_OCCUPANCY, each) in tables]
        self._volumes = tuple((*ntcip.DETECTOR_VOLUME, each) for each in self._channels)
        self._counts = (*self._volumes, *((*ntcip.DETECTOR_OCCUPANCY, each) for each in self._occupied))
        self._counting = bool(self._period_s and self._channels) and ntcip.VOLUME_OCCUPANCY_SEQUENCE in tables
        self._slow_s = 0.0
        self._action = tables.number(ntcip.TIMEBASE_ASC_ACTION_STATUS)
        self._arrange()

    def _arrange(self) -> None:
        signal, tables, self._batch = self._signal, self._tables, self._session.batch

        def scalars(objects: Mapping[str, Oid]) -> list[_Item]:
            return [(oid, name, 0) for name, oid in objects.items() if oid in tables]

        def groups(objects: dict[Oid, str]) -> list[_Item]:
            return [(oid, name, 8 * (oid[-1] - 1)) for oid, name in objects.items() if oid in tables]

        def packed(oids: Iterable[Oid], name: str) -> list[_Item]:
            return [(oid, name, 8 * at) for at, oid in enumerate(filter(tables.__contains__, oids))]

        # Before v03 there is only a state for each preempt.
        preempts = packed(((*ntcip.PREEMPT_STATE, number) for number in range(1, 33)), "preempt")
        self._no_preempt = sum(ntcip.PREEMPT_NOT_ACTIVE << shift for _, _, shift in preempts)
        urgent = [*groups(status_objects(signal)), *preempts, *scalars(URGENT_OBJECTS)]
        unit = scalars(UNIT_OBJECTS | {"scheduled": (*ntcip.TIMEBASE_ASC_PATTERN, self._action)})
        masks = groups(mask_objects(signal))
        slow = [*scalars(SLOW_OBJECTS), *packed(other_control_objects(signal), "other_controls")]
        usual = [*urgent, *unit, *masks]
        self._whole = {
            (with_slow, level): request
            for with_slow in (False, True)
            for level, counts in enumerate(((), self._volumes, self._counts))
            if len((request := _Request([*usual, *slow * with_slow], counts)).oids) <= self._batch
        }
        self._usual, self._slow = _Request(usual), _Request(slow)
        self._turns = cycle([_Request([*urgent, *masks]), _Request([*urgent, *unit])])
        self._all_read = False

    async def poll(self) -> ControllerSample:
        """Raises LinkError."""
        unit, asked_s = self._unit, self._clock()
        if self._batch != self._session.batch:
            self._arrange()
        slow = not 0 <= asked_s - self._slow_s < CLOCK_INTERVAL_S
        level = self._count_level(asked_s)
        request = self._whole.get((slow, level))
        whole = request is not None
        if request is None:
            request = self._whole.get((False, level))
        if request is None:
            level = 0
            request = next(self._turns) if self._all_read and not self._whole else self._usual
        values = await self._session.numbers(request.oids)
        answered_s = self._clock()
        self._store(request, values)
        time_s, counts = (asked_s + answered_s) / 2, None
        if self._counting and unit.sequence != self._counted:
            if level and len(request.oids) <= self._session.batch:
                counts = self._take_counts(values[request.size :], time_s)
            else:
                counts = await self._sweep(time_s)
        unit.clock_read_s = None
        if slow and not whole:
            asked_s = self._clock()
            self._slow.store(await self._session.numbers(self._slow.oids), unit)
            answered_s = self._clock()
        if slow:
            unit.clock_read_s, self._slow_s = (asked_s, answered_s), asked_s
        if counts:
            self._counted, self.counted_s = unit.sequence, time_s
        self._polled_s = time_s
        return ControllerSample(
            time_s,
            unit.greens,
            unit.yellows,
            unit.vehicle_calls,
            unit.ped_calls,
            unit.walks,
            unit.ped_clears,
            unit.detectors_on,
            counts,
        )

    def _store(self, request: _Request, values: list[int]) -> None:
        unit = self._unit
        request.store(values, unit)
        self._all_read = True
        if self._no_preempt:
            unit.preempt = unit.preempt != self._no_preempt
        if unit.action != self._action:
            self._action, unit.scheduled = (
                unit.action,
                self._tables.cell(ntcip.TIMEBASE_ASC_PATTERN, unit.action),
            )
            self._arrange()

    def _count_level(self, now_s: float) -> int:
        """0 unless a period may have closed; then 1 for the volumes, or 2 for the occupancies as well."""
        if not self._counting:
            return 0
        if 0 <= now_s - (self.counted_s or 0.0) < self._period_s - 1.5 * (now_s - self._polled_s):
            return 0
        return 1 if 0 <= now_s - self._occupancy_s < OCCUPANCY_INTERVAL_S else 2

    async def _sweep(self, time_s: float) -> DetectorCounts | None:
        """The sequence number comes last, to show that no period closed in the middle."""
        unit, session = self._unit, self._session
        occupancy = not 0 <= time_s - self._occupancy_s < OCCUPANCY_INTERVAL_S
        together = occupancy and len(self._counts) < session.batch
        oids = (*(self._counts if together else self._volumes), ntcip.VOLUME_OCCUPANCY_SEQUENCE)
        *values, sequence = await session.numbers(oids)
        if len(oids) > session.batch and sequence != unit.sequence:
            return None
        unit.sequence = sequence
        if occupancy and not together:  # These may be of the next period, which is near enough.
            values += await session.numbers(self._counts[len(self._volumes) :])
        return self._take_counts(values, time_s)

    def _take_counts(self, values: list[int], time_s: float) -> DetectorCounts:
        volumes, shares = dict(zip(self._channels, values, strict=False)), {}
        if len(values) == len(self._counts):
            occupied = dict(zip(self._occupied, values[len(volumes) :], strict=True))
            self._occupancy_s = time_s
            self._faulted = frozenset(each for each, value in occupied.items() if value > ntcip.MAX_OCCUPANCY)
            shares = {each: min(value / ntcip.MAX_OCCUPANCY, 1.0) for each, value in occupied.items()}
        faulted = self._faulted
        if ntcip.VOLUME_OVERFLOW in values:
            faulted |= {each for each, volume in volumes.items() if volume == ntcip.VOLUME_OVERFLOW}
        end_s = time_s - min(max(time_s - self._polled_s, 0.0), self._period_s) / 2
        return DetectorCounts(self._period_s, end_s, volumes, shares, faulted)
