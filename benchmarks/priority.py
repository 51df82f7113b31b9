"""What priority saves buses, and what it costs everyone else: python -m benchmarks.priority"""

import argparse
from statistics import fmean

from msgspec import structs

from benchmarks.corridors import CACHE, NAMES, load_benchmark, title
from benchmarks.tables import table
from sim.bench.harm import harms
from sim.bench.intervals import estimate
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario

METHOD = """A bus runs the whole arterial every 5 minutes each way, and makes no stops. Both arms have the same buses
and our own `cycle-free` control, without SPaT; in one, the buses ask for priority. A passage is one bus at one signal.
Everyone else's delay varies by several percent from run to run by chance alone, so read its change from the last row,
whose interval is over all the runs. Harm is judged against the agency's plan, with the same buses."""
BUS_MINUTES = 5
SEEDS = (1, 2, 3, 4)
MINUTES, WARMUP_MINUTES = 30, 5
HEAD = (
    "Corridor",
    "Bus passages",
    "Buses' delay without, s",
    "With priority, s",
    "Change",
    "Everyone else's change",
    "Longest wait without / with, s",
    "Safety violations",
    "Harm without / with",
)


def others_delay_s(result):
    traffic = result.traffic
    delay_s = sum(each.delay_s for each in traffic.movements) - sum(traffic.bus_delays_s)
    return delay_s / (sum(each.passages for each in traffic.movements) - len(traffic.bus_delays_s))


def row(name, pairs):
    arms = list(zip(*pairs, strict=True))
    before_s, after_s = ([delay_s for each in arm for delay_s in each.traffic.bus_delays_s] for arm in arms)
    others = estimate([100 * (others_delay_s(after) / others_delay_s(before) - 1) for before, after in pairs])
    waits_s = (max(max(e.traffic.longest_red_s, e.traffic.longest_ped_wait_s) for e in arm) for arm in arms)
    return (
        name,
        len(after_s),
        f"{fmean(before_s):.1f}",
        f"{fmean(after_s):.1f}",
        f"{fmean(after_s) / fmean(before_s) - 1:+.0%}",
        others.text("%", signed=True),
        " / ".join(map(str, waits_s)),
        sum(len(each.violations) for each in arms[1]),
    )


def harm_text(agency, pairs):
    broken = (dict.fromkeys(each.rule for each in harms(agency, arm)) for arm in zip(*pairs, strict=True))
    return " / ".join(", ".join(rules) or "none" for rules in broken)


def plain_specs(names, seeds, minutes, warmup_minutes):
    """Our own control, with buses that ask for nothing."""
    sizes = {"minutes": minutes, "warmup_minutes": warmup_minutes, "bus_minutes": BUS_MINUTES}
    return [
        RunSpec(scenario=Scenario(corridor=load_benchmark(name), seed=seed, **sizes))
        for name in names
        for seed in seeds
    ]


def results(names=NAMES, seeds=SEEDS, minutes=MINUTES, warmup_minutes=WARMUP_MINUTES, jobs=None):
    plain = plain_specs(names, seeds, minutes, warmup_minutes)
    specs = [arm for each in plain for arm in (each.baseline(), each, structs.replace(each, priority=True))]
    found = run_many(specs, CACHE, jobs=jobs)
    agency, pairs = found[::3], list(zip(found[1::3], found[2::3], strict=True))
    rows = []
    for at, name in enumerate(names):
        own = slice(at * len(seeds), (at + 1) * len(seeds))
        rows.append((*row(title(name), pairs[own]), harm_text(agency[own], pairs[own])))
    rows.append((*row("All", pairs), ""))
    return (
        f"{table(HEAD, rows)}\n\nStreet conditions, with loops and 10% of vehicles connected; "
        f"seeds {', '.join(map(str, seeds))}; {minutes} minutes after {warmup_minutes} of warm-up."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--minutes", type=int, default=MINUTES)
    parser.add_argument("--warmup-minutes", type=int, default=WARMUP_MINUTES)
    parser.add_argument("--jobs", type=int)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
