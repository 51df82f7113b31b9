"""Phase order, maximum greens and yellow traps, and which delivery an order gets."""

import pytest
from msgspec import structs

from corridor.plan import sequence_text
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import PhaseOption
from tests.support.cabinet import (
    BOTH,
    BUSY,
    CORRIDOR,
    EIGHT_PHASE,
    PLAN,
    Cabinet,
    Roadside,
    controlled,
    with_phases,
)

LAGGING = (((2, 1), (3, 4)), ((5, 6), (7, 8)))  # the emulator's sequence 2
PERMITTED = CORRIDOR.signal(1)  # Its arterial lefts have a leading arrow, and then turn through gaps.
ARROW_CALLED = with_phases(PERMITTED, [1], recall="min")


def traps(cabinet):
    return [text for text in (*cabinet.monitor.violations, *cabinet.monitor.file_traps) if "trap" in text]


@BOTH
async def test_the_scheduled_phase_order_is_kept(delivery):
    site = Roadside(delivery, BUSY)
    site.write((*ntcip.PATTERN_SEQUENCE_NUMBER, 1), 2)
    assert sequence_text(LAGGING) in (await site.probe(1)).problems
    await site.live(400, PLAN)
    assert site.agent.authority.confirmed and site.status.running.plan.sequence == LAGGING
    assert site.controller.rings.sequence == LAGGING
    assert max(end_s - start_s for _, start_s, end_s in site.greens[-16:]) < 45


async def test_firmware_that_runs_free_in_another_order_is_handed_back():
    site = Roadside("phase-control", BUSY, cycle_zero_keeps_sequence=False)
    site.write((*ntcip.PATTERN_SEQUENCE_NUMBER, 1), 2)
    await site.live(60, PLAN)
    assert site.agent.authority.confirmed
    while site.agent.mode == "adaptive" and len(site.greens) < 30:
        await site.live(50, PLAN)
    assert "the phases run in another order" in site.agent.reason and site.command == 0


@pytest.mark.parametrize(
    ("mode", "column"),
    [
        ((ntcip.COORD_MAXIMUM_MODE, 2), ntcip.PHASE_MAXIMUM1),
        ((ntcip.COORD_MAXIMUM_MODE, 5), ntcip.PHASE_MAXIMUM3),
        (((*ntcip.PATTERN_OPTIONS, 16), 5), ntcip.PHASE_MAXIMUM2),
    ],
)
async def test_a_pattern_that_a_maximum_green_would_cut_is_rejected(mode, column):
    site = Roadside("pattern", BUSY)
    site.controller.set([mode, ((*column, 3), 6), ((*column, 7), 6)])
    await site.live(20, PLAN)
    assert "green of 8 s, and the controller's maximum is 6 s" in site.status.rejection
    assert (site.status.max_greens_s[3], site.written) == (6, []) and 2 not in site.status.max_greens_s
    await site.live(500, structs.replace(PLAN, splits_s=PLAN.splits_s | {3: 10, 7: 10, 2: 38, 6: 38}))
    assert site.agent.authority.confirmed and site.last_green_s(3) == 6


async def test_phase_control_keeps_to_maximums_that_bind_the_agencys_own_plan():
    site = Roadside("phase-control", with_phases(BUSY, [4, 8], max_green_s=12))
    site.write(ntcip.COORD_MAXIMUM_MODE, 2)
    assert "phase 4 12 s" in (await site.probe(1)).problems
    await site.live(200, PLAN)
    assert site.status.max_greens_s[4] == 12 >= site.last_green_s(4) - 1


def test_the_emulator_can_back_up_into_a_yellow_trap():
    free = structs.replace(ARROW_CALLED, coordinated=False)
    backing, crossing = Cabinet(free, backs_up=True), Cabinet(free)
    for cabinet in (backing, crossing):
        cabinet.run(200)
    assert traps(backing) and not traps(crossing) and crossing.spans(1)


async def test_we_make_no_yellow_trap_alive_or_dead():
    site = Roadside("phase-control", ARROW_CALLED, filed=PERMITTED, backs_up=True)
    assert "backing up would trap EBL, WBL" in (await site.probe(1)).problems
    await site.live(300, PERMITTED.plan, scheme="cycle-free")
    assert site.agent.authority.confirmed
    site.run_under_central(600)
    assert len(site.spans(1)) > 5 and not traps(site)


async def test_declared_backup_prevention_spares_the_side_street_its_recall():
    for declared in (True, None):
        site = Roadside(
            "phase-control", PERMITTED, filed=structs.replace(PERMITTED, backup_prevention=declared)
        )
        await site.live(5, PERMITTED.plan)
        site.run_under_central(300)
        assert site.command == 16 and bool(site.spans(4)) == (not declared)


@pytest.mark.parametrize("cause", ["phase order", "conditional service"])
async def test_phase_control_is_refused_where_no_recall_prevents_a_trap(cause):
    site = Roadside("phase-control", PERMITTED, filed=PERMITTED)
    if cause == "phase order":
        site.write((*ntcip.PATTERN_SEQUENCE_NUMBER, 1), 2)
    else:
        site.controller.database.values[*ntcip.PHASE_OPTIONS, 1] |= PhaseOption.CONDITIONAL_SERVICE
    await site.live(20, PERMITTED.plan)
    assert cause in site.agent.reason and "yellow trap" in site.alarms["unfit"] and site.written == []
    assert cause in (await site.probe(1)).problems


async def test_the_setting_caps_the_delivery_and_the_order_chooses_under_it():
    site = await controlled("phase-control")
    assert site.read((*ntcip.PATTERN_CYCLE_TIME, site.command)) == 0
    await site.live(250, PLAN, scheme="pattern")
    assert (site.status.delivery, site.status.highest_delivery) == ("pattern", "phase-control")
    assert (site.read((*ntcip.PATTERN_CYCLE_TIME, site.command)), site.masks) == (90, (0, 0, 0, 0))
    assert site.agent.authority.confirmed
    stored = site.controller.database.writes
    await site.live(20, PLAN, scheme="in-step")
    assert (site.status.delivery, site.controller.database.writes) == ("phase-control", stored)
    assert site.read((*ntcip.PATTERN_CYCLE_TIME, site.command)) == 0 and site.agent.authority.confirmed


async def test_an_edge_capped_at_patterns_delivers_every_scheme_by_them():
    site = Roadside("pattern", EIGHT_PHASE)
    await site.live(250, PLAN, scheme="cycle-free")
    assert site.status.delivery == "pattern" and site.agent.authority.confirmed
    assert not any(value for oid, value in site.written if oid[:-2] == ntcip.PHASE_CONTROL_GROUP_HOLD[:-1])
