"""A coordination plan, and where it puts each phase in the cycle."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct, structs

MAX_CYCLE_S = 255  # NTCIP 1202 holds cycle, offset and split in one byte each.

PhaseNumber = Annotated[int, Meta(ge=1, le=32)]
Seconds = Annotated[float, Meta(ge=0, le=255)]
Clearance = Annotated[float, Meta(ge=0, le=25.5)]

# sequence[ring][barrier group] lists phases in running order. A ring may be empty in a group.
Sequence = tuple[tuple[tuple[PhaseNumber, ...], ...], ...]

# The event that the offset fixes: that colour begins on the first or last coordinated phase to show it.
Reference = Literal["first-green", "last-green", "first-yellow", "last-yellow", "first-red", "last-red"]


class Record(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Base of everything that is read from a file: immutable, and an unknown key is an error."""


class Phase(Record, frozen=True, kw_only=True, dict=True):
    """The agency's timing of one phase. No plan changes it."""

    number: PhaseNumber
    min_green_s: Seconds
    max_green_s: Seconds
    yellow_s: Clearance
    red_s: Clearance
    passage_s: Clearance = 2.0
    recall: Literal["none", "min", "max", "ped", "rest-in-walk"] = "none"
    walk_s: Seconds = 0.0  # 0: no pedestrian movement
    ped_clear_s: Seconds = 0.0
    ped_calls_per_h: Annotated[float, Meta(ge=0, le=10_000)] = 0.0
    dual_entry: bool = False
    simultaneous_gap: bool = (
        True  # False: once gapped out, it is not extended while it waits for the other ring
    )
    # Fixed: the phase may use time that earlier phases left. Floating: it never runs longer than its split.
    force_off: Literal["fixed", "floating"] = "fixed"
    expected_green_s: Seconds | None = None  # the source's estimate of mean green, for comparison only

    @cached_property
    def clearance_s(self) -> float:
        return round(self.yellow_s + self.red_s, 1)

    @cached_property
    def ped_time_s(self) -> float:
        """The green that a pedestrian call needs."""
        return self.walk_s + self.ped_clear_s if self.walk_s else 0.0

    @property
    def ped_recall(self) -> bool:
        return self.walk_s > 0 and self.recall in ("ped", "rest-in-walk")


class Plan(Record, frozen=True, kw_only=True):
    """Cycle, offset and splits in whole seconds, as a controller stores them. Splits include clearance."""

    cycle_s: Annotated[int, Meta(ge=1, le=MAX_CYCLE_S)]
    offset_s: Annotated[int, Meta(ge=0, le=MAX_CYCLE_S)]
    reference: Reference = "first-green"
    coordinated_phases: tuple[PhaseNumber, ...]
    sequence: Sequence
    splits_s: dict[PhaseNumber, Annotated[int, Meta(ge=0, le=MAX_CYCLE_S)]]


class Window(NamedTuple):
    """One phase's programmed times after system zero. Only `green_s` is wrapped into the cycle."""

    green_s: float
    yellow_s: float
    red_s: float
    end_s: float


def barrier_groups(sequence: Sequence) -> list[tuple[tuple[int, ...], ...]]:
    """The sequence turned round: for each barrier group, the phases of each ring."""
    return list(zip(*sequence, strict=True))


def sequence_text(sequence: Sequence) -> str:
    """For a person: `1 2 | 3 4 / 5 6 | 7 8`."""
    return " / ".join(" | ".join(" ".join(map(str, group)) or "-" for group in ring) for ring in sequence)


def sequence_phases(sequence: Sequence) -> Iterator[int]:
    return (phase for ring in sequence for group in ring for phase in group)


def may_run_together(sequence: Sequence, first: int, second: int) -> bool:
    """Two phases are compatible when they lie in one barrier group and in different rings."""
    for rings in barrier_groups(sequence):
        places = [index for index, ring in enumerate(rings) if first in ring or second in ring]
        if places:
            return len(places) == 2
    return False


def split_starts_s(plan: Plan) -> dict[int, int]:
    """When each split begins, counted from the start of the first barrier group."""
    starts: dict[int, int] = {}
    barrier_s = 0
    for rings in barrier_groups(plan.sequence):
        group_end_s = barrier_s
        for ring in rings:
            time_s = barrier_s
            for phase in ring:
                starts[phase] = time_s
                time_s += plan.splits_s[phase]
            group_end_s = max(group_end_s, time_s)
        barrier_s = group_end_s
    return starts


def reference_point_s(plan: Plan, phases: Mapping[int, Phase]) -> float:
    """When the offset's reference event happens, counted from the start of the first barrier group."""
    starts = split_starts_s(plan)
    which, colour = plan.reference.split("-")

    def event_s(number: int) -> float:
        if colour == "green":
            return starts[number]
        before_end_s = phases[number].clearance_s if colour == "yellow" else phases[number].red_s
        return starts[number] + plan.splits_s[number] - before_end_s

    events = [event_s(number) for number in plan.coordinated_phases]
    return (min if which == "first" else max)(events, default=0.0)


def phase_windows(plan: Plan, phases: Mapping[int, Phase]) -> dict[int, Window]:
    """Each phase's times on the system clock when every phase uses its whole split."""
    shift_s = plan.offset_s - reference_point_s(plan, phases)
    windows = {}
    for number, start_s in split_starts_s(plan).items():
        green_s = round(start_s + shift_s, 1) % plan.cycle_s
        end_s = green_s + plan.splits_s[number]
        windows[number] = Window(
            green_s, end_s - phases[number].clearance_s, end_s - phases[number].red_s, end_s
        )
    return windows


def with_reference(plan: Plan, phases: Mapping[int, Phase], reference: Reference) -> Plan:
    """The same phase times, to half a second, with the offset taken at another event."""
    moved = structs.replace(plan, reference=reference)
    shift_s = reference_point_s(moved, phases) - reference_point_s(plan, phases)
    return structs.replace(moved, offset_s=round(plan.offset_s + shift_s) % plan.cycle_s)


def phase_mask(numbers: Iterable[int]) -> int:
    """Phases or channels as NTCIP packs them: bit 0 is number 1."""
    mask = 0
    for number in numbers:
        mask |= 1 << (number - 1)
    return mask


def mask_members(mask: int) -> list[int]:
    return [number for number in range(1, mask.bit_length() + 1) if mask >> (number - 1) & 1]
