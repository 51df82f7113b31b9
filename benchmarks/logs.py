"""Memory and processor time of `tscs replay` on large event logs: python -m benchmarks.logs"""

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
from benchmarks.tables import table
from protocols.eventlog.archives import MAX_BYTES

METHOD = """Each log is made from the real one of two hours, at its size and at a tenth of that, in a temporary folder.
In the first, the real log is repeated under other device ids. In the other two it is repeated in time, and the dense
one also has each event on 19 other phases or channels, so that it spans less time. Times include the command's start.
The peer is one pass of Python's `csv` module over the smaller file. Linux counts the benchmark's own peak of memory in
that of each command it starts, so the figures for memory are upper bounds."""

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
    "one-dense-device": (one_dense_device, 200),
    "one-device": (one_device, 10),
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


def measure(name, path, megabytes=None):
    kind, usual_mb = KINDS[name]
    size = round((megabytes or usual_mb) * 1e6)
    write_log(path, kind, size // 10)
    (small_s, small_mb, _, _), csv_s = replay(path), peer_s(path)
    write_log(path, kind, size)
    large_s, large_mb, rows, last = replay(path)
    if not rows:
        sys.exit(last)
    return (
        name.replace("-", " ").capitalize(),
        f"{size / 1e6:,.0f}",
        f"{rows:,}",
        f"{small_mb:.0f} / {large_mb:.0f}",
        f"{small_s:.1f} / {large_s:.1f}",
        f"{large_s / small_s:.1f}",
        f"{small_s / csv_s:.0f}",
    )


def refusals(path):
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    yield "a plain file", replay(path)
    for name, data in (("a gzip of blank lines", b"\n" * 10**7), ("a gzip of a log", LOG.read_bytes())):
        with path.open("wb") as file:
            file.writelines(itertools.repeat(gzip.compress(data), MAX_BYTES // len(data) + 1))
        yield name, replay(path)


def _refusal_text(name, outcome):
    cpu_s, megabytes, rows, last = outcome
    if rows or "limit" not in last:
        sys.exit(f"{name} was not refused for its size: {last}")
    return f"{name} in {cpu_s:.1f} s and {megabytes:.0f} MB"


def results(only=(*KINDS, "refusals"), megabytes=None):
    head = (
        "Log",
        "Size, MB",
        "Rows written",
        "Peak memory, MB: a tenth / all",
        "Processor time, s: a tenth / all",
        "Ratio of the times",
        "A tenth, against the peer",
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        text = table(head, [measure(name, path, megabytes) for name in KINDS if name in only])
        if "refusals" in only:
            refused = "; ".join(itertools.starmap(_refusal_text, refusals(path)))
            text += (
                f"\n\nInput just past the limit of {MAX_BYTES / 1e9:g} GB, unpacked, was refused: {refused}."
            )
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, help="of each log, in place of its usual size")
    parser.add_argument("--only", nargs="+", choices=[*KINDS, "refusals"], default=[*KINDS, "refusals"])
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
