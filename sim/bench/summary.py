"""summary.json: both arms of a set of seeds, and the change between them."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from statistics import fmean
from typing import Any

import msgspec

from sim import spat_check
from sim.bench.harm import harms, violations_of
from sim.bench.intervals import Estimate, change_pct, estimate
from sim.bench.result import ControlResult, RunResult
from sim.bench.spec import RunSpec
from sim.traffic.measures import by_movement, mean_delay_s

FORMAT_VERSION = 1
STREETS = {"major": True, "minor": False, "total": None}
WAYS = ("forward", "backward")
_WORST_MIN_PASSAGES = 10  # in a run; a mean of fewer says little
# What the terminal and the report show of an arm's summary, beside its delay.
MEASURES: dict[str, Callable[[dict[str, Any]], float | None]] = {
    "Delay per trip, s": itemgetter("trip_delay_s"),
    "End to end, forward, s": lambda arm: arm["travel_time_s"]["forward"],
    "End to end, backward, s": lambda arm: arm["travel_time_s"]["backward"],
    "Mean pedestrian wait, s": itemgetter("ped_wait_s"),
    "Longest pedestrian wait, s": itemgetter("longest_ped_wait_s"),
    "Longest red with a call, s": itemgetter("longest_red_s"),
    "Passages over 150 s": itemgetter("passages_over_150_s"),
    "Vehicles in a dilemma zone": itemgetter("dilemma_zone_vehicles"),
}


def measures(arm: dict[str, Any]) -> dict[str, Callable[[dict[str, Any]], float | None]]:
    """MEASURES, with a network's end-to-end times given for each of its arterials."""

    def reader(place: int, way: str) -> Callable[[dict[str, Any]], float | None]:
        return lambda each: each["arterials"][place]["travel_time_s"][way]

    own = {
        f"{place + 1}. {each['name']}, {way}, s": reader(place, way)
        for place, each in enumerate(arm["arterials"])
        for way in WAYS
    }
    return {name: read for name, read in MEASURES.items() if not (own and name.startswith("End to"))} | own


def figure_text(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def change_text(summary: dict[str, Any], street: str) -> str:
    return Estimate(summary["change_pct"][street], summary["change_ci95_pct"][street]).text("%", signed=True)


def detectors_text(assumed_loops: int) -> str:
    if not assumed_loops:
        return "detectors as built"
    return f"with {assumed_loops} assumed loops, which the street does not have"


def delays_s(results: Sequence[RunResult], major: bool | None) -> list[float]:
    return [each.traffic.delay_s(major) for each in results]


def changes(before: Sequence[RunResult], after: Sequence[RunResult]) -> dict[str, Estimate]:
    return {
        name: change_pct(delays_s(before, major), delays_s(after, major)) for name, major in STREETS.items()
    }


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 2)


def _worst_movement(results: Sequence[RunResult]) -> dict[str, Any] | None:
    pooled = [
        (sum(each.delay_s for each in same) / passages, same[0])
        for same in zip(*(result.traffic.movements for result in results), strict=True)
        if (passages := sum(each.passages for each in same)) >= _WORST_MIN_PASSAGES * len(results)
    ]
    if not pooled:
        return None
    delay_s, worst = max(pooled, key=lambda pair: pair[0])
    return {"signal": worst.signal, "group": worst.group, "turn": worst.turn, "delay_s": round(delay_s, 2)}


def travel_times_s(results: Sequence[RunResult]) -> dict[str, float | None]:
    """None in a direction that no vehicle drove from end to end."""
    found = {}
    for place, name in enumerate(WAYS):
        times_s = [time_s for each in results for time_s in each.traffic.end_to_end_s[place]]
        found[name] = round(fmean(times_s), 1) if times_s else None
    return found


def arterial_times(results: Sequence[RunResult]) -> list[dict[str, Any]]:
    """`travel_times_s` for each arterial of a network."""
    rows = []
    for same in zip(*(each.traffic.arterials for each in results), strict=True):
        times_s = {way: [time_s for each in same for time_s in each.times_s(way)] for way in WAYS}
        means_s = {way: round(fmean(each), 1) if each else None for way, each in times_s.items()}
        counts = {way: len(each) for way, each in times_s.items()}
        rows.append({"name": same[0].name, "travel_time_s": means_s, "vehicles": counts})
    return rows


def _movements(results: Sequence[RunResult]) -> list[dict[str, Any]]:
    rows = []
    for (signal, name), parts in by_movement(each.traffic for each in results).items():
        passages = sum(each.passages for each in parts)
        delay_s = round(mean_delay_s(parts), 2) if passages else None
        rows.append(
            {
                "signal": signal,
                "movement": name,
                "vehicles": round(passages / len(results), 1),
                "delay_s": delay_s,
            }
        )
    return rows


def arm_summary(results: Sequence[RunResult]) -> dict[str, Any]:
    runs = [each.traffic for each in results]
    buses_s = [delay_s for each in runs for delay_s in each.bus_delays_s]
    from_indications = {
        "ped_wait_s": round(fmean(each.ped_wait_s for each in runs), 2),
        "longest_red_s": max(each.longest_red_s for each in runs),
        "longest_ped_wait_s": max(each.longest_ped_wait_s for each in runs),
        "dilemma_zone_vehicles": sum(each.dilemma_vehicles for each in runs),
    }
    delays = {f"{name}_delay_s": estimate(delays_s(results, major)) for name, major in STREETS.items()}
    return {
        **{name: round(each.mean, 2) for name, each in delays.items()},
        "ci95": {name: _rounded(each.ci95) for name, each in delays.items()},
        "vehicles": round(fmean(each.traffic.vehicles for each in results)),
        "teleports": sum(each.traffic.teleports for each in results),
        "stopped_share": round(fmean(each.traffic.stopped_share() for each in results), 3),
        **(from_indications if runs[0].watched else dict.fromkeys(from_indications)),
        "passages_over_150_s": sum(each.long_passages for each in runs),
        "trip_delay_s": round(fmean(each.trip_delay_s for each in runs), 2),
        "travel_time_s": travel_times_s(results),
        "arterials": arterial_times(results),
        "worst_movement": _worst_movement(results),
        "movements": _movements(results),
        **({"bus_delay_s": round(fmean(buses_s), 2)} if buses_s else {}),
    }


def summarize(
    specs: Sequence[RunSpec], before: Sequence[RunResult], after: Sequence[RunResult]
) -> dict[str, Any]:
    """`specs` are those of the adaptive arm. Counts of events are totals over the seeds; longest waits are maxima."""
    spec, scenario, change = specs[0], specs[0].scenario, changes(before, after)
    controls = [each.control for each in after if each.control]
    violations = [text for each in before for text in each.violations] + violations_of(before, after)
    harm = harms(before, after)

    def mean(read: Callable[[ControlResult], float]) -> float:
        return round(fmean([read(each) for each in controls] or [0.0]), 2)

    return {
        "format": FORMAT_VERSION,
        "corridor": scenario.corridor.id,
        "demand": scenario.demand,
        "conditions": scenario.conditions,
        "detectors": "with-loops" if spec.assumed_loops else "as-built",
        "assumed_loops": spec.assumed_loops,
        "minutes": scenario.measured_s // 60,
        "seeds": [each.scenario.seed for each in specs],
        "arm": spec.arm,
        "penetration": spec.penetration,
        "scheme": spec.scheme if spec.arm == "adaptive" else None,
        "delivery": spec.edge_delivery,
        "transport": spec.transport,
        "baseline": arm_summary(before),
        "adaptive": arm_summary(after),
        "change_pct": {name: round(each.mean, 2) for name, each in change.items()},
        "change_ci95_pct": {name: _rounded(each.ci95) for name, each in change.items()},
        "no_harm": not harm,
        "harm": [
            each._replace(baseline=round(each.baseline, 2), adaptive=round(each.adaptive, 2))._asdict()
            for each in harm
        ],
        "plans_applied": sum(len(each.plans) for each in controls),
        "plans_by_signal": {
            str(signal.id): sum(plan.signal == signal.id for each in controls for plan in each.plans)
            for signal in scenario.corridor.signals
        },
        "safety_violations": len(violations),
        "first_violations": violations[:20],
        "file_yellow_traps": sorted({name for each in (*before, *after) for name in each.file_traps}),
        "queue_mae_veh": mean(lambda each: each.queue_mae_veh),
        "uplink_bytes_per_s": mean(lambda each: each.uplink_bytes_per_s),
        "longest_solve_s": round(
            max((solve_s for each in controls for solve_s in each.solves_s), default=0.0), 3
        ),
        "stages_timed_out": sum(each.timed_out for each in controls),
        "faults": [msgspec.to_builtins(each.recovery) for each in controls if each.recovery],
        **(spat_check.summary(spat_check.combined(c.spat for c in controls if c.spat)) if spec.spat else {}),
    }
