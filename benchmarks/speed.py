"""The bench beside SUMO's own steps, and UTDF import beside its size: python -m benchmarks.speed

With `--against FOLDER`, the whole of `tscs sim run` beside that of another checkout, both at once.
"""

import argparse
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import libsumo

from benchmarks.corridors import BENCHMARKS, DATA, load_benchmark
from benchmarks.tables import table
from coordinator.stages.job import warm_up
from corridor.utdf import find_corridors, read_utdf
from sim.bench.loop import run
from sim.bench.spec import RunSpec
from sim.scenario import Scenario

SCHEMES = ("plan", "cycle-free")
# Runs a command as the parent of last resort, so that the time of its fork server and its runs is counted too.
_TIMER = """
import ctypes, os, resource, subprocess, sys
ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
try:
    while True:
        os.wait()
except ChildProcessError:
    print(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
"""


def timed_run(spec):
    """Seconds of processor time in all and in SUMO's steps, and megabytes."""
    warm_up()
    sumo_s, step = 0.0, libsumo.simulationStep

    def timed_step():
        nonlocal sumo_s
        began_s = time.process_time()
        step()
        sumo_s += time.process_time() - began_s

    libsumo.simulationStep = timed_step
    return run(spec).cpu_s, sumo_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def listing(path):
    began_s = time.process_time()
    found = find_corridors(read_utdf(path))
    return time.process_time() - began_s, len(found)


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


def results(minutes=10):
    spec = RunSpec(
        scenario=Scenario(corridor=load_benchmark("mcclintock"), minutes=minutes, warmup_minutes=10)
    )
    rows = []
    for name, each in {"baseline": spec.baseline(), **{s: spec.with_scheme(s) for s in SCHEMES}}.items():
        all_s, sumo_s, memory_mb = apart(timed_run, each)
        rows.append(
            (f"`{name}`", f"{all_s:.1f}", f"{sumo_s:.1f}", f"{all_s / sumo_s:.1f}", f"{memory_mb:.0f}")
        )
    tempe = DATA / "corridors" / "tempe_citywide_am.csv"
    with tempfile.TemporaryDirectory() as folder:
        (large := Path(folder) / "large.csv").write_text(tenfold(tempe.read_text()))
        (one_s, few), (ten_s, many) = (apart(listing, path) for path in (tempe, large))
    head = ("Run", "Processor time, s", "In SUMO's steps, s", "Ratio", "Memory, MB")
    return (
        f"McClintock under street conditions, seed 1, {minutes + 10} simulated minutes.\n\n{table(head, rows)}\n\n"
        f"`import-utdf --list` finds the Tempe file's {few} corridors in {one_s:.2f} s, and {many} in a file ten times "
        f"the size in {ten_s:.2f} s, which is {ten_s / one_s:.1f} times as long."
    )


def against(other, minutes):
    """Each checkout reads a corridor file that it wrote, and has compiled its model before it is timed."""
    here, source = Path(__file__).resolve().parents[1], DATA / "corridors" / "tempe_citywide_am.csv"
    with tempfile.TemporaryDirectory() as folder:
        timers = []
        for place, root in enumerate((here, other.resolve())):
            tscs, file = [sys.executable, "-m", "tscs"], f"{folder}/{place}.toml"
            where = {"cwd": root, "env": {**os.environ, "PYTHONPATH": str(root)}, "text": True}
            signals = ",".join(map(str, BENCHMARKS["mcclintock"][1]))
            command = [
                *tscs,
                "sim",
                "run",
                file,
                "--minutes",
                str(minutes),
                "--jobs",
                "1",
                "--out",
                f"{folder}/{place}",
            ]
            for before in (["import-utdf", source, "--signals", signals, "-o", file], ["optimize", file]):
                subprocess.run([*tscs, *before], capture_output=True, check=True, **where)
            if "--conditions" in subprocess.check_output([*command, "--help"], **where):
                command += ["--conditions", "ideal"]
            timers.append(([sys.executable, "-c", _TIMER, *command], where))
        running = [subprocess.Popen(command, stdout=subprocess.PIPE, **where) for command, where in timers]
        ours_s, theirs_s = (float(each.communicate()[0]) for each in running)
    return f"sim run: {ours_s:.1f} s of processor time here, {theirs_s:.1f} s there; {ours_s / theirs_s:.2f} of it"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    print(against(options.against, options.minutes) if options.against else results(options.minutes))
