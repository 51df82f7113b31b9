"""A corridor, its demand over time, and a seed: all that decides who arrives when."""

from typing import NamedTuple

from msgspec import Struct

from corridor.model import Corridor
from sim.conditions import IMPERFECTIONS, Imperfections, as_told
from sim.options import Conditions, Demand

DEFAULT_START_S = 1_772_607_600  # 07:00 UTC on an ordinary Wednesday
PEAK_LEVELS = (0.5, 0.65, 0.85, 1.05, 1.05, 0.9, 0.7, 0.55)
STEP_S = 900
SHIFT_HEAVIER, SHIFT_LIGHTER = 0.7, 1.5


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

    @property
    def imperfections(self) -> Imperfections:
        return IMPERFECTIONS[self.conditions]

    def told(self) -> Corridor:
        """The corridor as the system under test believes it to be."""
        return as_told(self.corridor, self.imperfections, self.seed)

    @property
    def measured_s(self) -> int:
        return 60 * (self.minutes or (120 if self.demand == "peak" else 60))

    @property
    def measured_from_s(self) -> int:
        return self.start_s + 60 * self.warmup_minutes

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
