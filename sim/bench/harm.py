"""The verdict on harm: who is worse off than under the baseline, on the same seeds."""

from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Literal, NamedTuple

from sim.bench.intervals import change_pct
from sim.bench.result import RunResult
from sim.traffic.measures import LONG_WAIT_S, TrafficResult, by_movement, mean_delay_s

MOVEMENT_LOSS_S = 20
MOVEMENT_FLOW_VPH = 30  # The mean delay of a lighter movement is mostly luck.
ONE_SEED_RISE_PCT = 5  # One seed gives no interval, so a rise above this stands in for a significant one.

Rule = Literal["street", "pedestrians", "movement", "long-passages", "long-wait", "dilemma-zone", "safety"]
Runs = Sequence[TrafficResult]


class Harm(NamedTuple):
    rule: Rule
    who: str
    baseline: float
    adaptive: float
    text: str


def harms(before: Sequence[RunResult], after: Sequence[RunResult]) -> list[Harm]:
    """Empty if there is no harm. The two lists hold the same seeds in the same order."""
    old, new = [each.traffic for each in before], [each.traffic for each in after]
    found = [*_means(old, new), *_movements(old, new), *_long_passages(old, new)]
    if all(each.watched for each in (*old, *new)):
        found += (*_pedestrians(old, new), *_long_waits(old, new), *_dilemmas(old, new))
    if violations := violations_of(before, after):
        text = f"safety violations: {len(violations)}, first {violations[0]}"
        found.append(Harm("safety", "signals", sum(len(e.violations) for e in before), len(violations), text))
    return found


def violations_of(before: Sequence[RunResult], after: Sequence[RunResult]) -> list[str]:
    """Those of `after`, but for a yellow trap that the baseline shows too."""
    traps = tuple(f"{name} at " for each in before for name in each.file_traps)
    return [text for each in after for text in each.violations if not text.startswith(traps)]


def _rise(
    rule: Rule, who: str, old: Runs, new: Runs, read: Callable[[TrafficResult], float]
) -> Iterator[Harm]:
    before, after = list(map(read, old)), list(map(read, new))
    change = change_pct(before, after)
    if change.mean > (ONE_SEED_RISE_PCT if change.ci95 is None else change.ci95):
        was, now = fmean(before), fmean(after)
        yield Harm(rule, who, was, now, f"{who}: mean wait rises from {was:.1f} s to {now:.1f} s")


def _means(old: Runs, new: Runs) -> Iterator[Harm]:
    yield from _rise("street", "the arterial", old, new, lambda each: each.delay_s(True))
    yield from _rise("street", "side streets", old, new, lambda each: each.delay_s(False))


def _pedestrians(old: Runs, new: Runs) -> Iterator[Harm]:
    return _rise("pedestrians", "pedestrians", old, new, lambda each: each.ped_wait_s)


def _movements(old: Runs, new: Runs) -> Iterator[Harm]:
    hours, after = sum(each.measured_s for each in old) / 3600, by_movement(new)
    for (signal, name), parts in by_movement(old).items():
        was, now = mean_delay_s(parts), mean_delay_s(after[signal, name])
        if sum(each.passages for each in parts) >= MOVEMENT_FLOW_VPH * hours and now - was > MOVEMENT_LOSS_S:
            who = f"signal {signal} {name}"
            yield Harm("movement", who, was, now, f"{who}: mean delay rises from {was:.0f} s to {now:.0f} s")


def _count_rise(
    rule: Rule, what: str, old: Runs, new: Runs, field: Literal["long_passages", "dilemma_vehicles"]
) -> Iterator[Harm]:
    before, after = (
        {key: sum(getattr(each, field) for each in parts) for key, parts in by_movement(runs).items()}
        for runs in (old, new)
    )
    was, now = sum(before.values()), sum(after.values())
    if now > was:
        signal, name = key = max(after, key=lambda key: after[key] - before[key])
        who = f"signal {signal} {name}"
        text = f"{what} rise from {was} to {now}, most at {who} ({before[key]} to {after[key]})"
        yield Harm(rule, who, was, now, text)


def _long_passages(old: Runs, new: Runs) -> Iterator[Harm]:
    return _count_rise("long-passages", f"passages over {LONG_WAIT_S} s", old, new, "long_passages")


def _dilemmas(old: Runs, new: Runs) -> Iterator[Harm]:
    return _count_rise("dilemma-zone", "vehicles in a dilemma zone", old, new, "dilemma_vehicles")


def _longest_waits_s(runs: Runs) -> dict[str, int]:
    found: dict[str, int] = {}
    for run in runs:
        waits = [(f"signal {e.signal} lane group {e.group}", e.longest_red_s) for e in run.movements]
        waits += [(f"signal {e.signal} crossing of phase {e.phase}", e.longest_wait_s) for e in run.crossings]
        for who, wait_s in waits:
            found[who] = max(found.get(who, 0), wait_s)
    return found


def _long_waits(old: Runs, new: Runs) -> Iterator[Harm]:
    before = _longest_waits_s(old)
    limit_s = max([LONG_WAIT_S, *before.values()])
    for who, wait_s in _longest_waits_s(new).items():
        if wait_s > limit_s:
            text = f"{who}: a call waits {wait_s} s, and the limit is {limit_s} s"
            yield Harm("long-wait", who, before.get(who, 0), wait_s, text)
