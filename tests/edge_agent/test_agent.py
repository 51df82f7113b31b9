"""The edge agent against an emulated controller, on simulated time."""

import pytest
from msgspec import structs

from edge_agent.controller.session import ForbiddenWriteError
from protocols.messages import Forecast, Status
from protocols.ntcip import objects as ntcip
from protocols.transport import Publication
from sim.wiring import Actuation
from tests.support.cabinet import BOTH, BUSY, EIGHT_PHASE, MIDNIGHT_S, PLAN, Roadside, controlled, with_phases


def offset_error_s(site):
    return abs((site.spans(2)[-1][1] - MIDNIGHT_S - (20 + 36 - 5.5) + 45) % 90 - 45)


@pytest.mark.parametrize(
    "vendor",
    [
        {},
        {"transaction_required": True, "takes_effect": "new-pattern", "exact_ring_sums": True},
        {"v02_only": True, "max_packet_bytes": 484, "transition": "dwell", "takes_effect": "at-once"},
        {"utc_offset_s": -7 * 3600, "clock_error_s": 41, "split_tables": (7, 2, 3, 4, 5, 6, 1)},
    ],
)
async def test_a_plan_reaches_the_street_through_a_spare_pattern(vendor):
    site = await controlled("pattern", **vendor)
    await site.live(600, PLAN)
    assert site.command in site.agent.view.database.spares
    assert (site.last_green_s(2), offset_error_s(site)) == (30.5, pytest.approx(0, abs=1))
    assert site.read((*ntcip.PATTERN_CYCLE_TIME, 1)) == 100
    assert not site.monitor.violations


async def test_phase_control_keeps_the_plans_time_with_one_download():
    site = await controlled("phase-control")
    stored = site.controller.database.writes
    await site.live(600, PLAN)
    assert offset_error_s(site) <= 1.5
    assert (site.controller.database.writes, site.monitor.violations) == (stored, [])


@pytest.mark.parametrize(
    ("start_s", "options"),
    [
        (MIDNIGHT_S + 86_400 - 500, {}),
        (1_772_960_400 - 500, {"utc_offset_s": -7 * 3600, "daylight_saving": True}),
    ],
    ids=["midnight", "daylight saving"],
)
@BOTH
async def test_the_plan_holds_when_the_controllers_day_jumps(delivery, start_s, options):
    plan = structs.replace(PLAN, cycle_s=91, splits_s=PLAN.splits_s | {4: 31, 8: 31})  # It divides no hour.
    site = Roadside(delivery, BUSY, start_s=start_s, **options)
    await site.live(2)
    await site.live(1500, plan)
    assert abs((site.spans(2)[-1][1] - MIDNIGHT_S - 50.5 + 45) % 91 - 45) <= 1.5
    assert (site.agent.mode, site.monitor.violations) == ("adaptive", [])


async def test_shadow_forecasts_and_writes_nothing():
    site = Roadside("shadow")
    await site.live(200, PLAN)
    await site.agent.release()
    assert site.written == []
    assert {each.mode for each in site.sent if isinstance(each, Status)} == {"shadow"}
    forecast = [each for each in site.sent if isinstance(each, Forecast)][-1]
    assert all(len(group.queue_tenths_veh) >= 100 for group in forecast.groups)


@pytest.mark.parametrize(
    ("plan", "changes"),
    [
        (structs.replace(PLAN, splits_s=PLAN.splits_s | {3: 22, 4: 20}), {}),
        (structs.replace(PLAN, cycle_s=200, splits_s=PLAN.splits_s | {2: 146, 6: 146}), {}),
        (structs.replace(PLAN, sequence=(((1, 4), (3, 2)), ((5, 6), (7, 8)))), {}),
        (PLAN, {"expires_s": MIDNIGHT_S}),
        (PLAN, {"signal": 2}),
        (PLAN, {"corridor": "other"}),
    ],
    ids=["pedestrians", "cycle limit", "rings", "expired", "other signal", "other corridor"],
)
@BOTH
async def test_a_bad_order_is_never_acted_on(delivery, plan, changes):
    site = Roadside(delivery)
    await site.live(2)
    site.order(plan, **changes)
    await site.live(20)
    assert (site.agent.mode, site.written) == ("fallback", [])


async def test_the_controllers_minimums_count_and_not_the_files():
    site = Roadside("pattern", with_phases(EIGHT_PHASE, [1], min_green_s=10))
    await site.live(20, PLAN)
    assert "phase 1 has a split of 12 s" in site.agent.reason and site.written == []


async def test_a_replayed_or_late_order_and_a_rival_are_ignored():
    site = await controlled("phase-control")
    old = site.order(PLAN, directive="agency")
    site.order(PLAN)
    await site.live(1)
    site.agent.on_message(old)
    site.order(PLAN, directive="agency", coordinator="rival")
    site.agent.on_message(Publication(old.topic, b"{"))
    await site.live(3)
    assert site.agent.mode == "adaptive"
    assert [site.agent.counters[name] for name in ("orders_rejected", "rival_messages", "bad_messages")] == [
        1,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("delivery", "options", "words"),
    [
        ("pattern", {"backup_time_s": 0}, "backup timer is off"),
        ("phase-control", {"backup_time_s": 0}, "backup timer is off"),
        (
            "pattern",
            {"split_tables": (1, 2, 1), "settings": {"spare_patterns": (2, 3)}},
            "shares split table 1",
        ),
    ],
)
async def test_an_unfit_controller_is_left_alone(delivery, options, words):
    site = Roadside(delivery, **options)
    await site.live(60, PLAN)
    assert words in site.agent.reason and site.written == []


@pytest.mark.parametrize(
    "pair",
    [
        (ntcip.SYSTEM_PATTERN_CONTROL, 255),
        ((*ntcip.PHASE_YELLOW_CHANGE, 2), 10),
        ((*ntcip.PATTERN_CYCLE_TIME, 1), 90),
        ((*ntcip.SPLIT_TIME, 1, 2), 30),
    ],
)
@BOTH
async def test_flash_clearances_and_the_agencys_pattern_cannot_be_written(delivery, pair):
    site = await controlled(delivery)
    with pytest.raises(ForbiddenWriteError):
        await site.agent.view.session.set([pair])
    assert pair not in site.written


@pytest.mark.parametrize(
    ("interrupt", "mode"),
    [
        (lambda site, on: site.controller.set_preempt(2 * on), "preempted"),
        (lambda site, on: site.controller.set_flash(on), "manual"),
        (lambda site, on: site.write(ntcip.COORD_OPERATIONAL_MODE, int(on)), "manual"),
        (lambda site, on: site.write(ntcip.SYSTEM_PATTERN_CONTROL, int(on)), "manual"),
    ],
    ids=["preempt", "flash", "manual", "central"],
)
@BOTH
async def test_it_yields_and_resumes(delivery, interrupt, mode):
    site = await controlled(delivery)
    for _ in range(4):
        interrupt(site, True)
        await site.live(10, PLAN)
    assert site.agent.mode == mode and site.command in (0, 1)
    interrupt(site, False)
    await site.live(270, PLAN)
    assert (site.agent.mode, bool(site.agent.authority.confirmed), site.monitor.violations) == (
        "adaptive",
        True,
        [],
    )


@BOTH
async def test_control_goes_back_when_orders_stop_or_the_agent_does(delivery):
    site = await controlled(delivery)
    await site.live(102)
    assert (site.agent.mode, site.command) == ("fallback", 0)
    await site.live(200, PLAN)
    assert site.command != 0
    await site.agent.release()
    assert site.command == site.read((*ntcip.PHASE_CONTROL_GROUP_HOLD, 1)) == 0


async def test_a_crash_at_any_write_of_a_download_leaves_a_sound_controller():
    class CrashError(BaseException):
        pass

    class Fragile(Roadside):
        writes_left = 0

        async def set(self, pairs):
            await super().set(pairs)
            self.writes_left -= 1
            if not self.writes_left:
                raise CrashError

    for writes in range(1, 8):
        site = Fragile("pattern", BUSY, transaction_required=True, max_packet_bytes=484)
        site.writes_left = writes
        with pytest.raises(CrashError):
            await site.live(60, PLAN)
        site.run(130)
        assert site.read(ntcip.COORD_PATTERN_STATUS) == 1
        site.restart()
        await site.live(300, PLAN)
        assert site.agent.authority.confirmed and site.read(ntcip.DB_CREATE_TRANSACTION) == 1, (
            site.agent.reason
        )


async def test_the_write_budget_holds_across_a_restart():
    site = await controlled("pattern", settings={"writes_per_day": 1})
    site.restart()
    stored = site.controller.database.writes
    await site.live(100, structs.replace(PLAN, offset_s=60))
    assert "budget" in site.agent.reason and site.controller.database.writes == stored


async def test_with_no_cycle_a_lone_call_is_served_and_an_empty_street_is_not():
    # Where the file expects traffic, detectors that stay silent are doubted, and their phases called.
    quiet = tuple(
        structs.replace(
            approach,
            lane_groups=tuple(
                structs.replace(g, movements=tuple(structs.replace(m, volume_vph=1) for m in g.movements))
                for g in approach.lane_groups
            ),
        )
        for approach in EIGHT_PHASE.approaches
    )
    site = Roadside("phase-control", filed=structs.replace(EIGHT_PHASE, approaches=quiet))
    channel = next(d.channel for _, g in EIGHT_PHASE.lane_groups() for d in g.detectors if d.phase == 4)
    for second in range(400):
        if second % 50 == 2:
            site.order(PLAN, coordinated=False, early_end=True)
        if second == 300:
            assert site.spans(4) == []
            site.run(0, [Actuation(site.now_s, channel, True)])
        await site.live(1)
    assert site.spans(4)[0][0] - MIDNIGHT_S < 360
