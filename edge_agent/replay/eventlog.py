"""The estimator, fed from a high-resolution event log in place of polling."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from corridor.model import Corridor
from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.intervals import intervals
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from protocols.eventlog import DETECTOR_FAULTS, Code, Event

_HOLE_S = 300  # with no event for this long, the log has a hole
_HORIZON_S = 30


class QueueEstimate(NamedTuple):
    """One lane group at the end of a red. Counts are for all its lanes."""

    time_s: float
    lane_group: str
    queue_veh: float
    queue_sd_veh: float
    flow_vph: float
    complete: bool  # False: the log lacks an end of this green or of the one before


class _Change(NamedTuple):
    time_s: float
    on: bool
    kind: str
    number: int
    whole: bool = True


def _changes(events: Sequence[Event]) -> list[_Change]:
    kinds = {
        "green": (Code.GREEN, (Code.YELLOW, Code.GREEN_END)),
        "yellow": (Code.YELLOW, (Code.YELLOW_END, Code.RED_CLEAR)),
        "detector": (Code.DETECTOR_ON, (Code.DETECTOR_OFF,)),
    }
    changes = [
        _Change(each.time_s, each.code != Code.DETECTOR_RESTORED, "fault", each.parameter)
        for each in events
        if each.code == Code.DETECTOR_RESTORED or each.code in DETECTOR_FAULTS
    ]
    for kind, (start, ends) in kinds.items():
        for number, found in intervals(events, start, ends).items():
            for before, each in zip([*found[:1], *found], found, strict=False) if 0 < number < 256 else ():
                changes.append(_Change(each.start_s, True, kind, number, each.whole and before.whole))
                changes.append(_Change(each.end_s, False, kind, number))
    return sorted(changes, key=lambda change: change.time_s)


def estimate_queues(corridor: Corridor, signal_id: int, events: Sequence[Event]) -> Iterator[QueueEstimate]:
    signal, estimator = corridor.signal(signal_id), TrafficEstimator(corridor, signal_id)
    masks = {group.id: phase_mask(group.served_by) for _, group in signal.lane_groups()}
    poller, second = EventPoller((), 0), -math.inf
    for change in _changes(events):
        if change.time_s - second > _HOLE_S:
            second = math.floor(change.time_s)
            poller = EventPoller(channels(signal), second)
        while second + 1 <= change.time_s:
            second += 1
            estimator.on_sample(poller.poll(second))
            estimator.advance(second)
        bit = 1 << change.number - 1 if change.kind in ("green", "yellow") else 0
        if change.kind == "detector":
            poller.actuate(change.time_s, change.number, change.on)
        elif change.kind == "fault":
            (poller.faulted.add if change.on else poller.faulted.discard)(change.number)
        elif change.kind == "yellow":
            poller.yellows = poller.yellows & ~bit | bit * change.on
        else:
            for each in estimator.forecast(second, {}, _HORIZON_S) if change.on else ():
                if masks[each.group] & bit and not masks[each.group] & poller.greens and each.valid:
                    yield QueueEstimate(
                        change.time_s,
                        each.group,
                        each.queue_veh,
                        each.queue_sd_veh,
                        each.flow_vph,
                        change.whole,
                    )
            poller.greens = poller.greens & ~bit | bit * change.on
