"""The bench beside SUMO alone, and UTDF import beside its size: python -m benchmarks.speed"""

import multiprocessing
import re
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import libsumo

from benchmarks.corridors import DATA, load_benchmark
from benchmarks.optimizer import timed
from coordinator.stages.job import warm_up
from corridor.utdf import find_corridors, read_utdf
from sim.bench.loop import run
from sim.bench.spec import RunSpec
from sim.emulator import Controller
from sim.scenario import Scenario
from sim.traffic.simulation import Traffic


def adaptive(scenario):
    warm_up()
    began_s = time.perf_counter()
    run(RunSpec(scenario=scenario))
    return time.perf_counter() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sumo_alone(scenario):
    """The time inside SUMO's own steps, on the same network and trips under the file's plan."""
    with tempfile.TemporaryDirectory() as folder:
        traffic, alone_s, step = Traffic(scenario, Path(folder)), 0.0, libsumo.simulationStep
        controllers = {
            signal.id: Controller(signal, scenario.start_s) for signal in scenario.corridor.signals
        }

        def timed_step():
            nonlocal alone_s
            began_s = time.perf_counter()
            step()
            alone_s += time.perf_counter() - began_s

        libsumo.simulationStep = timed_step
        while traffic.time_s < scenario.end_s:
            time_s, actuations, presses, _ = traffic.step({k: c.indications for k, c in controllers.items()})
            for key, controller in controllers.items():
                controller.advance(time_s, actuations[key], presses.get(key, ()))
        return alone_s


def listing(path):
    found, seconds = timed(lambda: find_corridors(read_utdf(path)))
    return seconds, len(found)


def apart(work, given):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, given).result()


def tenfold(text):
    """Ten copies of each node, under new ids."""
    lines, section = [], ""
    for line in text.splitlines():
        cells = line.split(",")
        section = cells[0] if line.startswith("[") else section
        place = 0 if section == "[Nodes]" else 1
        if section == "[Network]" or len(cells) <= place or not cells[place].isdigit():
            lines.append(line)
            continue
        ids = range(1, len(cells)) if re.match(r"Up ID|Up Node|Dest Node|Node \d", line) else [place]
        for copy in range(10):
            moved = (
                str(int(c) + 100_000 * copy) if i in ids and c.isdigit() and int(c) else c
                for i, c in enumerate(cells)
            )
            lines.append(",".join(moved))
    return "\n".join(lines)


def main():
    scenario = Scenario(corridor=load_benchmark("mcclintock"))
    alone_s, (ours_s, memory_mb) = apart(sumo_alone, scenario), apart(adaptive, scenario)
    print(
        f"SUMO alone {alone_s:.1f} s; adaptive run {ours_s:.1f} s, {ours_s / alone_s:.1f} times, {memory_mb:.0f} MB"
    )
    tempe = DATA / "corridors" / "tempe_citywide_am.csv"
    with tempfile.TemporaryDirectory() as folder:
        (large := Path(folder) / "large.csv").write_text(tenfold(tempe.read_text()))
        rounds = [[apart(listing, path) for path in (tempe, large)] for _ in range(3)]
    (one_s, few), (ten_s, many) = (sorted(each)[1] for each in zip(*rounds, strict=True))
    print(f"--list: {few} corridors in {one_s:.2f} s, {many} in {ten_s:.2f} s, {ten_s / one_s:.1f} times")


if __name__ == "__main__":
    main()
