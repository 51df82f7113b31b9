"""A fixed or actuated program as one ring, with a phase for each stage.

A stage is an interval of steady green. Whatever lies between two stages is the first one's clearance:

    33 s  GGggrrrr   phase 1, green
     3 s  yyggrrrr            yellow; the left turns stay green, as overlaps do
     6 s  rrGGrrrr   phase 2, green
     3 s  rryyrrrr            yellow
     2 s  rrrrrrrr            red clearance
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from corridor.plan import MAX_CYCLE_S, Phase, Plan
from corridor.sumo import Head, Interval
from sim.imported.programs import (
    GREEN,
    MAX_CLEARANCE_S,
    YELLOW,
    InexpressibleError,
    Program,
    Timing,
    Warn,
    stored,
    time_s,
)

MIN_GREEN_S = 5.0  # where a fixed program names none; it is what netconvert writes
MAX_STAGES = 16
_SHORTEST_STAGE_S = 5.0  # a steady interval that is shorter, and cannot be extended, is part of a clearance
_BORROWED_YELLOW_S = 3.0
_MAX_GAP_S = 3.0  # SUMO's default
_OWN_LOGIC = ("earliestEnd", "latestEnd", "earlyTarget", "finalTarget")
_OWN_PARAMETERS = ("max-gap:", "jam-threshold", "linkMaxDur:", "linkMinDur:", "extra-detectors")


class Links(NamedTuple):
    """What the program's links are."""

    vehicles: frozenset[int]  # the others are crosswalks
    through_vph: Mapping[int, float]  # of those that carry the main street straight on
    rights: frozenset[int]
    people: bool  # somebody walks in this scenario


class _Step(NamedTuple):
    state: str
    duration_s: float
    min_s: float | None
    max_s: float


def stage_timing(program: Program, links: Links, warn: Warn) -> Timing:
    """Every phase has minimum recall. The caller takes it off those that can safely be left out."""
    actuated = program.kind == "actuated"
    steps, first_s = _joined(_steps(program), links)
    places = _stage_places(steps, links)
    starts_s = list(accumulate((step.duration_s for step in steps * 2), initial=first_s + program.offset_s))
    ends = [*places[1:], places[0] + len(steps)]
    phases, heads, splits_s = [], [], {}
    for number, (place, end) in enumerate(zip(places, ends, strict=True), start=1):
        stage, *change = (steps * 2)[place:end]
        head, borrowed_s = _head(number, stage, change, steps[end % len(steps)].state, links)
        phase = _phase(head, stage, borrowed_s, program, warn)
        split_s = round(starts_s[end]) - round(starts_s[place])
        if not actuated and abs(split_s - starts_s[end] + starts_s[place]) > 1e-6:
            warn(f"stage {number} and its clearance become {split_s} s, as a controller stores whole seconds")
        splits_s[number] = max(split_s, math.ceil(round(phase.min_green_s + phase.clearance_s, 1)))
        phases.append(phase)
        heads.append(head)
    if (cycle_s := sum(splits_s.values())) > MAX_CYCLE_S:
        raise InexpressibleError(f"its cycle is {cycle_s} s, and a controller holds up to {MAX_CYCLE_S} s")
    if not actuated and abs(cycle_s - (own_s := sum(step.duration_s for step in steps))) > 1e-6:
        warn(f"its cycle of {own_s:g} s becomes {cycle_s} s, as a controller stores whole seconds")
    main = max(heads, key=lambda head: (_served_vph(head, links), splits_s[head.phase])).phase
    plan = Plan(
        cycle_s=cycle_s,
        offset_s=0 if actuated else round(starts_s[places[main - 1]]) % cycle_s,
        coordinated_phases=(main,),
        sequence=(_groups(heads, links),),
        splits_s=splits_s,
    )
    return Timing(tuple(phases), tuple(heads), plan, not actuated)


def _served_vph(head: Head, links: Links) -> float:
    return sum(vph for link, vph in links.through_vph.items() if head.green[link] in GREEN)


def _steps(program: Program) -> list[_Step]:
    elements, actuated = program.element.findall("phase"), program.kind == "actuated"
    for index, element in enumerate(elements):
        if element.get("next", "").split() not in ([], [str((index + 1) % len(elements))]):
            raise InexpressibleError(
                f"its phase {index} chooses what follows with `next`; a ring has one order"
            )
    if actuated:
        own = [key for element in elements for key in _OWN_LOGIC if key in element.attrib]
        own += [key for key in program.parameters if key.startswith(_OWN_PARAMETERS)]
        own += ["coordinated"] * program.flag("coordinated")
        own += [each.tag for each in program.element if each.tag in ("condition", "assignment", "function")]
        if own:
            raise InexpressibleError(
                f"its actuated program uses `{own[0]}`, which a controller does not have"
            )
    steps = []
    for element in elements:
        duration_s = time_s(element, "duration", 0.0)
        min_s = time_s(element, "minDur", 0.0) if actuated or "minDur" in element.attrib else None
        max_s = duration_s
        if actuated:  # With no minimum SUMO keeps the duration, and with no maximum it extends for ever.
            min_s = min_s or duration_s
            max_s = time_s(element, "maxDur", MAX_CYCLE_S if "minDur" in element.attrib else duration_s)
            duration_s = min(max(duration_s, min_s), max_s)
        steps.append(_Step(element.get("state", ""), duration_s, min_s, max_s))
    return steps


def _for_vehicles(step: _Step, links: Links) -> str:
    return "".join(step.state[link] for link in links.vehicles)


def _joined(steps: list[_Step], links: Links) -> tuple[list[_Step], float]:
    """Those that nobody can tell apart, as one each; and when in the program the first of them begins."""

    def seen(step: _Step) -> str:
        return step.state if links.people else _for_vehicles(step, links)

    first = next((at for at, step in enumerate(steps) if seen(step) != seen(steps[at - 1])), 0)
    joined = []
    for _, alike in groupby(steps[first:] + steps[:first], seen):
        run = list(alike)
        given_s = [step.min_s for step in run if step.min_s is not None]
        duration_s, max_s = sum(step.duration_s for step in run), sum(step.max_s for step in run)
        joined.append(_Step(run[0].state, duration_s, sum(given_s) if given_s else None, max_s))
    return joined, sum(step.duration_s for step in steps[:first])


def _stage_places(steps: Sequence[_Step], links: Links) -> list[int]:
    """Where crosswalks divide a green for vehicles into several intervals, the longest is the stage."""
    changing = [
        link for link in range(len(steps[0].state)) if any(step.state[link] not in GREEN for step in steps)
    ]

    def steady(at: int) -> bool:
        step, before, after = steps[at], steps[at - 1], steps[(at + 1) % len(steps)]
        greens = [link for link in changing if step.state[link] in GREEN]
        alone = any(  # However short it is, it is the whole of some vehicles' green or arrow.
            step.state[link] not in (before.state[link], after.state[link]) and after.state[link] in YELLOW
            for link in links.vehicles.intersection(greens)
        )
        extends = step.min_s is not None and step.max_s > step.min_s
        lasting = step.duration_s >= _SHORTEST_STAGE_S or extends or alone
        return bool(greens) and lasting and not set(step.state) & {*YELLOW, "u"}

    places = []
    for _, run in groupby(range(len(steps)), lambda at: _for_vehicles(steps[at], links)):
        if found := list(filter(steady, run)):
            places.append(max(found, key=lambda at: steps[at].max_s))
    if not 2 <= len(places) <= MAX_STAGES:
        raise InexpressibleError(
            f"a ring needs 2 to {MAX_STAGES} stages of steady green, and it has {len(places)}"
        )
    if any(step.min_s and step.max_s > step.duration_s for at, step in enumerate(steps) if at not in places):
        raise InexpressibleError("it extends an interval between two stages; a clearance has a fixed length")
    return places


def _head(number: int, stage: _Step, change: list[_Step], following: str, links: Links) -> tuple[Head, float]:
    """Also how much of the green is timed as the phase's yellow, where the next stage only adds to this one."""
    intervals = [Interval(state=step.state, duration_s=min(step.duration_s, MAX_CYCLE_S)) for step in change]
    cut = max((at + 1 for at, each in enumerate(intervals) if set(each.state) & set(YELLOW)), default=0)
    greens = [link for link in sorted(links.vehicles) if stage.state[link] in GREEN]
    if cut or not greens:
        return Head(phase=number, green=stage.state, yellow=(*intervals[:cut],), red=(*intervals[cut:],)), 0.0
    for link in greens:
        if any(state[link] not in GREEN for state in (*(step.state for step in change), following)):
            raise InexpressibleError(
                f"link {link} goes from green to red with no yellow, after stage {number}"
            )
    borrowed_s = max(_BORROWED_YELLOW_S - sum(step.duration_s for step in change), 0.0)
    if stage.duration_s < borrowed_s + 1:
        raise InexpressibleError(
            f"stage {number} lasts {stage.duration_s:g} s, too short for a green and a yellow"
        )
    kept = [Interval(state=stage.state, duration_s=borrowed_s)] if borrowed_s else []
    return Head(phase=number, green=stage.state, yellow=(*kept, *intervals)), borrowed_s


def _phase(head: Head, stage: _Step, borrowed_s: float, program: Program, warn: Warn) -> Phase:
    name, green_s = f"stage {head.phase}'s", stage.duration_s - borrowed_s
    yellow_s, red_s = (
        stored(sum(each.duration_s for each in part), 10, f"{name} {what}", warn, MAX_CLEARANCE_S)
        for part, what in ((head.yellow, "yellow"), (head.red, "red clearance"))
    )
    min_s = max((MIN_GREEN_S if stage.min_s is None else stage.min_s) - borrowed_s, 1.0)
    max_s = max(stage.max_s - borrowed_s, 1.0)
    if program.kind != "actuated":
        min_s, max_s = min(min_s, max(green_s // 1, 1.0)), math.ceil(max_s)
    elif max_s > MAX_CYCLE_S:
        warn(
            f"{name} maximum green of {max_s:g} s becomes {MAX_CYCLE_S} s, the most that a controller stores"
        )
        max_s = MAX_CYCLE_S
    return Phase(
        number=head.phase,
        min_green_s=stored(min_s, 1, f"{name} minimum green", warn),
        max_green_s=stored(max_s, 1, f"{name} maximum green", warn),
        yellow_s=yellow_s,
        red_s=red_s,
        passage_s=stored(program.number("max-gap", _MAX_GAP_S), 10, "max-gap", warn, MAX_CLEARANCE_S),
        recall="min",
    )


def _groups(heads: Sequence[Head], links: Links) -> tuple[tuple[int, ...], ...]:
    """A barrier lies wherever no green but a right turn's goes on from one stage to the next."""
    groups: list[list[int]] = []
    for before, head in zip([None, *heads], heads, strict=False):
        if before is None or not any(
            before.green[link] in GREEN and head.green[link] in GREEN
            for link in links.vehicles - links.rights
        ):
            groups.append([])
        groups[-1].append(head.phase)
    return tuple(map(tuple, groups))
