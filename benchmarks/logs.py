"""Memory and processor time of `tscs replay` on large event logs: python -m benchmarks.logs

Each log is made from the real one, at a size and at a tenth of it, in a temporary folder that needs room for
twice that size. The peer is one pass of Python's `csv` module over the smaller file.
"""

import argparse
import csv
import gzip
import itertools
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.corridors import DATA
from protocols.eventlog.archives import MAX_BYTES
from tscs.terminal import print_table

LOG, TABLE = (DATA / "corridors" / f"hires_1136_{name}.csv" for name in ("events", "detectors"))
DEVICE = ",1136,"
COPIES = 20  # of each event in the dense log, which stays under the limit of events in an hour


def many_devices(text):
    yield text
    yield from (text.replace(DEVICE, f",{device},") for device in itertools.count(2000))


def one_device(text):
    """The log's two hours, again and again."""
    start = datetime(2024, 4, 15, 12)
    marked = text.replace("2024-04-15 12:", "A").replace("2024-04-15 13:", "B")
    for hours in itertools.count(0, 2):
        first, second = (f"{start + timedelta(hours=hours + each):%Y-%m-%d %H:}" for each in (0, 1))
        yield marked.replace("A", first).replace("B", second)


def one_dense_device(text):
    """With copies of each event on phases and channels that are not replayed, so that it spans days, not months."""
    rows = (line.rpartition(",") for line in text.splitlines())
    return one_device(
        "".join(f"{head},{int(number) + 300 * copy}\n" for head, _, number in rows for copy in range(COPIES))
    )


# The estimator steps through every second of a log. At its true density, 2 GB of one device is four months.
KINDS = {
    "many-devices": (many_devices, 2000),
    "one-dense-device": (one_dense_device, 2000),
    "one-device": (one_device, 40),
}


def write_log(path, kind, size):
    header, _, text = LOG.read_text().partition("\n")
    with path.open("w") as file:
        left = size - file.write(header + "\n")
        for piece in kind(text):
            if len(piece) >= left:
                file.write(piece[: piece.rfind("\n", 0, left) + 1])
                return
            left -= file.write(piece)


def replay(path):
    """Processor seconds, peak megabytes, rows, and the last line of standard error."""
    command = [sys.executable, "-m", "tscs", "replay", path, "--detectors", TABLE]
    with tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process:
            rows = sum(1 for _ in process.stdout)
            usage = os.wait4(process.pid, 0)[2]
        errors.seek(0)
        last = "".join(errors.read().splitlines()[-1:])
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, max(rows - 1, 0), last


def peer_s(path):
    start_s = time.process_time()
    with path.open(newline="") as file:
        sum(1 for _ in csv.reader(file))
    return time.process_time() - start_s


def measure(name, path, share):
    kind, megabytes = KINDS[name]
    size = round(megabytes * 1e6 * share)
    write_log(path, kind, size // 10)
    (small_s, small_mb, _, _), csv_s = replay(path), peer_s(path)
    write_log(path, kind, size)
    large_s, large_mb, rows, last = replay(path)
    if not rows:
        sys.exit(last)
    figures = (small_mb, large_mb, small_s, large_s, large_s / small_s, small_s / csv_s)
    return name, f"{size / 1e6:g}", rows, *(f"{figure:.1f}" for figure in figures)


def refusals(path):
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    yield "plain", replay(path)
    for name, data in (("gzip of blank lines", b"\n" * 10**7), ("gzip of a log", LOG.read_bytes())):
        with path.open("wb") as file:
            file.writelines(itertools.repeat(gzip.compress(data), MAX_BYTES // len(data) + 1))
        yield name, replay(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the full sizes")
    parser.add_argument("--only", nargs="+", choices=[*KINDS, "refusals"], default=[*KINDS, "refusals"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        head = (
            "Log",
            "MB",
            "Rows",
            "Peak MB, a tenth",
            "Peak MB",
            "CPU s, a tenth",
            "CPU s",
            "Ratio",
            "A tenth / csv",
        )
        print_table(head, [measure(name, path, arguments.share) for name in KINDS if name in arguments.only])
        for name, (cpu_s, megabytes, _, last) in refusals(path) if "refusals" in arguments.only else ():
            print(f"Past the limit, {name}: {cpu_s:.1f} s, {megabytes:.0f} MB. {last.rpartition(': ')[2]}")


if __name__ == "__main__":
    main()
