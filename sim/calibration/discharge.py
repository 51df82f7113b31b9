"""Discharge from a standing queue, measured as the HCM does: headways from the fourth vehicle on."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from corridor.model import Approach, Corridor, Detector, LaneGroup, Signal
from sim.scenario import Scenario
from sim.traffic.simulation import Traffic
from sim.wiring import Indications

_RED_S, _GREEN_S, _CYCLES = 50, 40, 8
_FIRST, _LAST = 4, 12  # places in the queue
_APART_M = 1000
_QUEUE_M = 200.0


class Discharge(NamedTuple):
    signal: int
    group: str
    through: bool
    file_vph: float
    measured_vph: float

    @property
    def error_pct(self) -> float:
        return 100 * (self.measured_vph / self.file_vph - 1)


def _alone(number: int, signal: Signal, approach: Approach, group: LaneGroup) -> Signal:
    """The lane group as a junction of its own, with no bay to limit its queue and more traffic than it serves."""
    phase = signal.phases[0].number
    total_vph = group.volume_vph + 1
    movements = tuple(
        structs.replace(
            each,
            volume_vph=0.7
            * group.sat_flow_vph
            * (each.volume_vph + (each is group.main_movement))
            / total_vph,
            to_node=None,
            phases=(phase,),
            permitted_phases=(),
            right_on_red=False,
        )
        for each in group.movements
    )
    loops = tuple(Detector(channel=lane + 1, lane=lane, length_m=0.5) for lane in range(group.lanes))
    group = structs.replace(group, bay_lanes=0, movements=movements, detectors=loops)
    approach = structs.replace(approach, node=None, from_node=None, length_m=_QUEUE_M, lane_groups=(group,))
    return structs.replace(
        signal, id=number, x_m=number * _APART_M, y_m=0, other_nodes=(), approaches=(approach,)
    )


def measure_discharge(corridor: Corridor, seed: int = 1) -> list[Discharge]:
    """Every through group and every protected turn."""
    groups = [
        (signal, approach, group)
        for signal in corridor.signals
        for approach, group in signal.lane_groups()
        if group.main_movement.phases
    ]
    alone = structs.replace(
        corridor, signals=tuple(_alone(index, *each) for index, each in enumerate(groups))
    )
    minutes = -(-_CYCLES * (_RED_S + _GREEN_S) // 60)
    headways_s: list[list[float]] = [[] for _ in groups]
    with tempfile.TemporaryDirectory() as folder:
        traffic = Traffic(
            Scenario(corridor=alone, seed=seed, minutes=minutes, warmup_minutes=1),
            Path(folder),
            true_detectors=True,
        )
        red, green = (dict.fromkeys(range(len(groups)), Indications(green=mask)) for mask in (0, 2**32 - 1))
        for cycle in range(_CYCLES):
            for _ in range(_RED_S + 60 * (cycle == 0)):
                traffic.step(red)
            crossed_s: dict[tuple[int, int], list[float]] = {}
            for _ in range(_GREEN_S):
                for index, actuations in traffic.step(green).actuations.items():
                    for each in actuations:
                        crossed_s.setdefault((index, each.channel), []).extend([each.time_s] * each.on)
            for (index, _), times_s in crossed_s.items():
                if len(times_s) >= _LAST:
                    headways_s[index].append((times_s[_LAST - 1] - times_s[_FIRST - 1]) / (_LAST - _FIRST))
        traffic.finish()
    return [
        Discharge(
            signal.id,
            group.id,
            group.main_movement.turn == "through",
            group.sat_flow_vph,
            3600 * group.lanes * len(each) / sum(each) if each else 0.0,
        )
        for (signal, _, group), each in zip(groups, headways_s, strict=True)
    ]
