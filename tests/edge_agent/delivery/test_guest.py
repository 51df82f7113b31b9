"""Flash, the agency's schedule and other managers always win."""

import pytest
from msgspec import structs

from edge_agent.controller.session import MASK_COLUMNS
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode
from tests.support.cabinet import BOTH, BUSY, EIGHT_PHASE, PLAN, Roadside, controlled

HOLD, FORCE_OFF, CALL, OMIT = ((*column, 1) for column in MASK_COLUMNS)
SCHEDULED = (*ntcip.TIMEBASE_ASC_PATTERN, 1)


def store_pattern_2(site, modes):
    """Like pattern 1, for the schedule's second action."""
    pairs = [((*ntcip.PATTERN_CYCLE_TIME, 2), 100), ((*ntcip.TIMEBASE_ASC_PATTERN, 2), 2)]
    for phase, split_s in EIGHT_PHASE.plan.splits_s.items():
        pairs += [
            ((*ntcip.SPLIT_TIME, 2, phase), split_s),
            ((*ntcip.SPLIT_COORD_PHASE, 2, phase), int(phase in (2, 6))),
            ((*ntcip.SPLIT_MODE, 2, phase), int(modes.get(phase, SplitMode.NONE))),
        ]
    site.controller.set(pairs)


@BOTH
async def test_flash_that_arrives_between_our_read_and_our_write_stands(delivery):
    site = await controlled(delivery)

    def intrude(_):
        site.before_set = lambda _: None
        site.write(ntcip.SYSTEM_PATTERN_CONTROL, 255)

    site.before_set = intrude
    site.written.clear()
    await site.live(18, PLAN)
    assert site.command == 255 and site.written
    assert ntcip.SYSTEM_PATTERN_CONTROL not in dict(site.written)


@BOTH
async def test_flash_that_arrives_during_a_download_stands(delivery):
    site = Roadside(delivery, BUSY)
    site.before_set = lambda _: site.write(ntcip.SYSTEM_PATTERN_CONTROL, 255)
    await site.live(2)
    await site.live(5, PLAN)
    assert site.command == 255 and site.written and "flash" in site.agent.reason


@pytest.mark.parametrize(
    "pair",
    [
        (OMIT, 4),
        (HOLD, 2),
        (CALL, 255),
        (ntcip.SYSTEM_PATTERN_CONTROL, 254),
        ((*ntcip.RING_CONTROL_GROUP_MAX_INHIBIT, 1), 3),
    ],
)
@BOTH
async def test_a_central_command_is_left_standing_and_ours_are_taken_back(delivery, pair):
    site = await controlled(delivery)
    ours = site.read(pair[0]) if pair[0] == CALL else 0
    site.write(*pair)
    await site.live(15, PLAN)
    assert site.agent.mode == "manual" and site.command in (0, 254)
    await site.agent.release()
    assert site.read(pair[0]) == pair[1] & ~ours
    assert "other managers" in (await site.probe(1)).problems


@BOTH
async def test_the_gaps_between_a_slow_central_systems_commands_are_not_taken(delivery):
    site = await controlled(delivery)
    site.write(ntcip.SYSTEM_PATTERN_CONTROL, 255)
    await site.live(2, PLAN)
    site.written.clear()
    for _ in range(5):
        await site.live(60, PLAN)
        site.write(ntcip.SYSTEM_PATTERN_CONTROL, 255)
    assert site.written == []


@BOTH
async def test_a_central_system_that_cancels_our_pattern_is_obeyed(delivery):
    site = await controlled(delivery)
    site.write(ntcip.SYSTEM_PATTERN_CONTROL, 0)
    await site.live(60, PLAN)
    assert site.command == 0 and "a return to the schedule" in site.agent.reason


@pytest.mark.parametrize("by_edit", [True, False], ids=["an edit", "the time of day"])
@BOTH
async def test_the_schedules_flash_is_let_through(delivery, by_edit):
    site = await controlled(delivery)
    site.write((*ntcip.TIMEBASE_ASC_PATTERN, 1 if by_edit else 2), 255)
    if not by_edit:
        await site.live(20, PLAN)
        assert site.agent.mode == "adaptive" and "calls for flash" in (await site.probe(1)).everything
        site.controller.set_action(2)
    await site.live(1, PLAN)
    assert site.command == 0
    await site.live(40, PLAN)
    assert site.controller.indications.flash and site.agent.mode == "manual"


@pytest.mark.parametrize(
    ("settings", "coordinated", "mode"),
    [({}, True, "manual"), ({"replace_free": True}, True, "adaptive"), ({}, False, "adaptive")],
)
async def test_scheduled_free_running_is_kept_unless_the_engineer_or_the_file_says(
    settings, coordinated, mode
):
    site = Roadside(
        "phase-control", settings=settings, filed=structs.replace(EIGHT_PHASE, coordinated=coordinated)
    )
    site.write(SCHEDULED, 254)
    await site.live(10, PLAN)
    assert (site.agent.mode, site.command != 0) == (mode, mode == "adaptive")


@pytest.mark.parametrize("mode", [SplitMode.PED_RECALL, SplitMode.NON_ACTUATED])
@BOTH
async def test_the_split_modes_follow_the_scheduled_pattern(delivery, mode):
    site = await controlled(delivery, EIGHT_PHASE)
    store_pattern_2(site, {4: mode, 8: mode})
    await site.live(30, PLAN)
    assert site.spans(4) == []
    site.controller.set_action(2)
    await site.live(400, PLAN)
    assert site.read((*ntcip.SPLIT_MODE, site.command, 4)) == mode and site.agent.authority.confirmed
    assert site.last_green_s(4) >= 22
    assert "keeps pattern 2's split modes: phase 4" in (await site.probe(1)).everything


@pytest.mark.parametrize(("mode", "words"), [(7, "omits phase 1"), (1, "not a standard one")])
@BOTH
async def test_a_split_mode_that_cannot_safely_be_copied_ends_control(delivery, mode, words):
    site = await controlled(delivery)
    store_pattern_2(site, {1: mode})
    await site.live(20, PLAN)
    assert site.agent.mode == "adaptive" and words in (await site.probe(1)).problems
    site.controller.set_action(2)
    await site.live(2, PLAN)
    assert site.command == 0 and words in site.agent.reason


@BOTH
async def test_a_former_spare_that_the_agency_has_filled_is_not_overwritten(delivery):
    site = await controlled(delivery)
    await site.live(5, PLAN, directive="agency")
    site.write((*ntcip.PATTERN_CYCLE_TIME, 16), 120)
    site.write((*ntcip.PATTERN_CYCLE_TIME, 15), 120)
    for offset_s in (30, 40):
        await site.live(200, structs.replace(PLAN, offset_s=offset_s))
    assert site.command in (13, 14)
    assert [site.read((*ntcip.PATTERN_CYCLE_TIME, each)) for each in (15, 16)] == [120, 120]


async def test_the_probe_warns_where_the_pattern_itself_must_be_rewritten():
    listed = (".".join(map(str, ntcip.SYSTEM_PATTERN_CONTROL)),)
    site = Roadside("pattern", user_backup_time_s=20, user_backup_objects=listed)
    assert "could replace a central command" in (await site.probe(1)).problems
