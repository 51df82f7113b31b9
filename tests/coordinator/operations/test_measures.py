"""From the edges' messages to trends and a trial's report."""

import random
from contextlib import closing
from zoneinfo import ZoneInfo

import pytest
from msgspec import structs
from scipy import stats

from coordinator.operations import queries
from coordinator.operations.comparison import compare
from coordinator.operations.totals import AMOUNTS
from coordinator.operations.trials import PERIODS_MINUTES, Trial
from protocols.messages import Forecast, Green, GroupForecast, Observed
from protocols.messages.forecast import Measured
from sim.load.city import shortened
from tests.support.cabinet import CORRIDOR
from tests.support.supervised import START_S, Centre

STREET = shortened(CORRIDOR, 1)
ARTERIAL = next(group.id for approach, group in STREET.signals[0].lane_groups() if approach.major)
TRIAL = Trial(start_s=int(START_S), end_s=START_S + 86_400, period_minutes=20)


def drive(centre, minutes, lost=lambda _: False):
    """A green a minute with 10 vehicles. Each loses 30 s under the agency's plan, and 21 s under control."""
    served_veh, delay_veh_s, greens, since_s = 0, 0, (), centre.now_s
    for step in range(1, 6 * minutes + 1):
        centre.now_s += 10
        adaptive = centre.control.orders.directives[1] == "adaptive"
        if step % 6 == 0:
            served_veh, delay_veh_s = served_veh + 10, delay_veh_s + (210 if adaptive else 300)
            arrivals = (-50,) * (3 if adaptive else 5) + (50,) * (7 if adaptive else 5)
            greens = (Green(phase=2, start_s=centre.now_s - 30, green_s=20, arrival_tenths=arrivals),)
        measured = Measured(
            since_s=since_s,
            until_s=centre.now_s - step % 6 * 10,
            observed_s=step // 6 * 60,
            served_veh=served_veh,
            delay_veh_s=delay_veh_s,
        )
        group = GroupForecast(group=ARTERIAL, queue_veh=0, flow_vph=600, sat_flow_vph=1800, measured=measured)
        if not lost(step):
            observed = Observed(from_s=since_s, to_s=centre.now_s, greens=greens if step % 6 < 3 else ())
            centre.status(1, mode="adaptive" if adaptive else "manual", observed=observed)
            centre.hear(Forecast(corridor="example", signal=1, time_s=centre.now_s, groups=(group,)))
        centre.supervisor.tick()


async def test_each_green_counts_once_and_a_gap_is_no_zero(tmp_path):
    with closing(Centre(tmp_path / "h", STREET, zone=ZoneInfo("Asia/Kolkata"))) as centre:
        drive(centre, 25, lost=lambda step: step % 12 == 0)
        await centre.supervisor.flush()
        centre.now_s += 86_400
        drive(centre, 10)
        assert len(await queries.greens(centre.supervisor, "example", 1, START_S, START_S + 3600)) == 25
        hours, days, weeks = [
            await queries.trend(centre.supervisor, "example", None, step, 7)
            for step in ("hour", "day", "week")
        ]
    assert [row["local_time"][5:] for row in (*hours, *days, *weeks)] == [
        *("03-04 12:00", "03-05 12:00", "03-05 13:00", "03-04 00:00", "03-05 00:00", "03-02 00:00")
    ]
    wanted = {
        "major_delay_s": 21,
        "minor_delay_s": None,
        "arrivals_on_green_pct": 70,
        "split_failures_pct": None,
    }
    assert {key: weeks[0][key] for key in wanted} == wanted


async def test_a_trial_alternates_and_finds_the_difference(tmp_path):
    with closing(Centre(tmp_path / "h", STREET, default="shadow")) as centre:
        await centre.supervisor.amend(
            "example", lambda old: structs.replace(old, trial=TRIAL), "ann", "trial"
        )
        drive(centre, 125)
        early = await queries.report(centre.supervisor, "example", TRIAL)
        await centre.supervisor.amend("example", lambda old: old.for_signal(1, "agency"), "ann", "roadworks")
        drive(centre, 35)
        await centre.supervisor.amend("example", lambda old: old.for_signal(1, None), "ann", "done")
        await centre.supervisor.flush(["example"])
        centre.close()
        centre.start()
        drive(centre, 41)
        (stored,) = await queries.trials(centre.supervisor, "example")
        report = await queries.report(centre.supervisor, "example", stored)
    assert early.pairs == 3 and "too few" in early.conclusion and early.findings[0].change is None
    found = {each.measure: each for each in report.findings}
    assert (report.pairs, report.pairs_over, report.adaptive_share) == (4, 5, 1)
    assert (found["total_delay_s"].change, found["arrivals_on_green_pct"].change) == pytest.approx((-30, 20))
    assert found["ped_wait_s"].verdict == "too few data" and "30.0% lower" in report.conclusion


@pytest.mark.parametrize("minutes", PERIODS_MINUTES)
def test_every_time_of_day_is_seen_under_both(minutes):
    trial, a_day = structs.replace(TRIAL, period_minutes=minutes), 1440 // minutes
    for period in range(2 * a_day):
        assert trial.treated(period) != trial.treated(period ^ 1)
        assert trial.treated(period) != trial.treated(period + a_day)


def invented(chance, pairs, ratio):
    """Traffic and delay differ far more between pairs than within one."""
    periods = {}
    for pair in range(pairs):
        level = chance.uniform(0.5, 1.5)
        for period in (2 * pair, 2 * pair + 1):
            vehicles = 500 * level * chance.gauss(1, 0.05)
            delay_s = vehicles * 30 * level * chance.gauss(1, 0.08) * (ratio if TRIAL.treated(period) else 1)
            amounts = {"seen_s": 900, "adaptive_s": 900, "major_veh": vehicles, "major_delay_s": delay_s}
            periods[period, 1] = dict.fromkeys(AMOUNTS, 0.0) | amounts
    return periods


@pytest.mark.parametrize("ratio", [1.0, 0.8])
def test_the_interval_holds_the_truth_about_95_times_in_100(ratio):
    chance = random.Random(1)
    findings = [compare(TRIAL, invented(chance, 8, ratio), 1, TRIAL.end_s).findings[0] for _ in range(200)]
    assert (
        0.91
        <= sum(abs(each.change - 100 * (ratio - 1)) <= each.change_ci95 for each in findings) / 200
        <= 0.98
    )


def test_a_share_of_equal_counts_has_the_interval_of_the_paired_t_test():
    before, after, periods = [40, 55, 61, 47, 52], [52, 58, 70, 60, 57], {}
    for period in range(10):
        on_green = (after if TRIAL.treated(period) else before)[period // 2]
        periods[period, 1] = dict.fromkeys(AMOUNTS, 0) | {
            "seen_s": 900,
            "arrivals": 100,
            "arrivals_on_green": on_green,
        }
    found = next(each for each in compare(TRIAL, periods, 1, TRIAL.end_s).findings if each.unit == "%")
    interval = stats.ttest_rel(after, before).confidence_interval()
    assert (found.change - found.change_ci95, found.change + found.change_ci95) == pytest.approx(
        tuple(interval)
    )
