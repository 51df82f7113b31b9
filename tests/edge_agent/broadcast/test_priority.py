"""Requests for priority: a real bus, what each sender is told, and what a false one can gain."""

import random
from itertools import pairwise, product

import pytest

from corridor.geometry import moved
from edge_agent.radio import RadioSettings
from edge_agent.radio.broadcast_settings import PrioritySettings
from edge_agent.sensing import SensingSettings
from protocols import j2735, messages
from sim import maps
from sim.bench.broadcasts import request
from sim.wiring import VehicleFix
from tests.support.broadcasting import Broadcasting, decoded, real_map
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE
from tests.support.messages import sample_rows


async def site_with_priority(seconds=60, control=(), **options):
    site = Broadcasting(
        control={"spat": None, "priority": PrioritySettings(bus=("NB",))} | dict(control), **options
    )
    await site.live(seconds)
    return site


def srm(site, back_m=60.0, vehicle=1, role="transit", approach="NB", speed_mps=10.0, **changes):
    lane, way, _, right_m, _ = next(
        each
        for each in maps.inbound_lanes(EIGHT_PHASE)
        if each[1].id == approach and each[2].main_movement.turn == "through"
    )
    place = moved((EIGHT_PHASE.x_m, EIGHT_PHASE.y_m), way.heading_deg, -way.stop_line_m - back_m, right_m)
    fix = VehicleFix(vehicle, *place, speed_mps, way.heading_deg, 12.0)
    frame = request(CORRIDOR, EIGHT_PHASE, lane, fix, site.now_s, role)
    if not changes:
        return frame
    message = decoded(frame)
    message["requests"][0]["request"] |= changes
    return j2735.encode_message(message)


def answers(site):
    return decoded(site.ssms[-1][1])["status"][0]["sigStatus"]


def log(site):
    statuses = (each for each in site.sent if isinstance(each, messages.Status))
    return list({entry.number: entry for status in statuses for entry in status.requests}.values())


async def until_the_arterial_turns_green(site):
    assert await site.live(200, lambda: not site.controller.indications.green & 2)
    assert await site.live(200, lambda: site.controller.indications.green & 2)


async def drive(site, vehicle=1, back_m=200.0, limit_s=200):
    """A bus that waits at a red. Gives what it was told in each second, and whether its light was then green."""
    told = []
    while back_m > -40 and len(told) < limit_s:
        green = bool(site.controller.indications.green >> 7 & 1)
        step_m = 10.0 if green or back_m <= 0 else min(back_m - 1, 10.0)
        back_m -= step_m
        site.agent.on_datagram(srm(site, back_m, vehicle, speed_mps=step_m))
        await site.live(1)
        told.append((answers(site)[-1]["status"] if site.ssms else "", green, step_m))
    return told


async def test_the_real_tucson_bus_is_one_request_on_one_approach():
    """It repeats itself 405 times, names a westbound lane while it stands, turns right, and never cancels."""
    rows = [row for row in sample_rows("priority") if row["origin"] == "device" and row["kind"] == "SRM"]
    site = await site_with_priority(
        0, {"sensing": SensingSettings(radio=RadioSettings(intersection_id=26379, use_map=False))}
    )
    site.agent.on_datagram(real_map(26379))
    await site.live(60)
    priority, weighed = site.agent.broadcaster.priority, []
    for second in range(14, 70):
        for row in rows:
            if row["expected"]["second"] == second % 60 * 1000:
                site.agent.on_datagram(bytes.fromhex(row["hex"]))
        await site.live(1)
        weighed.append(priority.arrivals(site.now_s))
        (answer,) = answers(site)
        assert answer["requester"]["id"] == {"entityID": "43b7ba37"}
        assert (answer["status"] in ("processing", "granted")) == bool(weighed[-1])
    await site.live(25)
    assert site.agent.counters["srms"] == len(rows) == 405
    assert {len(each) for each in weighed[:42]} == {1}
    assert {each[0].group for each in weighed[:42]} == {"NBT"}
    assert 4 < weighed[0][0].arrival_s < 10  # It said 9 s, from 88 m.
    assert weighed[25][0].arrival_s == 0
    assert not any(weighed[48:])
    (entry,) = log(site)
    assert (entry.role, entry.approach, entry.outcome, entry.stopped) == ("transit", "NB", "served", True)
    assert "43b7ba37" not in repr(site.sent)
    assert not site.alarms


async def test_a_bus_waits_less_with_priority_and_is_granted_only_a_green_that_it_gets():
    waits_s = {"SB": 0, "NB": 0}
    for allowed, seed in product(waits_s, (1, 2, 3)):
        site = await site_with_priority(control={"priority": PrioritySettings(bus=(allowed,))}, seed=seed)
        told = []
        for vehicle in range(3):
            await until_the_arterial_turns_green(site)
            told += await drive(site, vehicle)
        waits_s[allowed] += sum(step_m < 10 for *_, step_m in told)
        statuses = {status for status, *_ in told}
        assert statuses == ({"processing", "granted", "reserviceLocked"} if allowed == "NB" else {"rejected"})
        assert not any(
            status == "granted" and following[2] < 10 for (status, *_), following in pairwise(told)
        )
        assert site.monitor.violations == []
    assert waits_s["NB"] < 0.8 * waits_s["SB"]


@pytest.mark.parametrize(
    ("asked", "options", "reason"),
    [
        ({"role": "fire"}, {}, "preemption"),
        ({"role": "truck"}, {}, "this role"),
        ({"approach": "EB"}, {}, "this approach"),
        ({"back_m": -200.0}, {}, "no approach"),
        ({}, {"scheme": "plan"}, "not timing the greens"),
    ],
)
async def test_a_request_that_changes_nothing_is_told_so(asked, options, reason):
    site = await site_with_priority(20, **options)
    site.agent.on_datagram(srm(site, vehicle=77, requestID=9, **asked))
    await site.live(1)
    (answer,) = answers(site)
    assert (answer["status"], answer["requester"]["id"], answer["requester"]["request"]) == (
        "rejected",
        {"stationID": 77},
        9,
    )
    assert site.agent.broadcaster.priority.arrivals(site.now_s) == []
    await site.live(25)
    (entry,) = log(site)
    assert entry.outcome == "rejected"
    assert reason in entry.reason


async def test_a_cancellation_ends_the_weight_and_the_vehicle_must_wait_to_ask_again():
    site = await site_with_priority()
    for changes, weighed in (({}, 1), ({"requestType": "priorityCancellation"}, 0), ({}, 0)):
        site.agent.on_datagram(srm(site, 200.0, **changes))
        await site.live(2)
        assert len(site.agent.broadcaster.priority.arrivals(site.now_s)) == weighed
    assert answers(site)[0]["status"] == "reserviceLocked"


async def test_a_request_for_another_signal_or_a_damaged_one_gets_no_answer():
    site = await site_with_priority(5)
    whole = srm(site)
    for datagram in (
        srm(site, id={"id": 99}),
        *(whole[:2] + bytes([n]) + whole[3 : 3 + n] for n in range(1, 20)),
    ):
        site.agent.on_datagram(datagram)
    await site.live(2)
    assert site.ssms == []


async def test_any_request_that_decodes_can_be_answered():
    site, chance = await site_with_priority(20), random.Random(1)
    rows = [row for row in sample_rows("priority") if row["kind"] == "SRM"][:3]
    for row in rows:
        row["expected"]["requests"][0]["request"]["id"] = {"id": EIGHT_PHASE.id}
    for whole in (srm(site), *(j2735.encode_message(row["expected"]) for row in rows)) * 2:
        for _ in range(60):
            flips = sum(1 << chance.randrange(8 * len(whole) - 24) for _ in range(4))
            site.agent.on_datagram((int.from_bytes(whole) ^ flips).to_bytes(len(whole)))
        await site.live(1)
    assert len(site.ssms) == 8


async def test_a_false_sender_with_ever_new_ids_gains_a_bounded_share_and_raises_an_alarm():
    site = await site_with_priority(control={"priority": PrioritySettings(bus=("NB",), max_share=0.1)})
    weighed = []
    for second in range(600):
        for vehicle in range(3) if second % 4 == 0 else ():
            site.agent.on_datagram(srm(site, vehicle=second // 40 * 3 + vehicle))
        await site.live(1)
        weighed.append(len(site.agent.broadcaster.priority.arrivals(site.now_s)))
    assert max(weighed) == 2
    assert 180 < sum(map(bool, weighed)) <= 180 + 0.1 * 600
    assert "used more than 10% of the time" in site.alarms["priority-abuse"]
    assert "long-wait" not in site.alarms
    assert (site.agent.mode, site.monitor.violations) == ("adaptive", [])


async def test_a_flood_is_shed_and_does_not_push_out_a_bus_that_is_being_served():
    site = await site_with_priority()
    site.agent.on_datagram(srm(site, vehicle=1))
    await site.live(1)
    for vehicle in range(2, 152):
        site.agent.on_datagram(srm(site, vehicle=vehicle))
    await site.live(1)
    assert (len(answers(site)), site.agent.counters["srms_shed"]) == (32, 50)
    assert answers(site)[0]["requester"]["id"] == {"stationID": 1}
    assert "priority-abuse" in site.alarms
