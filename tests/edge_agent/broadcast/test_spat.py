"""What is broadcast comes true, by the bench's own checker, whatever befalls the edge."""

import pytest
from msgspec import structs

from edge_agent.broadcast.confidence import Confidence
from edge_agent.radio.broadcast_settings import SpatSettings
from protocols import j2735
from protocols.j2735.spat import CONFIDENCE_PCT
from protocols.ntcip import objects as ntcip
from sim import maps, spat_check
from sim.emulator import HOLD_TIMER
from tests.support.broadcasting import Broadcasting, decoded
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, with_phases
from tests.support.junction import with_permitted_lefts

LAGGING = structs.replace(
    EIGHT_PHASE, plan=structs.replace(EIGHT_PHASE.plan, sequence=(((1, 2), (3, 4)), ((6, 5), (7, 8))))
)
SIDE_RECALL = with_phases(EIGHT_PHASE, [4], recall="min")


def assert_true(site, from_s=0.0):
    result = site.checked(from_s)
    assert (result.first_violations, site.monitor.violations) == ([], [])
    assert result.messages
    return result


def end_of_green_s(site, phase, after_s):
    return next(end_s for _, end_s in site.spans(phase) if end_s > after_s)


@pytest.mark.parametrize(
    ("options", "certain"),
    [
        ({}, True),
        ({"scheme": "plan"}, True),
        ({"scheme": "in-step", "force_off_clears": False}, None),
        ({"control": {"holds": True}, **HOLD_TIMER}, True),
        ({"signal": with_permitted_lefts(SIDE_RECALL, "flashing-arrow")}, True),
        ({"signal": with_permitted_lefts(EIGHT_PHASE, "flashing-arrow")}, None),  # Only arrows may be called.
        ({"signal": LAGGING, "load": 0.4, "backs_up": True}, None),
        ({"scheme": "pattern"}, False),
        ({"backup_time_s": 4}, False),  # Our calls would lapse before the notice had run.
    ],
)
async def test_every_mark_comes_true(options, certain):
    site = Broadcasting(**options)
    site.reply_s = 0.094
    await site.live(500)
    assert site.agent.mode == "adaptive"
    notices_s = assert_true(site).notices_s
    assert notices_s
    assert certain is None or {each >= 4 for each in notices_s} == {certain}


@pytest.mark.parametrize(("slow", "load"), [(2, 1.0), (6, 1.0), (6, 2.0)])
async def test_no_end_comes_late_where_maximums_end_greens_that_clear_unequally(slow, load):
    signal = with_phases(SIDE_RECALL, [slow], red_s=SIDE_RECALL.phase_table()[slow].red_s + 2)
    site = Broadcasting(signal, load=load, scheme="plan", control={"max_greens_s": {2: 20, 6: 20}})
    site.reply_s = 0.094
    await site.live(700)
    notices_s = assert_true(site).notices_s
    assert sum(each >= 4 for each in notices_s) > len(notices_s) / 2


async def test_at_the_daemons_pace_every_yellow_has_its_end_and_the_rate_is_ten_a_second():
    site = Broadcasting(step_s=0.1)
    await site.live(70)
    assert_true(site)
    assert spat_check.rate_faults([time_s for time_s, _ in site.spats]) == []
    states = (each for _, frame in site.spats[::10] for each in decoded(frame)["intersections"][0]["states"])
    events = (each["state-time-speed"][0] for each in states)
    yellows = [each["timing"] for each in events if each["eventState"] == "protected-clearance"]
    assert yellows
    assert all(each["minEndTime"] == each["maxEndTime"] < 36_000 for each in yellows)


@pytest.mark.parametrize("restarted", [False, True])
async def test_no_green_ends_before_its_last_min_end_time_when_the_edge_dies(restarted):
    site = Broadcasting(load=0.3, backup_time_s=8)
    phase, promised_s = await site.until_an_end_is_certain()
    died_s, site.agent, site.ordering, site.load = site.now_s, None, False, 0.0
    with site.excused(site.cut_off):
        await site.live(1)
        if restarted:  # It finds our commands and has no order, and yet must leave them for a while.
            site.restart()
        await site.live(20)
        site.load = 0.3  # A green that nobody waits behind would never end.
        await site.live(200)
    assert end_of_green_s(site, phase, died_s) >= promised_s
    assert not [time_s for time_s, _ in site.spats if died_s < time_s < promised_s]
    assert_true(site, died_s - 10)
    assert site.command == ntcip.NO_PATTERN


async def test_control_is_handed_back_only_when_the_promised_end_has_come():
    site = Broadcasting()
    phase, promised_s = await site.until_an_end_is_certain()
    ordered_s, site.ordering = site.now_s, False
    site.order(EIGHT_PHASE.plan, directive="agency")
    assert await site.live(8, lambda: site.command == ntcip.NO_PATTERN)
    assert end_of_green_s(site, phase, ordered_s) == pytest.approx(promised_s, abs=0.1)
    await site.live(20)
    assert site.masks == (0, 0, 0, 0)
    assert_true(site, ordered_s - 10)


async def test_a_step_of_the_clock_moves_no_promised_end_and_stops_the_broadcast():
    site = Broadcasting()
    phase, promised_s = await site.until_an_end_is_certain()
    stepped_s, site.clock_error_s = site.now_s, 37.0
    await site.live(30)
    assert end_of_green_s(site, phase, stepped_s) == pytest.approx(promised_s, abs=0.1)
    assert site.spats[-1][0] <= stepped_s


async def test_it_stops_within_300_ms_of_the_last_poll():
    site = Broadcasting(step_s=0.1)
    await site.live(12)
    site.unplugged, cut_s = True, site.now_s
    await site.live(5)
    assert cut_s <= site.spats[-1][0] <= cut_s + 0.3
    site.unplugged = False
    await site.live(1)
    assert site.spats[-1][0] == site.now_s


@pytest.mark.parametrize(
    ("event", "flag"),
    [
        (lambda controller: controller.set_preempt(2), 3),
        (lambda controller: controller.set_flash(True), 2),
        (lambda controller: controller.set([(ntcip.COORD_OPERATIONAL_MODE, ntcip.FREE_PATTERN)]), 0),
    ],
)
async def test_preemption_flash_and_manual_control_are_flagged_and_promise_nothing(event, flag):
    site = Broadcasting()
    await site.until_an_end_is_certain()
    assert site.last_spat["status"][:5] == "00000"
    event(site.controller)
    await site.live(40)
    spat = site.last_spat
    assert [at for at, bit in enumerate(spat["status"]) if bit == "1"] == [flag]
    events = [each["state-time-speed"][0] for each in spat["states"]]
    assert {each["timing"]["maxEndTime"] for each in events} == {36_111}
    assert ({each["eventState"] for each in events} == {"unavailable"}) == (flag == 2)
    assert "spat-promise-broken" not in site.alarms


async def test_a_controller_whose_calls_do_not_extend_raises_an_alarm_and_gets_no_more_promises():
    site = Broadcasting(load=0.3, call_extends=False)
    assert await site.live(400, lambda: bool(site.sent) and "spat-promise-broken" in site.alarms)
    assert site.checked().violations
    alarmed_s = site.now_s
    await site.live(100)
    assert_true(site, alarmed_s)


async def test_another_source_raises_an_alarm_and_our_own_echo_does_not():
    site = Broadcasting(control={"spat": SpatSettings(edition=2016)})
    await site.live(12)
    own = site.spats[-1][1]
    assert site.last_spat["states"][0]["state-time-speed"][0]["timing"]["nextTime"] == 36_001
    neighbour, rival = decoded(own), decoded(own)
    neighbour["intersections"][0]["id"]["id"] += 1
    rival["intersections"][0]["revision"] ^= 64
    for datagram, alarm in (
        (own, False),
        *((j2735.encode_message(m), m is rival) for m in (neighbour, rival)),
    ):
        site.agent.on_datagram(datagram)
        await site.live(1)
        assert ("spat-second-source" in site.alarms) == alarm


async def test_without_a_map_of_its_own_it_says_nothing():
    site = Broadcasting()
    site.map = maps.map_frame(CORRIDOR, CORRIDOR.signal(1))
    site.restart()
    await site.live(20)
    assert (site.spats, list(site.alarms)) == ([], ["spat-no-map"])


@pytest.mark.parametrize("true_in_ten", [3, 6, 9])
def test_confidence_comes_to_the_share_of_forecasts_that_come_true(true_in_ten):
    confidence = Confidence()
    for second in range(1000):
        code = confidence.code(2, "green", second + 8.0, float(second))
        confidence.settle(2, second + (9.0 if second % 10 < true_in_ten else 13.0))
    assert CONFIDENCE_PCT[code] == pytest.approx(10 * true_in_ten, abs=7)
