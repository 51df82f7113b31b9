"""Finding detectors that are stuck, dead or chattering, and noticing when they work again."""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.detectors import MAX_LANE_FLOW_PER_S, Channel, DetectorBank

_STUCK_GREENS = 2  # whole greens, which together are long enough to move any queue
_STUCK_GREEN_S = 75.0
_STUCK_S = 240.0
_STUCK_REGARDLESS_S = 900.0
_DEAD_MISSED_VEH = 15.0  # that its lane should have carried, by what the other sources saw
_DEAD_REGARDLESS_S = 6 * 3600.0
_CHATTER_WINDOW_S = 20.0
_HEALED_S = 120.0
_HEALED_VEH = 3


@dataclass(slots=True)
class _Record:
    """One channel's conduct."""

    channel: Channel
    group: int
    volume: int = 0
    edges: int = 0
    missed_veh: float = 0.0
    greens: int = 0  # begun since it last turned on
    green_s: float = 0.0
    good_since_s: float = 0.0
    good_veh: int = 0


class DetectorWatch:
    """Sets `fault` on each channel of one approach."""

    def __init__(self, model: ApproachModel, bank: DetectorBank) -> None:
        self._model = model
        self._bank = bank
        self._records = [
            _Record(bank.channels[detector.channel], index)
            for index, queue in enumerate(model.groups)
            for detector in queue.group.detectors
        ]
        self._green_starts_s = [0.0] * len(model.groups)

    def review(self, now_s: float, elapsed_s: float, greens: int, connected: int) -> None:
        """`connected` vehicles have crossed the stop line since the last review."""
        groups = self._model.groups
        window_s = max(elapsed_s + self._bank.period_s, _CHATTER_WINDOW_S)
        hits = []
        for record in self._records:
            channel = record.channel
            hits.append(max(channel.volume - record.volume, channel.edges - record.edges))
            record.volume, record.edges = channel.volume, channel.edges
        passed_veh = self._witnessed_veh(hits, connected)
        for record, count in zip(self._records, hits, strict=True):
            channel, queue = record.channel, groups[record.group]
            if count or not channel.on:
                record.greens, record.green_s = 0, 0.0
            else:
                record.greens += queue.green_start_s != self._green_starts_s[record.group]
                record.green_s += elapsed_s * bool(greens & (queue.protected | queue.permitted))
            missed_veh = record.missed_veh + passed_veh * queue.share / queue.lanes
            record.missed_veh = 0.0 if count or channel.on else missed_veh
            self._judge(record, self._symptom(record, now_s, count / window_s), count, now_s)
        self._green_starts_s = [queue.green_start_s for queue in groups]

    def _witnessed_veh(self, hits: Sequence[int], connected: int) -> float:
        """How many vehicles used the approach at least, by the source that saw most."""
        rows = [0, 0]
        for record, count in zip(self._records, hits, strict=True):
            if count and not record.channel.fault:
                rows[record.channel in self._model.groups[record.group].stop_bars] += count
        return max(*rows, connected / max(self._model.connected_share, 0.25))

    def _symptom(self, record: _Record, now_s: float, hits_per_s: float) -> str:
        channel = record.channel
        if channel.reported_fault:
            return "reported by the controller"
        if hits_per_s > MAX_LANE_FLOW_PER_S:
            return "chattering"
        covered_s = channel.covered_s(now_s)
        had_green = record.greens >= _STUCK_GREENS or record.green_s >= _STUCK_GREEN_S
        if covered_s >= _STUCK_REGARDLESS_S or (covered_s >= _STUCK_S and had_green):
            return "stuck on"
        if record.missed_veh >= _DEAD_MISSED_VEH or channel.idle_s(now_s) >= _DEAD_REGARDLESS_S:
            return "dead"
        return ""

    @staticmethod
    def _judge(record: _Record, symptom: str, count: int, now_s: float) -> None:
        if symptom:
            record.channel.fault = symptom
            record.good_since_s, record.good_veh = now_s, 0
        elif record.channel.fault:
            record.good_veh += count
            if now_s - record.good_since_s >= _HEALED_S and record.good_veh >= _HEALED_VEH:
                record.channel.fault = ""
