"""A corridor, its demand over time, and a seed: all that decides who arrives when."""

import math
from typing import NamedTuple

from msgspec import Struct, structs

from corridor.errors import InputError
from corridor.model import Corridor
from sim.conditions import IMPERFECTIONS, Imperfections, as_told
from sim.options import Conditions, Demand

DEFAULT_START_S = 1_772_607_600  # 07:00 UTC on an ordinary Wednesday
PEAK_LEVELS = (0.5, 0.65, 0.85, 1.05, 1.05, 0.9, 0.7, 0.55)
STEP_S = 900
SHIFT_HEAVIER, SHIFT_LIGHTER = 0.7, 1.5
# Before an imported scenario begins, its street is empty for this long: controllers get into step, and edges start up.
LEAD_S = 180
_DAY_S = 86_400


class Level(NamedTuple):
    """Multiples of the file's volumes, for traffic that enters along the arterial each way, and for the rest."""

    start_s: float  # from the start of the run
    end_s: float
    heavier: float
    lighter: float
    other: float


class Scenario(Struct, frozen=True, kw_only=True):
    corridor: Corridor
    demand: Demand = "steady"
    conditions: Conditions = "street"
    seed: int = 1
    minutes: int | None = None  # measured; None: the demand's own length
    warmup_minutes: int = 15
    start_s: int = DEFAULT_START_S
    bus_minutes: int | None = None  # between buses, each way along each arterial

    def __post_init__(self) -> None:
        if (source := self.corridor.sumo) is None:
            return
        if self.demand != "steady":
            raise InputError(
                f"--demand {self.demand}: {self.corridor.id} has the traffic of its SUMO scenario"
            )
        if self.measured_s <= 0:
            raise InputError(
                f"--warmup-minutes: {self.corridor.id} lasts only {source.period_s / 60:g} minutes"
            )
        if self.start_s == DEFAULT_START_S:
            # Offsets count from midnight. A lead that crossed it is put off by a time that every cycle divides.
            begin_s, cycles_s = source.begin_s, math.lcm(*(s.plan.cycle_s for s in self.corridor.signals))
            if not LEAD_S <= begin_s < _DAY_S and cycles_s <= _DAY_S / 2:
                begin_s = LEAD_S + (begin_s - LEAD_S) % cycles_s
            structs.force_setattr(self, "start_s", DEFAULT_START_S // _DAY_S * _DAY_S + begin_s - LEAD_S)

    @property
    def lead_s(self) -> int:
        return LEAD_S if self.corridor.sumo else 0

    @property
    def imperfections(self) -> Imperfections:
        return IMPERFECTIONS[self.conditions]

    def told(self) -> Corridor:
        """The corridor as the system under test believes it to be."""
        return as_told(self.corridor, self.imperfections, self.seed)

    @property
    def measured_s(self) -> int:
        if source := self.corridor.sumo:
            left_s = source.period_s - 60 * self.warmup_minutes
            return min(60 * self.minutes, left_s) if self.minutes else left_s
        return 60 * (self.minutes or (120 if self.demand == "peak" else 60))

    @property
    def measured_from_s(self) -> int:
        return self.start_s + self.lead_s + 60 * self.warmup_minutes

    @property
    def end_s(self) -> int:
        return self.measured_from_s + self.measured_s

    def levels(self) -> list[Level]:
        """The warm-up has the first step's level. A run that outlasts the steps keeps the last."""
        steps = {
            "steady": [(1.0, 1.0, 1.0)],
            "peak": [(level, level, level) for level in PEAK_LEVELS],
            "shift": [(1.0, 1.0, 1.0), (SHIFT_HEAVIER, SHIFT_LIGHTER, 1.0)],
        }[self.demand]
        length_s = self.end_s - self.start_s
        starts_s = [0, *range(60 * self.warmup_minutes + STEP_S, length_s, STEP_S)][: len(steps)]
        return [
            Level(start_s, end_s, *step)
            for start_s, end_s, step in zip(starts_s, [*starts_s[1:], length_s], steps, strict=False)
        ]
