"""Queue estimates against SUMO's true queues, under the file's plan: python -m benchmarks.queues"""

import argparse
import asyncio
import multiprocessing
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from edge_agent.uplink.reporting import GreenLog
from msgspec import structs

from benchmarks.corridors import NAMES, load_benchmark
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from sim.bench.observers import RedEnds
from sim.calibration.textbook import unsaturated_groups
from sim.emulator import Controller, MemoryLink
from sim.roadside import Roadside, RoadsideOptions
from sim.scenario import Scenario
from sim.traffic.simulation import Traffic
from tscs.terminal import print_table

SHARES = (0.0, 0.05, 0.1, 0.25, 0.5, 0.7)
OFFSETS_S = (-5.0, 1.7, 5.0)
MISSED = 0.05
AHEAD = "10%, one cycle ahead"


class Sensors:
    """An estimator at each signal, all with the same sources."""

    def __init__(self, corridor, seed, share, detectors=True, offset_s=0.0):
        self.share, self.detectors = share, detectors
        self.roadside = Roadside(corridor, seed, RoadsideOptions(clock_offset_s=offset_s))
        known = corridor if detectors else _without_detectors(corridor)
        self.estimators = {signal.id: TrafficEstimator(known, signal.id) for signal in corridor.signals}

    def step(self, time_s, ranked_fixes, samples):
        heard = self.roadside.step(time_s, [fix for rank, fix in ranked_fixes if rank < self.share])
        for key, estimator in self.estimators.items():
            for datagram in heard[key]:
                estimator.on_datagram(datagram, time_s)
            estimator.on_sample(
                samples[key] if self.detectors else replace(samples[key], detectors_on=0, counts=None)
            )
            estimator.advance(time_s)
        for discharge in filter(None, [each.discharge(time_s) for each in self.estimators.values()]):
            for estimator in self.estimators.values():
                estimator.on_discharge(discharge, time_s)


def _without_detectors(corridor):
    def bare(approach):
        groups = tuple(structs.replace(group, detectors=()) for group in approach.lane_groups)
        return structs.replace(approach, lane_groups=groups)

    signals = (structs.replace(s, approaches=tuple(map(bare, s.approaches))) for s in corridor.signals)
    return structs.replace(corridor, signals=tuple(signals))


def _unsaturated(corridor):
    return {(signal.id, group.id) for signal, group in unsaturated_groups(corridor)}


async def measure(scenario, folder):
    corridor, seed = scenario.corridor, scenario.seed
    traffic = Traffic(scenario, folder, max(SHARES), MISSED)
    controllers = {signal.id: Controller(signal, scenario.start_s) for signal in corridor.signals}
    views = {
        key: ControllerView(
            MemoryLink(each), each.signal, AgentSettings(), Ledger(MemoryStore(), key), lambda: traffic.time_s
        )
        for key, each in controllers.items()
    }
    arms = {
        f"Both, {share:.0%}" if share else "Detectors alone": Sensors(corridor, seed, share)
        for share in SHARES
    }
    arms["Connected vehicles alone, 10%"] = Sensors(corridor, seed, 0.1, detectors=False)
    skewed = {offset_s: Sensors(corridor, seed, 0.1, offset_s=offset_s) for offset_s in OFFSETS_S}
    red_ends, counted, greens = RedEnds(traffic), _unsaturated(corridor), defaultdict(GreenLog)
    errors, truths, forecasts = defaultdict(list), defaultdict(list), {}
    while traffic.time_s < scenario.end_s:
        time_s, actuations, presses, fixes = traffic.step({k: c.indications for k, c in controllers.items()})
        samples = {}
        for key, controller in controllers.items():
            controller.advance(time_s, actuations[key], presses.get(key, ()))
            samples[key] = await views[key].poll()
            greens[key].observe(samples[key])
        ranked = [(traffic.trips[fix.vehicle].connected_rank, fix) for fix in fixes]
        for sensors in (*arms.values(), *(skewed.values() if time_s <= scenario.measured_from_s else ())):
            sensors.step(time_s, ranked, samples)
        for key, groups in red_ends.step({k: c.indications for k, c in controllers.items()}):
            signal, timing = corridor.signal(key), views[key].running(time_s)
            if time_s <= scenario.measured_from_s or timing is None:
                continue
            standing = {name: each.estimators[key].standing_veh(30) for name, each in arms.items()}
            horizon_s = timing.plan.cycle_s * 3 // 2
            expected = greens[key].expected(timing, signal.phase_table(), time_s, horizon_s)
            made = {
                each.group: each
                for each in arms["Both, 10%"].estimators[key].forecast(time_s, expected, horizon_s)
            }
            for group, true_veh in (pair for pair in groups if (key, pair[0].id) in counted):
                truths[key, group.id].append(true_veh / group.lanes)
                for name, queues in standing.items():
                    errors[name].append(abs(queues[group.id] - true_veh) / group.lanes)
                then_s, series = forecasts.get((key, group.id), (0, ()))
                if time_s - then_s < len(series):
                    errors[AHEAD].append(abs(series[time_s - then_s] / 10 - true_veh) / group.lanes)
                forecasts[key, group.id] = time_s, made[group.id].queue_tenths_veh
    # The mean of this very run, which no history could better.
    errors["Historical mean"] = [abs(each - fmean(own)) for own in truths.values() for each in own]
    found_s = [
        (e.health().clock_offset_s, true_s) for true_s, s in skewed.items() for e in s.estimators.values()
    ]
    misses_s = [
        float("inf") if estimate_s is None else abs(estimate_s - true_s) for estimate_s, true_s in found_s
    ]
    return {name: fmean(values) for name, values in errors.items()}, misses_s


def run(name, seed, minutes):
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(
            measure(Scenario(corridor=load_benchmark(name), seed=seed, minutes=minutes), Path(folder))
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=int, default=30)
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        errors, misses_s = zip(
            *pool.map(partial(run, **vars(parser.parse_args())), NAMES, chunksize=1), strict=True
        )
    rows = (
        [key, *(f"{e[key]:.2f}" for e in errors), f"{fmean(e[key] for e in errors):.3f}"] for key in errors[0]
    )
    print_table(("Mean absolute error, vehicles per lane", *NAMES, "mean"), rows)
    every_s = sorted(miss_s for own in misses_s for miss_s in own)
    print(
        f"\nClock offsets of {OFFSETS_S} s after 15 minutes at 10%: {sum(m <= 0.3 for m in every_s)} of "
        f"{len(every_s)} within 0.3 s; median error {every_s[len(every_s) // 2]:.2f} s, worst {every_s[-1]:.2f} s"
    )


if __name__ == "__main__":
    main()
