"""SUMO's NEMA program as rings and barriers."""

import math
from collections.abc import Mapping

from msgspec import structs

from corridor.plan import MAX_CYCLE_S, Phase, Plan, Sequence, barrier_groups, split_starts_s
from corridor.rules import minimum_cycle_s
from corridor.sumo import Head
from sim.imported.programs import MAX_CLEARANCE_S, InexpressibleError, Program, Timing, Warn, stored, time_s

_ALL_PHASES = "1,2,3,4,5,6,7,8"  # on minimum recall, unless the program says otherwise


def numbers(program: Program, key: str, default: str = "") -> list[int]:
    """A 0 stands for no phase."""
    words = program.parameters.get(key, default).replace(",", " ").split()
    if not all(word.isdecimal() and int(word) <= 32 for word in words):
        raise InexpressibleError(f"its parameter {key} is not a list of phases from 1 to 32")
    return [int(word) for word in words if int(word)]


def nema_timing(program: Program, warn: Warn) -> Timing:
    coordinated = program.flag("coordinate-mode")
    if numbers(program, "latchingDetectors"):
        raise InexpressibleError("it has latchingDetectors, and a corridor file has no locking detectors")
    main = numbers(program, "coordinatePhases") or numbers(program, "barrier2Phases")
    ends = {*main, *numbers(program, "barrierPhases")}
    sequence = _sequence(program, main)
    phases, heads, splits_s = {}, [], {}
    elements = {each.get("name", "").strip(): each for each in program.element.findall("phase")}
    for number in sorted({number for ring in sequence for group in ring for number in group}):
        element, name = elements.get(str(number)), f"phase {number}'s"
        if element is None:
            raise InexpressibleError(f"its rings name phase {number}, which it does not define")
        duration_s = time_s(element, "duration", 0.0)
        max_s = time_s(element, "maxDur", duration_s)
        yellow_s, red_s, passage_s = (
            stored(time_s(element, key, 0.0), 10, f"{name} {key}", warn, MAX_CLEARANCE_S)
            for key in ("yellow", "red", "vehext")
        )
        phases[number] = Phase(
            number=number,
            min_green_s=stored(time_s(element, "minDur", duration_s), 1, f"{name} minDur", warn),
            # In coordination the split ends a green, and a whole second here changes nothing.
            max_green_s=stored(math.ceil(max_s) if coordinated else max_s, 1, f"{name} maxDur", warn),
            yellow_s=yellow_s,
            red_s=red_s,
            passage_s=passage_s,
            recall="max"
            if number in numbers(program, "maxRecall")
            else "min"
            if number in numbers(program, "minRecall", _ALL_PHASES)
            else "none",
            simultaneous_gap=False,
            dual_entry=number in ends,
            force_off="fixed" if program.flag("fixForceOff") else "floating",
        )
        splits_s[number] = max_s + yellow_s + red_s
        heads.append(Head(phase=number, green=element.get("state", "")))
    in_main = tuple(
        next(n for n in reversed(ring) if n in main or n == ring[0])
        for rings in barrier_groups(sequence)
        if any(main[0] in ring for ring in rings)
        for ring in rings
        if ring
    )
    whole_s = (
        _coordinated_splits_s(sequence, splits_s, program.number("total-cycle-length", 60.0), warn)
        if coordinated
        else _free_splits_s(sequence, splits_s, phases)
    )
    plan = Plan(
        cycle_s=minimum_cycle_s(sequence, whole_s),
        offset_s=0,
        coordinated_phases=in_main,
        sequence=sequence,
        splits_s=whole_s,
    )
    if plan.cycle_s > MAX_CYCLE_S:
        raise InexpressibleError(
            f"its cycle is {plan.cycle_s} s, and a controller holds up to {MAX_CYCLE_S} s"
        )
    if coordinated:
        plan = structs.replace(plan, offset_s=_offset_s(program, plan, warn))
    return Timing(tuple(phases.values()), tuple(heads), plan, coordinated)


def _offset_s(program: Program, plan: Plan, warn: Warn) -> int:
    """To the first coordinated green, as under TS2. A Type 170's is to the first end of a coordinated split."""
    if program.offset_s % 1:
        warn(f"its offset of {program.offset_s:g} s is rounded, as a controller stores whole seconds")
    offset_s = round(program.offset_s)
    if "170" in program.parameters.get("controllerType", ""):
        starts_s = {n: s for n, s in split_starts_s(plan).items() if n in plan.coordinated_phases}
        offset_s -= min(s + plan.splits_s[n] for n, s in starts_s.items()) - min(starts_s.values())
    return offset_s % plan.cycle_s


def _sequence(program: Program, main: list[int]) -> Sequence:
    """The main street's barrier group comes first. SUMO fills a ring that has no phase with the other ring's."""
    others = numbers(program, "barrierPhases")
    if not main or not others:
        raise InexpressibleError("it needs barrierPhases, and barrier2Phases or coordinatePhases")
    rings = []
    for index, key in enumerate(("ring1", "ring2")):
        order = numbers(program, key)
        lasts = [each[min(index, len(each) - 1)] for each in (main, others)]
        if lasts[0] == lasts[1] or not set(lasts) <= set(order):
            raise InexpressibleError(
                f"its {key} does not hold a phase of its own at each of the two barriers"
            )
        after = order.index(lasts[1]) + 1
        order = order[after:] + order[:after]
        cut = _main_length(program, key, order, lasts[0])
        rings.append([order[:cut], order[cut:]])
    for first, second in zip(*rings, strict=True):
        spare = second if set(second) <= set(first) else first if set(first) <= set(second) else []
        spare.clear()
    listed = [number for ring in rings for group in ring for number in group]
    if twice := [number for number in listed if listed.count(number) > 1]:
        raise InexpressibleError(
            f"phase {twice[0]} is in both rings beside other phases, which no ring can time"
        )
    return tuple(tuple(map(tuple, ring)) for ring in rings if any(ring))


def _main_length(program: Program, key: str, order: list[int], main: int) -> int:
    """The group ends with the coordinated phase, unless barrier2Phases names a left turn that lags it."""
    lagging = [number for number in numbers(program, "barrier2Phases") if number in numbers(program, key)]
    return max(order.index(number) + 1 for number in (main, *lagging) if number != order[-1])


def _coordinated_splits_s(
    sequence: Sequence, splits_s: Mapping[int, float], cycle_s: float, warn: Warn
) -> dict[int, int]:
    whole_s, barrier_s = {}, 0.0
    for rings in barrier_groups(sequence):
        sums_s = [sum(splits_s[number] for number in ring) for ring in rings if ring]
        if max(sums_s) - min(sums_s) > 0.05:
            raise InexpressibleError(f"its rings reach a barrier after {sums_s[0]:g} s and {sums_s[1]:g} s")
        for ring in rings:
            start_s = barrier_s
            for number in ring:
                end_s = barrier_s + sums_s[0] if number == ring[-1] else start_s + splits_s[number]
                whole_s[number], start_s = round(end_s) - round(start_s), end_s
                if abs(whole_s[number] - splits_s[number]) > 0.05:
                    warn(f"phase {number}'s split of {splits_s[number]:g} s becomes {whole_s[number]} s")
        barrier_s += sums_s[0]
    if abs(barrier_s - cycle_s) > 0.05:
        raise InexpressibleError(f"its splits add up to {barrier_s:g} s, not its cycle of {cycle_s:g} s")
    return dict(sorted(whole_s.items()))


def _free_splits_s(
    sequence: Sequence, splits_s: Mapping[int, float], phases: Mapping[int, Phase]
) -> dict[int, int]:
    """The maximum times, as a plan that adds up. The controller runs free, and keeps to the phases' own."""
    whole_s = {number: math.ceil(split_s) for number, split_s in splits_s.items()}
    scale = min(0.9 * MAX_CYCLE_S / minimum_cycle_s(sequence, whole_s), 1.0)
    for number, phase in phases.items():
        whole_s[number] = math.ceil(max(scale * whole_s[number], phase.min_green_s + phase.clearance_s))
    for rings in barrier_groups(sequence):
        length_s = max(sum(whole_s[number] for number in ring) for ring in rings)
        for ring in filter(None, rings):
            whole_s[ring[-1]] += length_s - sum(whole_s[number] for number in ring)
    return whole_s
