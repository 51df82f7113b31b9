"""What an engineer can set about how a corridor is optimized."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, structs

from corridor.plan import MAX_CYCLE_S, Record
from corridor.tomlfile import load_toml
from protocols.messages import Scheme

Variant = Literal["two-stage", "two-stage-unlimited", "centralized"]
Cycle = Annotated[int, Meta(ge=20, le=MAX_CYCLE_S)]
Step = Annotated[int, Meta(ge=0, le=MAX_CYCLE_S)]
Weight = Annotated[float, Meta(gt=0, le=100)]


class Tuning(Record, frozen=True, kw_only=True):
    scheme: Scheme | None = None  # None: `early_end` and `drop_coordination` say it
    variant: Variant = "two-stage"
    time_limit_s: Annotated[float, Meta(gt=0, le=60)] = 1.0
    min_cycle_s: Cycle = 40
    max_cycle_s: Cycle = 150
    # The most that one stage may change a plan that is already adaptive.
    max_cycle_step_s: Step = 30
    max_offset_step_s: Step = 60
    max_split_step_s: Step = 30
    major_weight: Weight = 1.5
    minor_weight: Weight = 1.0
    # Where the edges time the greens, a further weight for the arterial, until it has gained much.
    major_priority: Annotated[float, Meta(ge=1, le=20)] = 1.0
    early_end: bool = True
    omit_arrows: bool = False
    lead_lag: bool = False
    half_cycles: bool = False
    drop_coordination: bool = True

    def __post_init__(self) -> None:
        if self.min_cycle_s > self.max_cycle_s:
            raise ValueError("min_cycle_s is above max_cycle_s")
        # True only allows what these two keys name, so it contradicts no scheme.
        if not self.early_end and self.scheme in ("in-step", "cycle-free"):
            raise ValueError(
                f'early_end = false means the scheme "plan", but scheme is "{self.scheme}"; remove early_end'
            )
        if not self.drop_coordination and self.scheme == "cycle-free":
            raise ValueError(
                'drop_coordination = false keeps the cycle, but scheme is "cycle-free"; remove drop_coordination'
            )

    @property
    def chosen_scheme(self) -> Scheme:
        if self.scheme:
            return self.scheme
        return "plan" if not self.early_end else "cycle-free" if self.drop_coordination else "in-step"


class _TuningFile(Tuning, frozen=True, kw_only=True):
    format: Literal[1] = 1


def load_tuning(path: Path | None) -> Tuning:
    if path is None:
        return Tuning()
    values = structs.asdict(load_toml(path, _TuningFile))
    del values["format"]
    return Tuning(**values)
