"""Whether SPaT comes true, what its promises are worth, and what they cost: python -m benchmarks.spat"""

import argparse
import asyncio
import bisect
import socket
import struct
import time
from statistics import fmean, median
from typing import get_args

from msgspec import structs

from benchmarks import edge
from benchmarks.corridors import CACHE, NAMES, title
from benchmarks.priority import MINUTES, SEEDS, WARMUP_MINUTES, plain_specs
from benchmarks.tables import table
from corridor.files import example_corridor
from protocols.j2735.spat import CONFIDENCE_PCT
from protocols.messages import Scheme
from protocols.ntcip import objects as ntcip
from sim import maps, spat_check
from sim.bench.harm import harms
from sim.bench.intervals import estimate
from sim.bench.loop import quiet_logs
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.broker import HOST
from sim.emulator import Controller, EmulatorOptions
from sim.load.city import shortened
from sim.options import Fault
from sim.scenario import Scenario

METHOD = """An arterial green's end is *certain* from the first message in which its `minEndTime` equals its
`maxEndTime`. The error of `likelyTime` is that of the message sent 10 s before the green really ended. The cost is the
rise in total delay, in points of the baseline's delay. One run's delay varies by several points by chance alone, so
read the cost from the last row, whose interval is over all the runs."""
REPLY_S = 0.094
SO_TIMESTAMP, TIMEVAL = 29, struct.Struct("@ll")  # of Linux
HEAD = ("Messages", "Violations", "Arterial greens", "Certain 4 s ahead", "Error of `likelyTime`, s")
CONFIDENCE_BANDS = ((0, 1), (2, 4), (5, 8), (9, 11), (12, 14), (15, 15))


def cells(results):
    whole = spat_check.combined(each.control.spat for each in results)
    found = spat_check.summary(whole)
    share, error_s = found["spat_certain_share"], found["spat_likely_error_s"]
    return (
        f"{whole.messages:,}",
        whole.violations,
        len(whole.notices_s),
        "none ended" if share is None else f"{share:.0%}",
        "none given"
        if error_s is None
        else f"{error_s:.1f}" + f", {whole.unforecast} not given" * bool(whole.unforecast),
    )


def listed(violations):
    """The first few, so that a count above zero can be looked into."""
    return "".join(f"\n\n- A violation: {text}" for text in violations[:3])


def first_violations(results):
    return [text for each in results for text in each.control.spat.first_violations]


def confidence_table(results):
    tallies, rows = spat_check.combined(each.control.spat for each in results).confidence, []
    for low, high in CONFIDENCE_BANDS:
        band = {code: each for code, each in tallies.items() if low <= code <= high}
        if told := sum(count for count, _ in band.values()):
            stated = sum(CONFIDENCE_PCT[code] * count for code, (count, _) in band.items()) / told
            rows.append(
                (f"{stated:.0f}%", f"{sum(true for _, true in band.values()) / told:.0%}", f"{told:,}")
            )
    return table(("Stated confidence", "Came true within 2 s", "Forecasts"), rows)


def corridors(names, seeds, minutes, warmup_minutes, jobs):
    """The runs without SPaT are those of the section on priority, so they have its buses."""
    plain = plain_specs(names, seeds, minutes, warmup_minutes)
    arms = ([each.baseline() for each in plain], plain, [structs.replace(each, spat=True) for each in plain])
    runs = list(zip(*(run_many(specs, CACHE, jobs=jobs) for specs in arms), strict=True))
    groups = {title(name): runs[at * len(seeds) :][: len(seeds)] for at, name in enumerate(names)}
    rows = []
    for name, group in (*groups.items(), ("All", runs)):
        baseline, without, with_spat = zip(*group, strict=True)
        costs = [100 * (s.traffic.delay_s() - p.traffic.delay_s()) / b.traffic.delay_s() for b, p, s in group]
        caught = " / ".join(
            str(sum(e.traffic.dilemma_vehicles for e in arm)) for arm in (baseline, without, with_spat)
        )
        harm = (
            ""
            if name == "All"
            else " / ".join(str(len(harms(baseline, arm))) for arm in (without, with_spat))
        )
        rows.append((name, *cells(with_spat), estimate(costs).text(signed=True), caught, harm))
    head = (
        "Corridor",
        *HEAD,
        "Cost, points",
        "In a dilemma zone: baseline / without / with",
        "Harms: without / with",
    )
    return (
        f"{table(head, rows)}\n\n`cycle-free` under street conditions, with loops and 10% of vehicles "
        f"connected; seeds {', '.join(map(str, seeds))}; {minutes} minutes after {warmup_minutes} of warm-up. "
        f"The same runs show how far the confidence in `likelyTime` can be believed, for greens and reds.\n\n"
        f"{confidence_table([each[2] for each in runs])}{listed(first_violations(each[2] for each in runs))}"
    )


def schemes_and_faults(seed, jobs):
    scenario = Scenario(corridor=shortened(example_corridor(), 3), seed=seed, minutes=4, warmup_minutes=2)
    spec = RunSpec(scenario=scenario, spat=True)
    cases = {f"`{scheme}`": [spec.with_scheme(scheme)] for scheme in get_args(Scheme)}
    cases[f"`cycle-free`, under each of the {len(get_args(Fault))} faults"] = [
        structs.replace(spec, fault=fault) for fault in get_args(Fault)
    ]
    found = {name: run_many(specs, CACHE, jobs=jobs) for name, specs in cases.items()}
    rows = [(name, *cells(each)) for name, each in found.items()]
    return (
        f"{table(('Scheme', *HEAD), rows)}\n\n"
        f"The example corridor's first three signals under street conditions; seed {seed}; 4 minutes after 2."
        f"{listed(first_violations(each for runs in found.values() for each in runs))}"
    )


class Cabinet(edge.Street):
    """A slow controller that notes when it is polled and what it shows, and the roadside unit beside it."""

    def __init__(self, now_s):
        super().__init__(now_s)
        self.changes, self.polls_s, self.broadcasts = [], [], []
        options = EmulatorOptions(latency_s=REPLY_S)
        self.controller = Controller(self.signal, now_s, options, lambda *change: self.changes.append(change))
        read = self.controller.get

        def noting(oids, *more):
            if (*ntcip.PHASE_STATUS_GROUP_GREENS, 1) in oids:
                self.polls_s.append(time.time())
            return read(oids, *more)

        self.controller.get = noting

    def receive(self, unit):
        """The kernel notes the time, as this process may be busy sending BSMs."""
        data, ((*_, stamp),), *_ = unit.recvmsg(4096, socket.CMSG_SPACE(TIMEVAL.size))
        seconds, microseconds = TIMEVAL.unpack(stamp)
        self.broadcasts.append((seconds + microseconds / 1e6, data))


async def daemon(seconds):
    cabinet = Cabinet(int(time.time()))
    unit, loop = socket.socket(type=socket.SOCK_DGRAM), asyncio.get_running_loop()
    unit.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    unit.bind((HOST, 0))
    loop.add_reader(unit, cabinet.receive, unit)
    settings = (
        f'{edge.IN_CONTROL}roadside.send = {{ host = "{HOST}", port = {unit.getsockname()[1]} }}\n'
        'control.priority.bus = ["EB", "WB"]\n[control.spat]\nregion = 1\ngroups.5.protected = 5\n'
    )
    try:
        bsms, polls, share, memory = await edge.daemon(seconds, "adaptive", settings, cabinet)
    finally:
        loop.remove_reader(unit)
        unit.close()
    end_s = cabinet.broadcasts[-1][0]
    times_s = [time_s for time_s, _ in cabinet.broadcasts if time_s > end_s - seconds]
    ages_ms = sorted(
        1000 * (t - cabinet.polls_s[bisect.bisect(cabinet.polls_s, t - REPLY_S) - 1]) for t in times_s
    )
    street = spat_check.Street(maps.heads(cabinet.signal), cabinet.changes, end_s)
    checked, rate_faults = spat_check.check(cabinet.broadcasts, street), spat_check.rate_faults(times_s)
    rows = {
        "BSMs a second": bsms,
        "Polls a second": polls,
        "SPaT messages a second": f"{len(times_s) / seconds:.1f}",
        "Violations, with the rule on rate": checked.violations + len(rate_faults),
        "Age of the state when sent: mean, median and greatest, ms": (
            f"{fmean(ages_ms):.0f}, {median(ages_ms):.0f}, {ages_ms[-1]:.0f}"
        ),
        "Share of a core": share,
        "Memory, MB": memory,
    }
    return (
        f"{table((f'The daemon in control, for {seconds} s', ''), rows.items())}\n\n"
        "It runs in real time as in [the edge's benchmark](#the-edge), with SPaT and priority on. Its controller "
        f"answers {1000 * REPLY_S:.0f} ms after it has read its state. The age counts from that reading until the "
        f"roadside unit has the message.{listed(rate_faults + checked.first_violations)}"
    )


def results(
    parts=(), names=NAMES, seeds=SEEDS, minutes=MINUTES, warmup_minutes=WARMUP_MINUTES, seconds=40, jobs=None
):
    quiet_logs()
    measures = {
        "corridors": lambda: corridors(names, seeds, minutes, warmup_minutes, jobs),
        "faults": lambda: schemes_and_faults(seeds[0], jobs),
        "daemon": lambda: asyncio.run(daemon(seconds)),
    }
    return "\n\n".join(measures[part]() for part in parts or measures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=("corridors", "faults", "daemon"), default=())
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--minutes", type=int, default=MINUTES)
    parser.add_argument("--warmup-minutes", type=int, default=WARMUP_MINUTES)
    parser.add_argument("--seconds", type=int, default=40, help="for which the daemon is measured")
    parser.add_argument("--jobs", type=int)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
