"""The flows that plans are timed for. They are steadier than the edges' forecasts, and quicker up than down.

A plan that follows every chance burst is always in transition, and actuation serves such bursts anyway. So
each lane group's flow is a long average, which starts from the file's volume. Two things move it at once: a
change in the whole corridor's traffic, whose sum has little noise; and a rise of its own beyond chance, since
too little green costs far more than too much.
"""

import math
from collections.abc import Mapping, Sequence

from coordinator.optimizer.harm import GroupKey
from coordinator.optimizer.problem import MOST_DOUBT, GroupDemand
from corridor.model import Signal

FIRST_CYCLES_S = 270.0  # counts over a shorter time do not move the average
FILLING_S = 480.0  # for this much longer a fall counts only in part
FIRST_MEMORY_S, MEMORY_S = 150.0, 720.0  # the average's memory grows from the first to the second
LEVEL_RANGE = (0.9, 2.0)  # of the corridor's traffic now, as a multiple of its average
CHANCE_PERIOD_S = 400.0  # a rise counts beyond one standard deviation of a count this long

Demand = dict[str, GroupDemand]


class Flows:
    def __init__(self) -> None:
        self._averages: dict[GroupKey, tuple[float, float]] = {}  # flow and doubt
        self._clocks: dict[int, tuple[float, float]] = {}  # by signal: when last averaged, and over how long

    def steadied(
        self, signals: Sequence[Signal], latest: Mapping[int, Demand], now_s: float
    ) -> dict[int, Demand]:
        for signal in signals:
            self._average(signal, latest[signal.id], now_s)
        groups = [(signal.id, *item) for signal in signals for item in latest[signal.id].items()]
        average_vps = sum(self._averages[signal_id, group_id][0] for signal_id, group_id, _ in groups)
        level = sum(new.flow_vps for *_, new in groups) / average_vps if average_vps else 1.0
        young = any(self._clocks[signal.id][1] < FIRST_CYCLES_S for signal in signals)
        level = min(max(level, 1.0 if young else LEVEL_RANGE[0]), LEVEL_RANGE[1])
        found: dict[int, Demand] = {signal.id: {} for signal in signals}
        for signal_id, group_id, new in groups:
            flow_vps, doubt = self._averages[signal_id, group_id]
            risen_vps = new.flow_vps - math.sqrt(new.flow_vps / CHANCE_PERIOD_S)
            found[signal_id][group_id] = new._replace(flow_vps=max(level * flow_vps, risen_vps), doubt=doubt)
        return found

    def _average(self, signal: Signal, latest: Demand, now_s: float) -> None:
        last_s, age_s = self._clocks.get(signal.id, (now_s, 0.0))
        elapsed_s = min(max(now_s - last_s, 0.0), MEMORY_S)
        self._clocks[signal.id] = now_s, age_s + elapsed_s
        grown_s = age_s + elapsed_s - FIRST_CYCLES_S
        gain = -math.expm1(-elapsed_s / min(FIRST_MEMORY_S + max(grown_s, 0.0) / 2, MEMORY_S))
        for _, group in signal.lane_groups():
            key, new = (signal.id, group.id), latest[group.id]
            flow_vps, doubt = self._averages.get(key, (group.volume_vph / 3600 or new.flow_vps, MOST_DOUBT))
            if grown_s >= 0:
                trust = min(grown_s / FILLING_S, 1.0) if new.flow_vps < flow_vps else 1.0
                flow_vps += gain * trust * (new.flow_vps - flow_vps)
                doubt += gain * (new.doubt - doubt)
            self._averages[key] = flow_vps, doubt
