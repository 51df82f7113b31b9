"""A piece of Tempe with two arterials each way, a crossing arterial that is not ours, and a stage of 50 signals."""

from statistics import fmean, median

from msgspec import structs

from benchmarks.corridors import CACHE, utdf_file
from benchmarks.optimizer import major_stage
from benchmarks.tables import table
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.job import StageJob, solve_stage
from corridor.utdf import import_network
from sim.bench.harm import harms
from sim.bench.intervals import change_pct
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.bench.summary import WAYS, changes
from sim.scenario import Scenario

METHOD = """These runs use `in-step` under street conditions, with loops, at 10% connected and on steady demand. An
end-to-end time is the mean over the vehicles that drove a whole arterial; forward is the order in which its signals
are listed. Changes are against the agency's plan on the same seeds."""
PRIEST, MILL = (36, 69, 68, 86), (43, 60, 71, 91)
PIECE = (PRIEST, MILL, (36, 25, 38, 39, 40, 41, 43), (86, 87, 88, 89, 91))
CROSSING = ((93, 94, 106), (92, 95, 94, 96, 97))  # Rural Road, and Broadway Road across it
CITY = (
    PRIEST,
    MILL,
    (49, 517, 63, 64, 76, 82, 93, 94, 106, 113, 127),
    (51, 66, 525, 99, 114, 115, 116, 130),
    (34, 36, 25, 38, 39, 40, 41, 43, 44, 45, 46, 47, 516, 49, 50, 51, 53),
    (80, 85, 86, 87, 88, 89, 91, 92, 95, 94, 96, 97, 99, 102),
)
WARMUP_MINUTES = 10


def tempe(arterials, name, controls=None):
    return import_network(
        utdf_file("tempe_citywide_am.csv"), arterials, name=name, controls=controls
    ).corridor


def both_arms(corridor, seeds, minutes, jobs, before=None):
    scenarios = (
        Scenario(corridor=corridor, seed=seed, minutes=minutes, warmup_minutes=WARMUP_MINUTES)
        for seed in seeds
    )
    specs = [RunSpec(scenario=each).with_scheme("in-step") for each in scenarios]
    found = run_many([*specs, *(spec.baseline() for spec in specs if not before)], CACHE, jobs=jobs)
    return before or found[len(specs) :], found[: len(specs)]


def end_to_end(before, after, place, way):
    old, new = ([run.traffic.arterials[place].times_s(way) for run in arm] for arm in (before, after))
    old_s, new_s = ([fmean(times_s) for times_s in arm] for arm in (old, new))
    change = change_pct(old_s, new_s).text("%", signed=True)
    return sum(map(len, new)), f"{fmean(old_s):.0f}", f"{fmean(new_s):.0f}", change


def piece(seeds, minutes, jobs):
    corridor = tempe(PIECE, "tempe-piece")
    before, after = both_arms(corridor, seeds, minutes, jobs)
    rows = (
        (f"{arterial.name}, {way}", *end_to_end(before, after, place, way))
        for place, arterial in enumerate(corridor.arterials)
        for way in WAYS
    )
    major, minor, total = (each.text("%", signed=True) for each in changes(before, after).values())
    harm = "; ".join(each.text for each in harms(before, after))
    lists = " ".join(f"--signals {','.join(map(str, each))}" for each in PIECE)
    return (
        f"The piece has {len(corridor.signals)} signals (`{lists}`). Over {len(seeds)} seeds of {minutes} minutes, "
        f"each after {WARMUP_MINUTES} of warm-up, total delay changes by **{total}**: {major} on the "
        f"arterials and {minor} on the side streets. {f'There is harm: {harm}.' if harm else 'There is no harm.'}\n\n"
        + table(("End to end", "Vehicles", "Agency's plan, s", "`in-step`, s", "Change"), rows)
    )


def crossing(seeds, minutes, jobs):
    left = {signal: "agency" for signal in CROSSING[1] if signal not in CROSSING[0]}
    rows, before = [], None  # A pin changes nothing in the baseline.
    for name, controls in (("Timed by tscs", left), ("Pinned", left | {94: "pinned"})):
        before, after = both_arms(tempe(CROSSING, "tempe-crossing", controls), seeds, minutes, jobs, before)
        times = (" to ".join(end_to_end(before, after, 1, way)[1:3]) for way in WAYS)
        rows.append((name, *times, changes(before, after)["total"].text("%", signed=True)))
    return (
        "Here tscs has three signals of Rural Road. Broadway Road crosses at the middle one, and its four other "
        f"signals stay under the agency's plan. One seed of {minutes} minutes gives no interval.\n\n"
        + table(("The shared signal is", "Broadway forward, s", "Broadway backward, s", "Total delay"), rows)
    )


def stage(repeats=3):
    corridor, tuning = tempe(CITY, "tempe-city"), Tuning()
    rows = []
    for name, explore in (("Refining the running plans", False), ("With the wide search", True)):
        problem = structs.replace(major_stage(corridor, tuning), explore=explore)
        job = StageJob(serial=1, problems=(problem,), time_limit_s=tuning.time_limit_s, deadline_s=0.0)
        found = [solve_stage(job) for _ in range(repeats)]
        solutions = [each.solutions[0] for each in found]
        change = median(each.new.delay_s(problem) / each.running.delay_s(problem) - 1 for each in solutions)
        stopped, harmful = (
            sum(bool(getattr(each, key)) for each in solutions) for key in ("timed_out", "harm")
        )
        longest_s = max(each.solve_s for each in found)
        rows.append((name, f"{longest_s:.2f}", stopped, f"{change:+.0%}", harmful))
    head = ("Stage", "Longest solve, s", "Stopped by the limit", "Model's delay", "Refused as harmful")
    return (
        f"One stage of {len(corridor.signals)} signals on six arterials of Tempe is solved {repeats} times, from the "
        f"agency's plans and as one group. Its limit is {tuning.time_limit_s:g} s of processor time.\n\n"
        + table(head, rows)
    )


def results(seeds=(1, 2, 3, 4, 5), minutes=30, jobs=None):
    return "\n\n".join((piece(seeds, minutes, jobs), crossing(seeds[:1], minutes, jobs), stage()))
