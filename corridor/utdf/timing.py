"""One controller's phases and plan, from [Timeplans] and [Phases]."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from itertools import accumulate, pairwise
from typing import Literal

from msgspec import ValidationError, convert, structs, to_builtins

from corridor.plan import (
    MAX_CYCLE_S,
    Phase,
    Plan,
    Reference,
    Sequence,
    barrier_groups,
    phase_windows,
    reference_point_s,
    split_starts_s,
)
from corridor.utdf.tables import Records, Utdf

Warn = Callable[[str], None]

PRETIMED, ACTUATED_FREE, ACTUATED_COORDINATED = 0, 1, 3
PHASE_COLUMN = re.compile(r"D[1-9][0-9]?")
RECALLS: dict[int, Literal["none", "min", "ped", "max", "rest-in-walk"]] = {
    0: "none",
    1: "min",
    2: "ped",
    3: "max",
    4: "rest-in-walk",
}
# By `Referenced To`. Controllers cannot count from the end of red or from don't walk, so 2 and 4 are converted.
REFERENCES: dict[int, tuple[Reference, Reference]] = {
    0: ("last-green", "first-green"),
    1: ("first-yellow", "last-yellow"),
    2: ("last-red", "first-red"),
    3: ("first-green", "last-green"),
    4: ("first-yellow", "last-yellow"),
}


def is_coordinated(utdf: Utdf, controller: int) -> bool:
    return utdf.records("Timeplans", controller).whole("Control Type") in (PRETIMED, ACTUATED_COORDINATED)


def read_phases(utdf: Utdf, controller: int) -> dict[int, Phase]:
    rows = utdf.records("Phases", controller)
    pretimed = utdf.records("Timeplans", controller).whole("Control Type") == PRETIMED
    phases = {}
    for column in rows.columns("MaxGreen"):
        if PHASE_COLUMN.fullmatch(column) and rows.text("Start", column):
            number = int(column[1:])
            walk_s = rows.number("Walk", column)
            phases[number] = Phase(
                number=number,
                min_green_s=math.ceil(rows.number("MinGreen", column)),
                max_green_s=min(rows.number("MaxGreen", column), MAX_CYCLE_S),
                yellow_s=rows.number("Yellow", column),
                red_s=rows.number("AllRed", column),
                passage_s=rows.number("VehExt", column),
                recall="max" if pretimed else RECALLS.get(rows.whole("Recall", column), "none"),
                walk_s=math.ceil(walk_s),
                ped_clear_s=math.ceil(rows.number("DontWalk", column)) if walk_s else 0,
                ped_calls_per_h=rows.number("PedCalls", column) if walk_s else 0,
                dual_entry=bool(rows.number("DualEntry", column)),
                # With its maximum in force a phase cannot use time that others left, as with a floating force-off.
                force_off="fixed" if rows.number("InhibitMax", column, 1) else "floating",
                expected_green_s=rows.number("ActGreen", column) or None,
            )
    for number, phase in phases.items():
        try:
            convert(to_builtins(phase), Phase)
        except ValidationError as error:
            raise rows.error(f"phase {number}", out_of_range(error)) from error
    if not phases:
        raise rows.error("MaxGreen", "the signal has no phases")
    return dict(sorted(phases.items()))


def out_of_range(error: ValidationError) -> str:
    cause, _, place = str(error).partition(" - at `")
    return f"{place.rstrip('`').rpartition('.')[2] or 'a value'} is out of range: {cause}"


def offset_in_file_s(timeplan: Records, plan: Plan, phases: Mapping[int, Phase]) -> float:
    """The plan's offset as the file's own `Referenced To` and `Reference Phase` define it."""
    windows, starts_s = phase_windows(plan, phases), split_starts_s(plan)
    named = [each for each in reference_phases(timeplan) if each in windows] or plan.coordinated_phases
    code = timeplan.whole("Referenced To")

    def after_green_s(number: int) -> float:
        window = windows[number]
        green_s = window.yellow_s - window.green_s
        lengths_s = {1: green_s, 2: window.end_s - window.green_s, 4: green_s - phases[number].ped_clear_s}
        return lengths_s.get(code, 0.0)

    number = (max if code in (0, 2) else min)(named, key=lambda each: starts_s[each] + after_green_s(each))
    return round(windows[number].green_s + after_green_s(number), 1) % plan.cycle_s


def reference_phases(timeplan: Records) -> list[int]:
    return [number for number in divmod(timeplan.whole("Reference Phase"), 100) if number]


def read_plan(
    utdf: Utdf, controller: int, phases: Mapping[int, Phase], major: Collection[int], warn: Warn
) -> Plan:
    """The plan in whole seconds. Start and End define it; Offset only says which event to count from."""
    rows, timeplan = utdf.records("Phases", controller), utdf.records("Timeplans", controller)
    file_cycle_s = timeplan.number("Cycle Length")
    if not 1 <= file_cycle_s <= MAX_CYCLE_S:
        raise timeplan.error("Cycle Length", f"{file_cycle_s:g} s is outside 1 to {MAX_CYCLE_S} s")
    for record, number in ((record, number) for record in ("End", "BRP") for number in phases):
        if not rows.text(record, f"D{number}"):
            raise rows.error(record, f"phase {number} has none")
    starts_s = {number: rows.number("Start", f"D{number}") for number in phases}
    exact_s = {
        number: round((rows.number("End", f"D{number}") - start_s) % file_cycle_s, 1) or file_cycle_s
        for number, start_s in starts_s.items()
    }
    sequence = read_sequence(rows, phases)
    first_s = starts_s[next(ring for ring in barrier_groups(sequence)[0] if ring)[0]]
    splits_s = _whole_splits_s(sequence, exact_s, first_s, warn)
    _lengthen_short_splits(sequence, splits_s, phases, warn)
    cycle_s = sum(max(sum(splits_s[p] for p in ring) for ring in rings) for rings in barrier_groups(sequence))
    if cycle_s > MAX_CYCLE_S:
        raise rows.error("End", f"the splits add up to {cycle_s} s, more than {MAX_CYCLE_S} s")
    if abs(cycle_s - file_cycle_s) >= 1:
        warn(f"the splits need a cycle of {cycle_s} s, not the file's {file_cycle_s:g} s")
    elif cycle_s != file_cycle_s:
        warn(f"the cycle of {file_cycle_s:g} s is rounded to {cycle_s} s")
    named = [number for number in reference_phases(timeplan) if number in phases]
    coordinated = _coordinated(sequence, phases, named or sorted(major) or list(phases))
    plan = Plan(
        cycle_s=cycle_s, offset_s=0, coordinated_phases=coordinated, sequence=sequence, splits_s=splits_s
    )
    choices = [
        structs.replace(plan, reference=reference)
        for reference in REFERENCES.get(timeplan.whole("Referenced To"), REFERENCES[3])
    ]
    # Where the file names one phase of the two, the reference is whichever of first and last that one is.
    own = structs.replace(choices[0], coordinated_phases=tuple(named) or coordinated)
    plan = min(
        choices, key=lambda each: abs(reference_point_s(each, phases) - reference_point_s(own, phases))
    )
    offset_s = math.floor(round(first_s + reference_point_s(plan, phases), 1) + 0.5) % cycle_s
    return structs.replace(plan, offset_s=offset_s)


def read_sequence(rows: Records, phases: Collection[int]) -> Sequence:
    places = {}
    for number in phases:
        code = rows.whole("BRP", f"D{number}")
        if not 111 <= code <= 999:
            raise rows.error("BRP", f"phase {number} needs three digits: barrier, ring and position")
        places[number] = (code // 100, code // 10 % 10, code % 10)
    barriers, rings = (sorted({place[part] for place in places.values()}) for part in (0, 1))
    ordered = sorted(phases, key=places.__getitem__)
    return tuple(
        tuple(
            tuple(number for number in ordered if places[number][:2] == (barrier, ring))
            for barrier in barriers
        )
        for ring in rings
    )


def _whole_splits_s(
    sequence: Sequence, exact_s: Mapping[int, float], barrier_s: float, warn: Warn
) -> dict[int, int]:
    """Round the instants, not the lengths, so that no error builds up round the ring."""
    splits_s = {}
    for rings in barrier_groups(sequence):
        end_s = barrier_s + max(sum(exact_s[number] for number in ring) for ring in rings)
        for ring in filter(None, rings):
            if (short_s := round(end_s - barrier_s - sum(exact_s[number] for number in ring), 1)) > 0:
                split_s = exact_s[ring[-1]]
                warn(
                    f"phase {ring[-1]} is stretched by {short_s:g} s, from {split_s:g} s to {split_s + short_s:g} s, "
                    "since its ring would reach the barrier early"
                )
            instants_s = [*accumulate((exact_s[number] for number in ring[:-1]), initial=barrier_s), end_s]
            whole_s = pairwise(math.floor(round(instant_s, 1) + 0.5) for instant_s in instants_s)
            splits_s.update({number: end - start for number, (start, end) in zip(ring, whole_s, strict=True)})
        barrier_s = end_s
    return dict(sorted(splits_s.items()))


def _lengthen_short_splits(
    sequence: Sequence, splits_s: dict[int, int], phases: Mapping[int, Phase], warn: Warn
) -> None:
    """A controller would run free on a split below its minimum. Take the time from where most is spare."""
    lows_s = {
        number: math.ceil(round(max(p.min_green_s, p.ped_time_s * p.ped_recall) + p.clearance_s, 1))
        for number, p in phases.items()
    }
    groups = [[ring for ring in rings if ring] for rings in barrier_groups(sequence)]

    def richest(ring: tuple[int, ...]) -> int:
        return max(ring, key=spare_s)

    def spare_s(number: int) -> int:
        return splits_s[number] - lows_s[number]

    for rings in groups:
        for ring, number in ((own, each) for own in rings for each in own):
            before_s = dict(splits_s)
            while spare_s(number) < 0:
                donors = [richest(ring)]
                if spare_s(donors[0]) <= 0:
                    others = ([richest(r) for r in other] for other in groups if other is not rings)
                    donors = next((each for each in others if min(map(spare_s, each)) > 0), [])
                    for beside in rings:
                        splits_s[min(beside, key=spare_s)] += beside is not ring
                splits_s[number] += 1
                for donor in donors:
                    splits_s[donor] -= 1
            if changed := [each for each in splits_s if splits_s[each] != before_s[each]]:
                changes = ", ".join(
                    f"phase {each} from {before_s[each]} s to {splits_s[each]} s" for each in changed
                )
                warn(f"phase {number}'s split is below its minimum, so splits change: {changes}")


def _coordinated(sequence: Sequence, phases: Mapping[int, Phase], wanted: list[int]) -> tuple[int, ...]:
    """One phase in every ring beside the first one wanted, as a controller needs."""
    rings = next(rings for rings in barrier_groups(sequence) if any(wanted[0] in ring for ring in rings))
    chosen = [
        max(
            ring,
            key=lambda p: (p == wanted[0], p in wanted, phases[p].recall == "max", phases[p].max_green_s),
        )
        for ring in rings
        if ring
    ]
    return tuple(sorted(chosen))
