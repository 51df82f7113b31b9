"""What the edge reads from its controller all the time."""

from collections.abc import Container
from dataclasses import dataclass

from corridor.model import Signal
from edge_agent.controller.session import MASK_COLUMNS, Session
from edge_agent.observations import ControllerSample, DetectorCounts
from protocols.ntcip import objects as ntcip
from protocols.transport import Clock, Oid

OCCUPANCY_INTERVAL_S = 10.0  # It carries the controller's fault codes; the estimator needs little else of it.
CLOCK_INTERVAL_S = 5.0

# Nothing here clears a bit when it is read, so a central system loses no alarm to us.
UNIT_OBJECTS = {
    "pattern": ntcip.COORD_PATTERN_STATUS,
    "free_status": ntcip.LOCAL_FREE_STATUS,
    "control_status": ntcip.UNIT_CONTROL_STATUS,
    "flash_status": ntcip.UNIT_FLASH_STATUS,
    "command": ntcip.SYSTEM_PATTERN_CONTROL,
    "preempt": ntcip.PREEMPT_STATUS,
    "sequence": ntcip.VOLUME_OCCUPANCY_SEQUENCE,
}
SLOW_OBJECTS = {
    "local_time_s": ntcip.CONTROLLER_LOCAL_TIME,
    "sync_s": ntcip.COORD_SYNC_STATUS,
    "cycle_s": ntcip.COORD_CYCLE_STATUS,
    "set_id": ntcip.GLOBAL_SET_ID_PARAMETER,
    "manual": ntcip.COORD_OPERATIONAL_MODE,
}
_PHASE_MASKS = {
    "greens": ntcip.PHASE_STATUS_GROUP_GREENS,
    "yellows": ntcip.PHASE_STATUS_GROUP_YELLOWS,
    "vehicle_calls": ntcip.PHASE_STATUS_GROUP_VEH_CALLS,
    "ped_calls": ntcip.PHASE_STATUS_GROUP_PED_CALLS,
    "walks": ntcip.PHASE_STATUS_GROUP_WALKS,
    "ped_clears": ntcip.PHASE_STATUS_GROUP_PED_CLEARS,
}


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


def mask_objects(signal: Signal) -> list[Oid]:
    return [(*column, group) for column in MASK_COLUMNS for group in phase_groups(signal)]


@dataclass(slots=True)
class UnitState:
    """The latest values. One that the controller lacks keeps the value that means "nothing wrong"."""

    pattern: int = 0
    free_status: int = ntcip.FreeStatus.NOT_FREE
    control_status: int = 0
    flash_status: int = ntcip.NOT_FLASH
    command: int = 0
    preempt: int = 0
    sequence: int = -1
    local_time_s: int = 0
    sync_s: int = -1
    cycle_s: int = -1
    set_id: int = -1
    manual: int = 0
    clock_read_s: tuple[float, float] | None = None  # asked and answered, if this poll read the slow objects


class Poller:
    def __init__(
        self, session: Session, signal: Signal, present: Container[Oid], period_s: int, clock: Clock
    ) -> None:
        self.unit = UnitState()
        self._session, self._clock, self._period_s = session, clock, period_s
        masks = {oid: name for oid, name in status_objects(signal).items() if oid in present}
        self._masks = [(name, 8 * (oid[-1] - 1)) for oid, name in masks.items()]
        fast, slow = (
            {n: oid for n, oid in each.items() if oid in present} for each in (UNIT_OBJECTS, SLOW_OBJECTS)
        )
        # Before v03 there is only a state for each preempt.
        preempts = [oid for number in range(1, 33) if (oid := (*ntcip.PREEMPT_STATE, number)) in present]
        self._preempts = len(preempts)
        self._names = [*fast, *slow]
        self._fast = [*masks, *preempts, *fast.values()]
        self._slow = [*self._fast, *slow.values()]
        self._channels = [each for each in channels(signal) if (*ntcip.DETECTOR_VOLUME, each) in present]
        self._occupied = [each for each in self._channels if (*ntcip.DETECTOR_OCCUPANCY, each) in present]
        self._volumes = [
            ntcip.VOLUME_OCCUPANCY_SEQUENCE,
            *((*ntcip.DETECTOR_VOLUME, each) for each in self._channels),
        ]
        self._counts = [*self._volumes, *((*ntcip.DETECTOR_OCCUPANCY, each) for each in self._occupied)]
        self._slow_s = self._occupancy_s = self._polled_s = 0.0
        self._counted = -1
        self._faulted: frozenset[int] = frozenset()

    async def poll(self) -> ControllerSample:
        """Raises LinkError."""
        unit, asked_s = self.unit, self._clock()
        slow = not 0 <= asked_s - self._slow_s < CLOCK_INTERVAL_S
        values = await self._session.numbers(self._slow if slow else self._fast)
        answered_s = self._clock()
        masks = dict.fromkeys(_PHASE_MASKS, 0) | {"detectors_on": 0}
        for (name, shift), value in zip(self._masks, values, strict=False):
            masks[name] |= (value & 0xFF) << shift
        states = values[len(self._masks) : len(self._masks) + self._preempts]
        for name, value in zip(self._names, values[len(self._masks) + self._preempts :], strict=False):
            setattr(unit, name, value)
        if states:
            unit.preempt = any(state != ntcip.PREEMPT_NOT_ACTIVE for state in states)
        unit.clock_read_s = (asked_s, answered_s) if slow else None
        self._slow_s = asked_s if slow else self._slow_s
        time_s = (asked_s + answered_s) / 2
        counts = None
        if self._period_s and self._channels and unit.sequence != self._counted:
            counts = await self._read_counts(time_s)
        self._polled_s = time_s
        return ControllerSample(time_s, counts=counts, **masks)

    async def _read_counts(self, time_s: float) -> DetectorCounts | None:
        occupancy = not 0 <= time_s - self._occupancy_s < OCCUPANCY_INTERVAL_S
        oids = self._counts if occupancy else self._volumes
        sequence, *values = await self._session.numbers(oids)
        if len(oids) > self._session.batch and await self._session.numbers(oids[:1]) != [sequence]:
            return None  # A period closed in the middle of the sweep.
        self._counted = sequence
        volumes = dict(zip(self._channels, values, strict=False))
        occupied = dict(zip(self._occupied, values[len(volumes) :], strict=False))
        if occupancy:
            self._occupancy_s = time_s
            self._faulted = frozenset(each for each, value in occupied.items() if value > ntcip.MAX_OCCUPANCY)
        faulted = self._faulted
        if ntcip.VOLUME_OVERFLOW in values:
            faulted |= {each for each, volume in volumes.items() if volume == ntcip.VOLUME_OVERFLOW}
        shares = {each: min(value / ntcip.MAX_OCCUPANCY, 1.0) for each, value in occupied.items()}
        end_s = time_s - min(max(time_s - self._polled_s, 0.0), self._period_s) / 2
        return DetectorCounts(self._period_s, end_s, volumes, shares, faulted)
