"""What an edge tells the console, from an emulated controller and from a real controller's log."""

import csv
from collections import Counter, defaultdict
from datetime import UTC, datetime

import pytest

from corridor.plan import mask_members
from edge_agent.observations import ControllerSample, DetectorCounts
from edge_agent.uplink.measures import GreenMeter, PhaseDetectors
from protocols import messages
from protocols.messages import Live, Status, Watch
from protocols.transport import LinkTimeoutError
from sim.wiring import Actuation
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, Roadside
from tests.support.needs import shared_file

LOG, DETECTORS = "data/corridors/hires_1136_events.csv", "data/corridors/hires_1136_detectors.csv"
SIDE_STREET = next(
    d.channel for _, group in EIGHT_PHASE.lane_groups() for d in group.detectors if d.phase == 4
)
# Each event code's field of a poll, and whether it sets the bit.
BITS = {
    1: [("greens", 1)],
    8: [("greens", 0), ("yellows", 1)],
    10: [("greens", 0), ("yellows", 0)],  # The log lacks a few of its yellows.
    21: [("walks", 1), ("ped_calls", 0)],
    22: [("walks", 0)],
    90: [("ped_calls", 1)],
    81: [("detectors_on", 0)],
    82: [("detectors_on", 1)],
}


def seconds(stamp):
    return stamp.replace(tzinfo=UTC).timestamp()


def greens_of_log(tenths):
    """Poll the logged controller every so many tenths of a second, with a volume table of that period."""
    with shared_file(DETECTORS).open() as file:
        rows = [(int(row["Phase"]), int(row["Parameter"]), row["Function"]) for row in csv.DictReader(file)]
    detectors = {
        phase: PhaseDetectors(
            frozenset(channel for n, channel, use in rows if (n, use) == (phase, "Presence")),
            {channel: 0.0 for n, channel, use in rows if (n, use) == (phase, "Advance")},
        )
        for phase, _, _ in rows
    }
    events = defaultdict(list)
    with shared_file(LOG).open() as file:
        for row in csv.DictReader(file):
            tick = round(10 * seconds(datetime.fromisoformat(row["TimeStamp"])))
            events[-(-tick // tenths)].append((int(row["EventId"]), int(row["Parameter"])))
    meter, masks, found = GreenMeter(detectors, lambda *_: "", tuple), Counter(greens=0, yellows=0), set()
    for poll in range(min(events), max(events) + 1):
        volume = {channel: 0 for _, channel, _ in rows}
        for code, number in events.get(poll, ()):
            volume[number] = volume.get(number, 0) + (code == 82)
            for name, on in BITS.get(code, ()):
                masks[name] = masks[name] & ~(1 << number - 1) | on << number - 1
        time_s = poll * tenths / 10
        meter.observe(
            ControllerSample(time_s, counts=DetectorCounts(tenths / 10, time_s, volume, {}), **masks)
        )
        if poll % 10 == 0:
            found.update(meter.observed().greens)
    return sorted(found, key=lambda green: green.start_s)


@pytest.fixture(scope="module")
def by_atspm():
    from atspm import SignalDataProcessor

    occupancy = {"red_time": 5, "red_occupancy_threshold": 0.8, "green_occupancy_threshold": 0.8}
    steps = {
        "has_data": {"no_data_min": 5, "min_data_points": 3},
        "arrival_on_green": {"latency_offset_seconds": 0},
        "split_failures": occupancy | {"by_approach": True, "by_cycle": True},
        "timeline": {"min_duration": 0, "cushion_time": 0},
    }
    with SignalDataProcessor(
        raw_data=str(shared_file(LOG)),
        detector_config=str(shared_file(DETECTORS)),
        bin_size=15,
        verbose=0,
        aggregations=[{"name": name, "params": params} for name, params in steps.items()],
    ) as processor:
        processor.load()
        processor.aggregate()
        queries = (
            "SELECT Phase, sum(Total_Actuations), sum(Total_Actuations * Percent_AOG) FROM arrival_on_green GROUP BY 1",
            "SELECT Phase, TimeStamp, Green_Time, Green_Occupancy, Red_Occupancy, Split_Failure FROM split_failures",
            "SELECT Duration FROM timeline WHERE EventClass = 'Ped Delay' ORDER BY StartTime",
        )
        return [processor.conn.execute(query).fetchall() for query in queries]


@pytest.mark.parametrize(("tenths", "share_error", "time_error_s"), [(1, 0.005, 0.11), (10, 0.03, 1.0)])
def test_the_measures_are_those_of_atspm_on_a_real_log(by_atspm, tenths, share_error, time_error_s):
    greens, (arrivals, cycles, ped_waits) = greens_of_log(tenths), by_atspm
    assert len(arrivals) == 4 and len(cycles) > 300
    for phase, total, on_green in arrivals:
        own = [each for each in greens if each.phase == phase and each.arrival_tenths is not None]
        counted = sum(len(each.arrival_tenths) for each in own)
        assert counted == pytest.approx(total, rel=0.04)  # We leave out the cycles that the log's ends cut.
        assert sum(each.arrivals_on_green for each in own) / counted == pytest.approx(
            on_green / total, abs=0.02
        )
    errors, failures = [], Counter()
    for phase, stamp, green_s, in_green, in_red, failed in cycles:
        ours = [
            each
            for each in greens
            if each.phase == phase
            and abs(each.start_s + each.green_s + each.yellow_s + 5 - seconds(stamp)) < 1.1
        ]
        if ours:
            assert ours[0].green_s == pytest.approx(green_s, abs=time_error_s)
            errors += [abs(ours[0].green_occupancy - in_green), abs(ours[0].red_occupancy - in_red)]
            failures[bool(failed), ours[0].split_failure] += 1
    assert failures.total() >= len(cycles) - 4 and sum(errors) / len(errors) < share_error
    assert failures[True, True] > 0 and failures[True, False] + failures[False, True] <= (tenths > 1) * 3
    waits_s = [each.ped_wait_s for each in greens if each.ped_wait_s is not None]
    assert waits_s and waits_s == pytest.approx([each for (each,) in ped_waits], abs=time_error_s)


def one_phase(failed=(), counted=True, skipped=()):
    """Two cycles of 40 s in which the stop bar stays covered, and a vehicle is counted every 10 s."""
    meter = GreenMeter({2: PhaseDetectors(frozenset({1}), {2: 4.0})}, lambda *_: "gap-out", lambda: failed)
    for second in sorted(set(range(100, 191)) - set(skipped)):
        counts = DetectorCounts(1, second, {2: int(second % 10 == 0)}, {}) if counted else None
        green, yellow = second % 40 < 20, 20 <= second % 40 < 24
        meter.observe(ControllerSample(second, 2 * green, 2 * yellow, detectors_on=1, counts=counts))
    return meter.observed()


def test_what_was_not_measured_is_unknown():
    (green,) = one_phase().greens
    assert (green.green_s, green.red_s, green.split_failure, green.arrival_tenths) == (
        20,
        16,
        True,
        (-160, -60, 40, 140),
    )
    (blind,) = one_phase(failed={1, 2}).greens
    assert (blind.green_s, blind.split_failure, blind.arrivals_on_green) == (20, None, None)
    assert one_phase(counted=False).greens[0].arrival_tenths is None  # Polls a second apart miss vehicles.
    broken = one_phase(skipped=range(165, 175))
    assert (broken.from_s, broken.greens) == (175, ())


def endings(site, phase):
    observed = [each.observed for each in site.sent if isinstance(each, Status) and each.observed]
    return {green.ended for each in observed for green in each.greens if green.phase == phase}


@pytest.mark.parametrize(("queue_stays", "ending"), [(False, "gap-out"), (True, "force-off")])
async def test_each_green_says_why_it_ended(queue_stays, ending):
    site = Roadside("shadow")
    await site.live(5)
    site.run(1, [Actuation(site.now_s + 0.1, SIDE_STREET, True)])
    while 4 not in mask_members(site.controller.indications.green):
        await site.live(1)
    site.run(1, [Actuation(site.now_s + 0.1, SIDE_STREET, queue_stays)])
    await site.live(80)
    assert endings(site, 4) == {ending}


async def test_detail_flows_only_while_somebody_watches():
    site, shown = Roadside("shadow"), {}
    site.run(1, [Actuation(site.now_s + 0.1, SIDE_STREET, True)])
    await site.live(10)
    for signal_id in (EIGHT_PHASE.id + 1, EIGHT_PHASE.id):
        assert not any(isinstance(each, Live) for each in site.sent)
        site.agent.on_message(messages.encode(Watch(corridor=CORRIDOR.id, signal=signal_id, for_s=30)))
        asked_s = site.now_s
        for _ in range(70):
            await site.live(1)
            shown[site.now_s] = tuple(mask_members(site.controller.indications.green))
    live = [each for each in site.sent if isinstance(each, Live)]
    assert [each.time_s - asked_s for each in live] == list(range(1, 30))
    assert all(each.greens == shown[each.time_s] and each.detectors_on == (SIDE_STREET,) for each in live)
    assert len({each.greens for each in live}) > 1
    assert live[0].connected_vehicles is None  # No radio was ever heard.


async def test_a_controller_that_does_not_answer_shows_no_green():
    site = Roadside("shadow")
    await site.live(30)
    answered_s, site.get = site.now_s, no_answer
    await site.live(60)
    statuses = [each for each in site.sent if isinstance(each, Status) and each.time_s > answered_s]
    assert statuses[0].greens and not statuses[-1].greens
    assert {each.observed.to_s for each in statuses} == {
        end_s for each in statuses for *_, end_s in each.greens
    }
    assert statuses[-1].observed.to_s == answered_s


async def no_answer(_oids):
    raise LinkTimeoutError("no answer")
