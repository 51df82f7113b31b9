"""Reading a controller that is odd, slow or failing, and the alarms that follow."""

import pytest

from edge_agent.controller.database import SAFETY_TIMES
from protocols.ntcip import objects as ntcip
from protocols.transport import RefusedError
from sim.wiring import Actuation
from tests.support.cabinet import BOTH, BUSY, NO_PREEMPT, PLAN, Roadside, controlled


def counts_of(site):
    found = []
    site.agent.on_sample = lambda sample: found.extend([sample.counts] if sample.counts else [])
    return found


async def poll_for(site, seconds):
    """As the daemon does: five times a second, if the link allows."""
    until_s = site.now_s + seconds
    while (began_s := site.now_s) < until_s:
        await site.agent.tick()
        site.run(max(began_s + 0.2 - site.now_s, 0))


@pytest.mark.parametrize("name", SAFETY_TIMES)
async def test_a_safety_time_that_cannot_be_read_makes_the_controller_unfit_until_it_can(name):
    site = Roadside("phase-control")
    site.controller.unreadable.add((*SAFETY_TIMES[name], 4))
    await site.live(20, PLAN)
    assert f"{name} of phase 4 cannot be read" in site.agent.reason and site.written == []
    assert name in (await site.probe(1)).problems
    site.controller.unreadable.clear()
    await site.live(60, PLAN)
    assert site.agent.mode == "adaptive"


@pytest.mark.parametrize("oid", [(*ntcip.SPLIT_MODE, 1, 4), ntcip.UNIT_USER_DEFINED_BACKUP_TIME])
async def test_no_other_setting_that_gives_an_error_is_taken_for_zero(oid):
    site = Roadside("pattern")
    site.controller.unreadable.add(oid)
    await site.live(20, PLAN)
    assert ".".join(map(str, oid)) in site.agent.reason and site.written == []


async def test_an_error_that_passes_is_tried_again():
    class Flaky(Roadside):
        errors = 3

        async def get(self, oids):
            if self.errors and (*ntcip.PHASE_YELLOW_CHANGE, 4) in oids:
                self.errors -= 1
                raise RefusedError("genErr", 1)
            return await super().get(oids)

    site = Flaky("phase-control")
    await site.live(5, PLAN)
    assert (site.errors, site.agent.view.database.phases[4].yellow_s, site.agent.mode) == (0, 4, "adaptive")


@BOTH
async def test_another_timing_plan_than_the_one_in_the_phase_table_ends_control(delivery):
    site = await controlled(delivery, timing_plan=1)
    site.write(ntcip.ECONOLITE_TIMING_PLAN, 2)
    await site.live(6, PLAN)
    assert "timing plan 2" in site.agent.reason and site.command == 0
    assert "timing plan 2" in (await site.probe(1)).problems


async def test_the_user_defined_backup_timer_is_named_even_in_shadow():
    site, advice = Roadside("shadow", user_backup_time_s=300), "set unitUserDefinedBackupTime to 0"
    await site.live(12)
    assert advice in site.alarms["unfit"] and advice in (await site.probe(1)).problems


async def test_a_sound_controller_gives_the_probe_nothing_but_silent_detectors():
    site = Roadside("shadow")
    report = await site.probe()
    assert report.problems.startswith("detectors silent") and " | " not in report.problems
    assert report.everything.count("can be used") == 2 and site.written == []


async def test_a_poll_is_one_request():
    site = await controlled("phase-control")
    site.requests, site.written = 0, []
    await site.live(100, PLAN)
    # The clock is read every 5 s, and the occupancies every 10 s.
    assert site.requests <= 100 + 20 + 10 + len(site.written)


@pytest.mark.parametrize("objects", [5, 8, 13, None])
async def test_small_packets_and_slow_replies_lose_no_volumes(objects):
    site = Roadside("shadow", max_objects=objects)
    site.reply_s = 0.094
    advice = (await site.probe(5)).problems
    period_s = 2 if "Set volumeOccupancyPeriod to 2 s" in advice else 1
    assert period_s == (2 if objects == 5 else 1) or objects == 8
    site.write(ntcip.VOLUME_OCCUPANCY_PERIOD, period_s)
    await poll_for(site, 30)
    counts = counts_of(site)
    await poll_for(site, 60)
    assert len(counts) >= 0.9 * 60 / period_s and all(len(each.volume) == 20 for each in counts)
    assert objects is None or site.agent.view.session.batch == objects


async def test_an_edit_does_not_bring_a_volume_period_twice():
    site = Roadside("shadow", volume_period_s=30)
    counts = counts_of(site)
    await site.live(2)
    site.run(1, [Actuation(site.now_s, 4, True), Actuation(site.now_s + 0.5, 4, False)])
    await site.live(30)
    site.write((*ntcip.PHASE_WALK, 2), 7)
    await site.live(20)
    assert site.agent.view.database.phases[2].walk_s == 7
    assert sum(each.volume[4] for each in counts) == 1


async def test_the_v03_volume_period_applies_where_the_first_is_zero():
    site = Roadside("shadow", volume_period_s=0)
    counts = counts_of(site)
    await site.live(80)
    assert counts == [] and "no-volumes" in site.alarms
    assert "no steady volume period" in (await site.probe(1)).problems
    site.write(ntcip.VOLUME_OCCUPANCY_PERIOD_V3, 2)
    await site.live(30)
    assert {each.period_s for each in counts} == {2} and "no-volumes" not in site.alarms


async def test_a_frozen_signal_raises_an_alarm_in_shadow():
    site = Roadside("shadow", BUSY)
    site.write((*ntcip.PHASE_CONTROL_GROUP_HOLD, 1), 255)
    for _ in range(20):
        site.write(*NO_PREEMPT)
        await site.live(10)
    assert "has waited" in site.alarms["long-wait"]
    await site.live(140)
    assert site.alarms == {}


async def test_a_stuck_preempt_and_a_silent_roadside_unit_raise_alarms():
    site = Roadside("shadow")
    site.controller.set_preempt(1)
    await site.live(300)
    assert site.alarms == {}  # A unit that was never heard may not exist.
    site.agent.on_datagram(b"anything")
    await site.live(320)
    assert site.alarms.keys() == {"stuck-preempt", "roadside-silent"}
    site.controller.set_preempt(0)
    site.agent.on_datagram(b"anything")
    await site.live(12)
    assert site.alarms == {}


async def test_a_roadside_unit_that_is_dead_from_the_start_raises_an_alarm():
    site = Roadside("shadow")
    site.agent.expect_roadside_unit()
    await site.live(140)
    assert site.alarms.keys() == {"roadside-silent"}


async def test_state_that_can_be_neither_read_nor_set_aside_raises_an_alarm_and_stops_nothing():
    def refuse(*_):
        raise PermissionError

    site = Roadside("shadow")
    site.store.save("learned.json", b"{")
    site.restart()
    await site.live(12)
    assert "learned.json" in site.alarms["damaged-state"] and site.store.load("learned.json.unread") == b"{"
    site.store.load = site.store.save = refuse
    site.restart()
    await site.live(12)
    assert "damaged-state" in site.alarms and site.agent.mode == "shadow"
