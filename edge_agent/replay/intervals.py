"""Greens and detector pulses from an event log. An interval that lacks one end is given its usual length."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from statistics import median
from typing import NamedTuple

from protocols.eventlog import Code, Event

_USUAL_S = 1.0  # where the log has no whole interval to go by


class Interval(NamedTuple):
    start_s: float
    end_s: float
    whole: bool


def intervals(events: Iterable[Event], start: Code, ends: Collection[Code]) -> dict[int, list[Interval]]:
    """By parameter. Any of `ends` closes an interval; only the first of them shows that a start was lost."""
    pairs: dict[int, list[list[float | None]]] = defaultdict(list)
    first_end = next(iter(ends))
    for time_s, code, parameter in events:
        if code == start:
            pairs[parameter].append([time_s, None])
        elif code in ends:
            own = pairs[parameter]
            if own and own[-1][1] is None:
                own[-1][1] = time_s
            elif code == first_end and not (own and own[-1][1] == time_s):
                own.append([None, time_s])
    return {parameter: _mended(own) for parameter, own in pairs.items()}


def _mended(pairs: list[list[float | None]]) -> list[Interval]:
    usual_s = median([b - a for a, b in pairs if a is not None and b is not None] or [_USUAL_S])
    found: list[Interval] = []
    for place, (start_s, end_s) in enumerate(pairs):
        if start_s is not None and end_s is not None:
            found.append(Interval(start_s, end_s, True))
        elif start_s is not None:
            later_s = [each for pair in pairs[place + 1 : place + 2] for each in pair if each is not None]
            found.append(Interval(start_s, min([start_s + usual_s, *later_s]), False))
        elif end_s is not None:
            found.append(Interval(max([end_s - usual_s, *(each.end_s for each in found[-1:])]), end_s, False))
    return found
