"""Queue and flow estimates against SUMO's truth, under the file's plan: python -m benchmarks.queues"""

import argparse
import asyncio
import multiprocessing
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from msgspec import structs

from benchmarks.corridors import NAMES, load_benchmark, title
from benchmarks.tables import table
from corridor.model import as_built
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from edge_agent.uplink.greens import GreenLog
from sim.bench.observers import RedEnds
from sim.calibration.textbook import unsaturated_groups
from sim.emulator import Controller, MemoryLink
from sim.roadside import Roadside, RoadsideOptions
from sim.scenario import Scenario
from sim.traffic.simulation import Traffic

METHOD = """The file's plan runs, and several estimators watch the same traffic, each with other sources. At the end of
each red, a lane group's estimated standing queue is set beside the one in SUMO; groups at 90% of capacity or more are
left out. The forecast is the one made at the end of the red before. Its rival is each group's mean queue in that very
run, which is known only afterwards and includes the queue that it is held against. The last row leaves that one queue
out, and so shows what a perfect history would give. Detectors and the file err as on the street, but polls take no
time."""

OFFSET_S = 1.7
AHEAD, MEAN = "With loops, 10%: the forecast from one cycle before", "Its rival: the mean of the run"
OTHERS = "The mean of the run's other reds"
WARMUP_MINUTES, MINUTES = 6, 15
FORECASTER, FLOW_COUNTER = "With loops, 10%", "As built, 10%"


class Second(NamedTuple):
    time_s: int
    samples: dict  # by signal
    ranked_fixes: list
    red_ends: list  # signal, its groups with their true queues, its expected greens, and their horizon


async def street(scenario, folder, penetration):
    corridor, traffic = scenario.corridor, Traffic(scenario, folder, penetration)
    controllers = {signal.id: Controller(signal, scenario.start_s) for signal in corridor.signals}
    views = {
        key: ControllerView(
            MemoryLink(each), each.signal, AgentSettings(), Ledger(MemoryStore(), key), lambda: traffic.time_s
        )
        for key, each in controllers.items()
    }
    red_ends, greens = RedEnds(traffic), defaultdict(GreenLog)
    while traffic.time_s < scenario.end_s:
        time_s, actuations, presses, fixes = traffic.step({k: c.indications for k, c in controllers.items()})
        samples, ended = {}, []
        for key, controller in controllers.items():
            controller.advance(time_s, actuations[key], presses.get(key, ()))
            if sample := await views[key].poll():
                samples[key] = sample
                greens[key].observe(sample)
        for key, groups in red_ends.step({k: c.indications for k, c in controllers.items()}):
            if time_s > scenario.measured_from_s and (timing := views[key].running(time_s)):
                horizon_s = timing.plan.cycle_s * 3 // 2
                expected = greens[key].expected(timing, corridor.signal(key).phase_table(), time_s, horizon_s)
                ended.append((key, groups, expected, horizon_s))
        yield Second(time_s, samples, [(traffic.trips[f.vehicle].connected_rank, f) for f in fixes], ended)


class Sensors:
    """An estimator at each signal, all with the same sources."""

    def __init__(self, known, detectors=True):
        self._detectors = detectors
        known = known if detectors else _without_detectors(known)
        self.estimators = {signal.id: TrafficEstimator(known, signal.id) for signal in known.signals}

    def step(self, time_s, samples, heard):
        discharges = {}
        for key, sample in samples.items():
            estimator = self.estimators[key]
            for datagram in heard.get(key, ()):
                estimator.on_datagram(datagram, time_s)
            estimator.on_sample(sample if self._detectors else replace(sample, detectors_on=0, counts=None))
            estimator.advance(time_s)
            discharges[key] = estimator.discharge(time_s)
        for estimator in self.estimators.values():
            for discharge in filter(None, map(discharges.get, estimator.upstream_signals)):
                estimator.on_discharge(discharge, time_s)


def _without_detectors(corridor):
    def bare(approach):
        groups = tuple(structs.replace(group, detectors=()) for group in approach.lane_groups)
        return structs.replace(approach, lane_groups=groups)

    signals = (structs.replace(s, approaches=tuple(map(bare, s.approaches))) for s in corridor.signals)
    return structs.replace(corridor, signals=tuple(signals))


def _flow_error(corridor, flows_vph):
    true_vph = {(s.id, group.id): group.volume_vph for s in corridor.signals for _, group in s.lane_groups()}
    return sum(abs(flows_vph[key] - each) for key, each in true_vph.items()) / sum(true_vph.values())


async def measure(scenario, folder):
    corridor, told = scenario.corridor, scenario.told()
    arms = {
        "With loops, no connected vehicles": (0.0, Sensors(told)),
        FORECASTER: (0.1, Sensors(told)),
        "As built, no connected vehicles": (0.0, Sensors(as_built(told))),
        FLOW_COUNTER: (0.1, Sensors(as_built(told))),
        "As built, 70%": (0.7, Sensors(as_built(told))),
        "No detectors, 10%": (0.1, Sensors(told, detectors=False)),
    }
    options = RoadsideOptions(clock_offset_s=OFFSET_S)
    radios = {share: Roadside(corridor, scenario.seed, options) for share in (0.1, 0.7)}
    counted = {(signal.id, group.id) for signal, group in unsaturated_groups(corridor)}
    errors, truths, forecasts = {name: [] for name in (*arms, AHEAD)}, defaultdict(list), {}
    forecasters = arms[FORECASTER][1].estimators
    async for time_s, samples, ranked, red_ends in street(scenario, folder, max(radios)):
        heard = {
            p: radio.step(time_s, [fix for rank, fix in ranked if rank < p]) for p, radio in radios.items()
        }
        for share, sensors in arms.values():
            sensors.step(time_s, samples, heard.get(share, {}))
        for key, groups, expected, horizon_s in red_ends:
            standing = {name: each.estimators[key].standing_veh(30) for name, (_, each) in arms.items()}
            made = {each.group: each for each in forecasters[key].forecast(time_s, expected, horizon_s)}
            for group, true_veh in (pair for pair in groups if (key, pair[0].id) in counted):
                truths[key, group.id].append(true_veh / group.lanes)
                for name, queues in standing.items():
                    errors[name].append(abs(queues[group.id] - true_veh) / group.lanes)
                then_s, series = forecasts.get((key, group.id), (0, ()))
                if time_s - then_s < len(series):
                    errors[AHEAD].append(abs(series[time_s - then_s] / 10 - true_veh) / group.lanes)
                forecasts[key, group.id] = time_s, made[group.id].queue_tenths_veh
    errors[MEAN] = [abs(each - fmean(own)) for own in truths.values() for each in own]
    errors[OTHERS] = [
        abs(each - (sum(own) - each) / (len(own) - 1)) for own in truths.values() if own[1:] for each in own
    ]
    on_file = {(s.id, group.id): group.volume_vph for s in told.signals for _, group in s.lane_groups()}
    estimated = {
        (key, name): seen.flow_vph
        for key, estimator in arms[FLOW_COUNTER][1].estimators.items()
        for name, seen in estimator.outlook(scenario.end_s, 1).items()
    }
    return (
        {name: fmean(values) for name, values in errors.items()},
        (_flow_error(corridor, on_file), _flow_error(corridor, estimated)),
        [each.health().clock_offset_s for each in forecasters.values()],
    )


def run(name, seed, minutes):
    scenario = Scenario(
        corridor=load_benchmark(name), seed=seed, minutes=minutes, warmup_minutes=WARMUP_MINUTES
    )
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(measure(scenario, Path(folder)))


def results(seed=1, minutes=MINUTES, jobs=None, names=NAMES):
    with multiprocessing.get_context("spawn").Pool(jobs, maxtasksperchild=1) as pool:
        measured = pool.map(partial(run, seed=seed, minutes=minutes), names, chunksize=1)
    errors, flow_errors, offsets_s = zip(*measured, strict=True)
    rows = (
        [key, *(f"{e[key]:.2f}" for e in errors), f"{fmean(e[key] for e in errors):.2f}"] for key in errors[0]
    )
    on_file, estimated = map(fmean, zip(*flow_errors, strict=True))
    every_s = [each for own in offsets_s for each in own]
    misses_s = [abs(each - OFFSET_S) for each in every_s if each is not None]
    return (
        f"{table(('Mean absolute error, vehicles a lane', *map(title, names), 'Mean'), rows)}\n\n"
        f"Seed {seed}, {minutes} minutes after {WARMUP_MINUTES} of warm-up. "
        "The lane groups' volumes on file were wrong by "
        f"{on_file:.1%} on average; as built, at 10%, the estimated flows were wrong by {estimated:.1%} at the end. "
        f"The vehicles' clock ran {OFFSET_S} s ahead. With loops, at 10%, {len(misses_s)} of {len(every_s)} signals "
        f"had found the offset, with a median error of {median(misses_s):.2f} s and a worst of {max(misses_s):.2f} s."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=int, default=MINUTES)
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--jobs", type=int)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
