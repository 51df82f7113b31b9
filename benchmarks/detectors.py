"""One detector fails while the system is in control: python -m benchmarks.detectors"""

import argparse
import asyncio
import multiprocessing
from typing import NamedTuple

from benchmarks.corridors import BENCHMARKS, CACHE, utdf_file
from benchmarks.tables import table
from corridor.utdf import import_corridor
from sim.bench.failures import DetectorFailure
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario

METHOD = """Two signals of McClintock run, so that the rest of the corridor does not hide what one detector does. At the
large one, a detector of the heavier arterial approach fails for good as the warm-up ends, in both arms; an absent one
was never there. Stop-bar zones fail as built, where nothing else counts that lane. The flow error is the worst that the
edge reported, while it called the figure valid, for any of that approach's lane groups with 100 vehicles an hour or
more. It is taken against the rate at which vehicles were generated, so it includes chance."""

SIGNALS = (99, 114)
KINDS = ("dead", "stuck", "chatter", "absent")
WARMUP_MINUTES = 8
MIN_FLOW_VPH = 100


class Outcome(NamedTuple):
    delay_s: float
    flow_error: float
    alarm: str
    alarm_after_s: int | None
    others: int  # channels that had an alarm and no fault


def _approach(corridor):
    return max((a for a in corridor.signals[0].approaches if a.major), key=lambda each: each.volume_vph)


def _places(corridor):
    """By name: the channel that fails, and the detectors that the system knows of."""
    groups = {group.main_movement.turn: group for group in _approach(corridor).lane_groups}
    zone = {turn: min(group.detectors, key=lambda each: each.setback_m) for turn, group in groups.items()}
    loop = next(each for each in groups["through"].detectors if each.assumed)
    return {
        "Through zone": (zone["through"].channel, "as-built"),
        "Left-turn zone": (zone["left"].channel, "as-built"),
        "Advance loop": (loop.channel, "with-loops"),
    }


async def _watch(spec):
    from sim.bench.loop import Bench, quiet_logs

    quiet_logs()
    scenario = spec.scenario
    true_vph = {
        g.id: g.volume_vph for g in _approach(scenario.corridor).lane_groups if g.volume_vph >= MIN_FLOW_VPH
    }
    channel = spec.failures[0].channel if spec.failures else None
    worst, alarm, alarm_after_s, alarmed = 0.0, "", None, set()
    async with Bench(spec) as bench:
        while not bench.done:
            await bench.step()
            time_s, estimator = bench.traffic.time_s, bench.system.edges[SIGNALS[0]].agent.estimator
            if time_s % 10:
                continue
            faults = estimator.health().detector_faults
            alarmed |= faults.keys()
            if channel in faults and not alarm:
                alarm, alarm_after_s = faults[channel], time_s - scenario.start_s - spec.failures[0].from_s
            for name, seen in estimator.outlook(time_s, 1).items():
                if time_s > scenario.measured_from_s and name in true_vph and seen.valid:
                    worst = max(worst, seen.flow_vph / true_vph[name] - 1, key=abs)
        result = await bench.finish()
    return Outcome(result.traffic.delay_s(), worst, alarm, alarm_after_s, len(alarmed - {channel}))


def watch(spec):
    return asyncio.run(_watch(spec))


def results(seed=1, minutes=15, jobs=None, kinds=KINDS):
    corridor = import_corridor(
        utdf_file(BENCHMARKS["mcclintock"][0]), SIGNALS, name="mcclintock-two"
    ).corridor
    scenario = Scenario(corridor=corridor, seed=seed, minutes=minutes, warmup_minutes=WARMUP_MINUTES)
    specs = {("None", ""): RunSpec(scenario=scenario, detectors="as-built")}
    for place, (channel, detectors) in _places(corridor).items():
        for kind in kinds:
            failure = DetectorFailure(
                SIGNALS[0], channel, kind, 0 if kind == "absent" else 60 * WARMUP_MINUTES
            )
            specs[place, kind] = RunSpec(scenario=scenario, detectors=detectors, failures=(failure,))
    # An advance loop calls nothing, so its failure leaves the baseline as it was.
    baselines = [(specs["None", ""] if s.detectors == "with-loops" else s).baseline() for s in specs.values()]
    before = run_many(baselines, CACHE, jobs)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["sim.bench.preload"])
    with context.Pool(jobs, maxtasksperchild=1) as pool:
        after = pool.map(watch, specs.values(), chunksize=1)
    rows = (
        (
            *names,
            f"{own.alarm}, after {own.alarm_after_s} s" if own.alarm else "none",
            own.others,
            f"{own.flow_error:+.0%}",
            f"{baseline.traffic.delay_s():.1f}",
            f"{own.delay_s:.1f}",
        )
        for names, baseline, own in zip(specs, before, after, strict=True)
    )
    head = (
        "Detector",
        "Failure",
        "Alarm",
        "Other alarms",
        "Worst flow error",
        "Baseline delay, s",
        "Adaptive, s",
    )
    return (
        f"{table(head, rows)}\n\nSeed {seed}, {minutes} minutes after {WARMUP_MINUTES} of warm-up, under street "
        f"conditions and `{specs['None', ''].scheme}`, with 10% of vehicles connected."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=int, default=15)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
