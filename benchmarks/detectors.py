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

METHOD = """Only two signals of McClintock run, so that the rest of the corridor does not hide what one detector does.
One detector fails for good as the warm-up ends, in both arms; an absent one is in the file but was never installed.
The first three places are on the heavier arterial approach of the large signal. The fourth is the only detector of a
side street's through lane at the small one. Zones fail as built, where nothing else counts that lane. The flow error is
the worst that the edge reported as valid, for any of that approach's lane groups with 100 vehicles an hour or more. It
is taken against the rate at which vehicles were generated, so it includes chance."""

SIGNALS = (99, 114)
KINDS = ("dead", "stuck", "chatter", "absent")
WARMUP_MINUTES, MINUTES = 10, 30  # The street starts empty, which misleads the flow estimate for some cycles.
MIN_FLOW_VPH = 100


class Outcome(NamedTuple):
    delay_s: float
    flow_error: float | None
    alarm: str
    alarm_after_s: int | None
    others: int  # channels that had an alarm and no fault


def _places(corridor):
    """By name: the signal, the channel that fails, and the detectors that the system knows of."""
    large, small = corridor.signals
    groups = {group.main_movement.turn: group for group in _heaviest(large, major=True).lane_groups}
    side = max(_heaviest(small, major=False).lane_groups, key=lambda group: group.volume_vph)
    loop = next(each for each in groups["through"].detectors if each.assumed)
    return {
        "Through zone": (large.id, _zone(groups["through"]), "as-built"),
        "Left-turn zone": (large.id, _zone(groups["left"]), "as-built"),
        "Advance loop": (large.id, loop.channel, "with-loops"),
        "Side street's zone": (small.id, _zone(side), "as-built"),
    }


def _heaviest(signal, major):
    return max((each for each in signal.approaches if each.major == major), key=lambda each: each.volume_vph)


def _zone(group):
    return min(group.detectors, key=lambda each: each.setback_m).channel


def _watched(spec):
    """The signal, the failing channel and its approach."""
    if not spec.failures:
        signal = spec.scenario.corridor.signals[0]
        return signal.id, None, _heaviest(signal, major=True)
    failure = spec.failures[0]
    return next(
        (failure.signal, failure.channel, approach)
        for approach, group in spec.scenario.corridor.signal(failure.signal).lane_groups()
        if any(each.channel == failure.channel for each in group.detectors)
    )


async def _watch(spec):
    from sim.bench.loop import Bench, quiet_logs

    quiet_logs()
    scenario, (signal, channel, approach) = spec.scenario, _watched(spec)
    true_vph = {g.id: g.volume_vph for g in approach.lane_groups if g.volume_vph >= MIN_FLOW_VPH}
    errors, alarm, alarm_after_s, alarmed = [], "", None, set()
    async with Bench(spec) as bench:
        while not bench.done:
            await bench.step()
            time_s, estimator = bench.traffic.time_s, bench.system.edges[signal].agent.estimator
            if time_s % 10:
                continue
            faults = estimator.health().detector_faults
            alarmed |= faults.keys()
            if channel in faults and not alarm:
                alarm, alarm_after_s = faults[channel], time_s - scenario.start_s - spec.failures[0].from_s
            for name, seen in estimator.outlook(time_s, 1).items():
                if time_s > scenario.measured_from_s and name in true_vph and seen.valid:
                    errors.append(seen.flow_vph / true_vph[name] - 1)
        result = await bench.finish()
    worst = max(errors, key=abs, default=None)
    return Outcome(result.traffic.delay_s(), worst, alarm, alarm_after_s, len(alarmed - {channel}))


def watch(spec):
    return asyncio.run(_watch(spec))


def results(seed=1, minutes=MINUTES, jobs=None, kinds=KINDS):
    corridor = import_corridor(
        utdf_file(BENCHMARKS["mcclintock"][0]), SIGNALS, name="mcclintock-two"
    ).corridor
    scenario = Scenario(corridor=corridor, seed=seed, minutes=minutes, warmup_minutes=WARMUP_MINUTES)
    specs = {("None", ""): RunSpec(scenario=scenario, detectors="as-built")}
    for place, (signal, channel, detectors) in _places(corridor).items():
        for kind in kinds:
            failure = DetectorFailure(signal, channel, kind, 0 if kind == "absent" else 60 * WARMUP_MINUTES)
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
            "" if own.flow_error is None else f"{own.flow_error:+.0%}",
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
    parser.add_argument("--minutes", type=int, default=MINUTES)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
