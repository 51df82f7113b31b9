"""Finding detectors that are stuck, dead or chattering, and noticing when they work again.

Leaving a good detector out for a while costs little, and a false alarm costs a visit. So a detector is left
out on suspicion, and reported only on more evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.detectors import MAX_LANE_FLOW_PER_S, PRESENCE_LENGTH_M, Channel
from edge_agent.sensing.queue import GroupQueue

DEAD, STUCK, CHATTERING = "dead", "stuck on", "chattering"
ABSENT, REPORTED = "absent", "reported by the controller"

# Vehicles that a silent detector's lane should have carried, by what the other sources saw.
_OVERDUE_VEH, _SUSPECT_VEH, _DEAD_VEH = 3.0, 8.0, 18.0
_HISTORY_WEIGHT = 0.7  # of the flow estimate, as one of those sources
_PLATOON_GAP_S = 120.0  # A signal upstream explains this much silence, unless a vehicle was seen to pass.
_DEAD_REGARDLESS_S = 6 * 3600.0
_LANE_PRIOR_VEH = 10.0
_LANE_MEMORY_VEH = 300.0
_LEVEL_MEMORY_S = 300.0
_LONGEST_RED_S = 150.0

_STUCK_S, _STUCK_REGARDLESS_S = 240.0, 900.0
_CLOSE_PACKED_S = 12.0  # of each green; after that, through traffic is fast enough to leave gaps
_GAPLESS_S = 40.0
_SPARE_CAPACITY, _SPARE_VEH = 1.5, 12.0  # Green for so much more than the demand would clear any lane.
_PERMITTED_SHARE = 0.3

_BUSY_PER_S = 0.72  # 2,600 veh/h: one platoon may reach it in a lane, but no traffic keeps it up
_BUSY_S = 60.0
_RED_PER_S, _RIGHT_ON_RED_PER_S = 0.12, 0.35  # that can pass a detector in red
_SURPLUS_VEH = 6.0
_HEALED_S = 120.0
_HEALED_VEH = 3


@dataclass(slots=True)
class _Record:
    """One channel's conduct."""

    channel: Channel
    queue: GroupQueue
    at_line: bool
    red_per_s: float
    storage_veh: float  # between it and the stop line
    pulses: int = 0
    edges: int = 0
    merged_veh: float = 0.0
    green_s: float = 0.0
    greens: int = 0
    own_veh: float = 0.0  # with the next, its usual share of what the approach carries
    due_veh: float = 0.0
    missed_veh: float = 0.0  # since it last stirred
    witnessed_veh: float = 0.0  # those of them that another source saw
    on_green_s: float = 0.0  # since it last turned on
    on_greens: int = 0
    busy_s: float = 0.0
    surplus_veh: float = 0.0  # counted beyond what can have left
    good_since_s: float = 0.0
    good_veh: int = 0


class DetectorWatch:
    """Sets `overdue`, `suspect` and `fault` on each channel of one signal."""

    def __init__(self, models: Sequence[ApproachModel]) -> None:
        self._approaches = [(model, _records(model)) for model in models]
        self._level = 1.0  # the whole signal's traffic, over the estimate: night is not a fault
        self._heard_veh = self._expected_veh = 0.0

    def review(self, now_s: float, elapsed_s: float, period_s: float, connected: Sequence[int]) -> bool:
        """`connected` vehicles have crossed each stop line since the last review. Says if a verdict changed."""
        changed, heard_veh, expected_veh = False, 0.0, 0.0
        for (model, records), crossed in zip(self._approaches, connected, strict=True):
            hits, rows = [], [0.0, 0.0]
            for record in records:
                channel = record.channel
                count = max(channel.pulses - record.pulses, channel.edges - record.edges)
                record.pulses, record.edges = channel.pulses, channel.edges
                # A long zone gives one pulse for a whole queue. One that never ends may be stuck.
                merged_veh, record.merged_veh = channel.merged_veh - record.merged_veh, channel.merged_veh
                own_veh = count + merged_veh * (now_s - channel.since_s < _LONGEST_RED_S)
                hits.append((count, own_veh))
                _note_greens(record, count, now_s, elapsed_s, period_s)
                # A detector that has just begun to chatter must not make its neighbours seem dead.
                if own_veh and channel.working and not record.busy_s:
                    rows[record.at_line] += own_veh
            # How many used the approach at least, by the source that saw most.
            passed_veh = max(*rows, crossed / max(model.connected_share, 0.25))
            usual_veh = model.flow_per_s * elapsed_s
            heard_veh += passed_veh
            expected_veh += usual_veh * bool(records)
            usual_veh *= _HISTORY_WEIGHT * self._level
            for record, (count, own_veh) in zip(records, hits, strict=True):
                channel = record.channel
                _note_silence(record, own_veh, passed_veh, usual_veh)
                working = channel.working
                if count and working and not (record.busy_s or record.surplus_veh or channel.reported_fault):
                    channel.overdue = False
                else:
                    _judge(record, count, now_s)
                    changed = changed or working != channel.working
        kept = 1 - elapsed_s / _LEVEL_MEMORY_S
        self._heard_veh = self._heard_veh * kept + heard_veh
        self._expected_veh = self._expected_veh * kept + expected_veh
        if heard_veh and self._expected_veh:  # With nothing at all, the whole rack may have failed.
            self._level = min(self._heard_veh / self._expected_veh, 1.0)
        return changed


def _records(model: ApproachModel) -> list[_Record]:
    records = []
    for queue in model.groups:
        for detector in queue.group.detectors:
            channel = model.bank.channels[detector.channel]
            at_line = channel in queue.line.installed
            feeds = [queue] if at_line else model.groups
            turns_on_red = any(
                each.right_on_red or not each.phases + each.permitted_phases
                for fed in feeds
                for each in fed.group.movements
            )
            storage_veh = (detector.setback_m + detector.length_m) / model.spacing_m + 1
            storage_veh += sum(each.group.bay_lanes * each.group.bay_length_m for each in feeds) * (
                0.0 if at_line else 1 / model.spacing_m
            )
            red_per_s = _RIGHT_ON_RED_PER_S if turns_on_red else _RED_PER_S
            records.append(_Record(channel, queue, at_line, red_per_s, storage_veh))
    return records


def _note_silence(record: _Record, own_veh: float, passed_veh: float, usual_veh: float) -> None:
    """`passed_veh` were seen on the approach since the last review, and `usual_veh` were expected."""
    channel, queue = record.channel, record.queue
    lane_share = queue.share / queue.lanes
    if own_veh or channel.on:
        if channel.working:
            kept = 1 - own_veh / _LANE_MEMORY_VEH if own_veh < _LANE_MEMORY_VEH else 0.0
            record.own_veh = record.own_veh * kept + own_veh
            record.due_veh = record.due_veh * kept + record.witnessed_veh + passed_veh * lane_share
        record.missed_veh = record.witnessed_veh = 0.0
    else:
        record.witnessed_veh += passed_veh * lane_share
        record.missed_veh += usual_veh * lane_share


def _note_greens(record: _Record, count: int, now_s: float, elapsed_s: float, period_s: float) -> None:
    """Set what the detector did against the green that its lane has had since the last review."""
    channel, queue = record.channel, record.queue
    before_s, record.green_s = record.green_s, queue.green_s(now_s)
    green_s = record.green_s - before_s if record.green_s > before_s else 0.0
    greens, record.greens = queue.greens_ended - record.greens, queue.greens_ended
    if channel.on and not count and queue.overflowed_s < now_s - elapsed_s:
        record.on_green_s += green_s
        record.on_greens += greens
    else:
        record.on_green_s, record.on_greens = 0.0, 0
    if count > _RED_PER_S * elapsed_s or record.busy_s or record.surplus_veh:
        # A slow table brings a whole period's vehicles at once.
        late_s = period_s if period_s > 1.5 and channel.by_table else 0.0
        per_s = count / (elapsed_s + late_s)
        record.busy_s = record.busy_s + elapsed_s if per_s >= _BUSY_PER_S else 0.0
        if per_s > MAX_LANE_FLOW_PER_S:
            record.busy_s = _BUSY_S
        open_s = green_s + 5 * greens + late_s * bool(count)
        room_veh = open_s * MAX_LANE_FLOW_PER_S + max(elapsed_s - open_s, 0.0) * record.red_per_s
        most_veh = record.storage_veh + 3 * _SURPLUS_VEH
        record.surplus_veh = min(max(record.surplus_veh + count - room_veh, 0.0), most_veh)


def _symptom(record: _Record, now_s: float) -> tuple[str, bool]:
    """What seems wrong, and whether that is certain enough to report."""
    channel = record.channel
    if channel.reported_fault:
        return REPORTED, True
    surplus_veh = record.surplus_veh - record.storage_veh
    if record.busy_s or surplus_veh > _SURPLUS_VEH:
        certain = record.busy_s >= _BUSY_S or surplus_veh > 2 * _SURPLUS_VEH
        return CHATTERING, certain
    quiet_s = now_s - channel.since_s
    if channel.on:
        if quiet_s > _GAPLESS_S and _had_green_enough(record, quiet_s):
            return STUCK, quiet_s >= _STUCK_S
        return (STUCK if min(quiet_s, now_s - record.queue.overflowed_s) >= _STUCK_REGARDLESS_S else ""), True
    if quiet_s >= _DEAD_REGARDLESS_S:
        return DEAD, True
    if record.missed_veh < _OVERDUE_VEH and record.witnessed_veh < _OVERDUE_VEH:
        return "", False
    use = min((record.own_veh + _LANE_PRIOR_VEH) / (record.due_veh + _LANE_PRIOR_VEH), 1.0)
    channel.overdue = use * max(record.witnessed_veh, record.missed_veh) >= _OVERDUE_VEH
    missed_veh = use * max(record.witnessed_veh, record.missed_veh * (quiet_s > _PLATOON_GAP_S))
    # A lane that is little used fills only in bursts, so its silence says less still.
    return DEAD if missed_veh >= _SUSPECT_VEH else "", use * missed_veh >= _DEAD_VEH


def _had_green_enough(record: _Record, covered_s: float) -> bool:
    """Whether even a saturated lane would have shown a gap by now."""
    queue, detector = record.queue, record.channel.detector
    through = queue.group.main_movement.turn == "through"
    if through or (queue.rival is None and detector.length_m < PRESENCE_LENGTH_M):
        return record.on_green_s - _CLOSE_PACKED_S * max(record.on_greens, 1) >= _GAPLESS_S
    capacity_veh = record.on_green_s * queue.sat_flow_per_s * (_PERMITTED_SHARE if queue.rival else 1.0)
    return capacity_veh >= _SPARE_CAPACITY * queue.flow_per_s * covered_s + _SPARE_VEH * queue.lanes


def _judge(record: _Record, count: int, now_s: float) -> None:
    channel = record.channel
    channel.overdue = False
    symptom, certain = _symptom(record, now_s)
    # Only a change of the detector lifts a suspicion of silence; a change of the estimates does not.
    channel.suspect = bool(symptom) or (
        channel.suspect and not count and now_s - channel.since_s > _GAPLESS_S
    )
    if symptom and certain and (count or channel.fault != ABSENT):
        channel.fault = symptom
    if symptom:
        record.good_since_s, record.good_veh = now_s, 0
    elif channel.fault:
        record.good_veh += count
        if now_s - record.good_since_s >= _HEALED_S and record.good_veh >= _HEALED_VEH:
            channel.fault = ""
