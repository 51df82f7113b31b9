"""Whatever the edge leaves in a controller is safe to leave there for ever."""

import asyncio
import contextlib
import random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs
from structlog.testing import capture_logs

from corridor.plan import barrier_groups, mask_members
from edge_agent.controller.ledger import DAMAGED_NAME, LEDGER_NAME
from edge_agent.controller.session import MASK_COLUMNS, ForbiddenWriteError
from edge_agent.store import MemoryStore
from protocols.ntcip import objects as ntcip
from sim.emulator import HOLD_TIMER
from sim.wiring import Actuation
from tests.support.cabinet import (
    BOTH,
    BUSY,
    CORRIDOR,
    NO_PREEMPT,
    PLAN,
    Cabinet,
    Roadside,
    controlled,
)

HOLD, FORCE_OFF, CALL, OMIT = ((*column, 1) for column in MASK_COLUMNS)
# Those that do not themselves stop a signal, as a hold or flash would. Each restarts the backup timer.
FOREIGN_WRITES = st.one_of(
    st.just(NO_PREEMPT),
    st.tuples(
        st.sampled_from([CALL, FORCE_OFF, (*ntcip.PHASE_CONTROL_GROUP_PED_CALL, 1)]), st.integers(0, 255)
    ),
    st.tuples(st.sampled_from([HOLD, OMIT]), st.just(0)),
    st.tuples(st.just(ntcip.SYSTEM_PATTERN_CONTROL), st.sampled_from([0, 1, 254])),
)


class KilledError(BaseException):
    pass


class Mortal(Roadside):
    """Its agent dies at a chosen request, either before that arrives or before it is answered."""

    half_requests_left = -1

    def _maybe_die(self):
        self.half_requests_left -= 1
        if not self.half_requests_left:
            raise KilledError

    async def get(self, oids):
        self._maybe_die()
        return await super().get(oids)

    async def set(self, pairs):
        self._maybe_die()
        await super().set(pairs)
        self._maybe_die()


def round_s(site):
    """The sum of the maximum greens and clearances in force, along the critical path. A crossing may be longer."""
    timings = site.controller.rings.timings
    phase_s = {
        n: (max(t.max_green, t.min_green, t.walk + t.ped_clear) + t.yellow + t.red) / 10
        for n, t in timings.items()
    }
    groups = barrier_groups(site.filed.plan.sequence)
    return sum(max(sum(phase_s[n] for n in ring) for ring in rings) for rings in groups)


def traffic(site, chance, density):
    """One second of it."""
    channels = [d.channel for _, group in site.filed.lane_groups() for d in group.detectors if d.phase]
    changes = [Actuation(site.now_s, c, chance.random() < density) for c in channels if chance.random() < 0.2]
    site.run(0, changes, [n for n in (2, 4, 6, 8) if chance.random() < density / 50])


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    signal=st.sampled_from([CORRIDOR.signal(1), CORRIDOR.signal(3), BUSY]),
    scheme=st.sampled_from(["plan", "in-step", "cycle-free"]),
    seed=st.integers(0, 2**16),
    density=st.sampled_from([1.0, 0.5, 0.1]),
    foreign=st.dictionaries(st.integers(0, 300), FOREIGN_WRITES, max_size=5),
)
def test_after_a_kill_at_any_instant_every_call_is_served_within_one_round(
    signal, scheme, seed, density, foreign
):
    site, chance = Mortal("phase-control", signal, filed=CORRIDOR.signal(signal.id)), random.Random(seed)
    asyncio.run(site.live(1))
    # The first dozen are those of taking control.
    site.half_requests_left = chance.randint(1, chance.choice([12, 150, 150]))

    async def live():
        waiting_s, limits_s = {}, []
        for second in range(500):
            traffic(site, chance, density)
            if second in foreign or second % 5 == 0:
                site.write(*foreign.get(second, NO_PREEMPT))
            if site.half_requests_left > 0:
                if second % 50 == 0:
                    site.order(signal.plan, scheme=scheme)
                with contextlib.suppress(KilledError):
                    await site.live(1)
            else:
                site.run(1)
            rings = site.controller.rings
            called = (rings.vehicle_calls | rings.ped_calls) & ~rings.shown.green
            waiting_s = {n: waiting_s.get(n, 0) + 1 for n in mask_members(called)}
            # Back in the agency's coordination, a call may wait through a transition for its next turn.
            limits_s.append(2 * signal.plan.cycle_s if rings.timer else round_s(site))
            for number, wait_s in waiting_s.items():
                assert wait_s <= max(limits_s[-wait_s:]) + 1, number

    asyncio.run(live())
    assert site.half_requests_left == 0 and not site.controller.in_backup
    assert not any(value for oid, value in site.written if oid in (HOLD, OMIT))
    assert site.monitor.violations == []


def test_the_emulator_freezes_on_a_hold_while_any_manager_keeps_its_timer_running():
    cabinet = Cabinet(BUSY)
    cabinet.write(HOLD, 255)
    cabinet.run_under_central(600)
    assert cabinet.greens == []
    cabinet.run(100)
    assert cabinet.greens


async def test_a_dead_edge_leaves_a_signal_that_cycles_on_its_maximum_greens():
    site = await controlled("phase-control")
    limits_s = site.status.max_greens_s
    site.run_under_central(600)
    assert site.command == site.read(ntcip.COORD_PATTERN_STATUS) == 16
    assert [site.last_green_s(n) for n in (1, 3)] == [limits_s[1], limits_s[3]]
    assert all(site.now_s - site.spans(n)[-1][0] < round_s(site) + limits_s[n] for n in limits_s)
    assert not any(value for oid, value in site.written if oid in (HOLD, OMIT))


@pytest.mark.parametrize("pair", [(HOLD, 2), (OMIT, 1), (ntcip.SYSTEM_PATTERN_CONTROL, 254)])
async def test_holds_omits_and_plain_free_running_cannot_be_written(pair):
    site = await controlled("phase-control")
    with pytest.raises(ForbiddenWriteError):
        await site.agent.view.session.set([pair])


@pytest.mark.parametrize(
    "timer",
    [
        {},
        HOLD_TIMER | {"user_backup_objects": (".".join(map(str, HOLD)), ".".join(map(str, CALL)))},
        {"v02_only": True},
    ],
)
async def test_holds_are_refused_unless_the_timer_answers_to_us_alone(timer):
    site = await controlled("phase-control", settings={"holds": True}, **timer)
    assert not any(value for oid, value in site.written if oid == HOLD)
    assert "calls are used" in site.alarms["unsafe-setting"]
    assert "list only phaseControlGroupHold" in (await site.probe()).problems


async def test_an_order_to_omit_arrows_gets_one_warning_and_no_omit():
    site = Roadside("phase-control", CORRIDOR.signal(1), filed=CORRIDOR.signal(1))
    with capture_logs() as logs:
        await site.live(60, site.filed.plan, scheme="cycle-free", omit_arrows=True)
    assert [each["setting"] for each in logs if each["log_level"] == "warning"] == ["omit_arrows"]
    assert site.agent.authority.confirmed and OMIT not in dict(site.written)


async def test_holds_that_are_accepted_lapse_in_spite_of_a_central_system():
    site = await controlled("phase-control", settings={"holds": True}, **HOLD_TIMER)
    assert site.masks.hold and "unsafe-setting" not in site.alarms
    site.run_under_central(25)
    assert (site.command, site.masks.hold) == (0, 0)


@pytest.mark.parametrize("holds", [False, True])
async def test_no_green_outlasts_the_maximum_that_the_engineer_sets(holds):
    chosen = {"holds": holds, "max_greens_s": {2: 15, 6: 15}}
    site = await controlled("phase-control", settings=chosen, **HOLD_TIMER if holds else {})
    await site.live(300, PLAN)
    assert site.status.max_greens_s[2] == 15
    assert site.spans(2)[2:] and all(end_s - start_s <= 17 for start_s, end_s in site.spans(2)[2:])


@pytest.mark.parametrize("damage", [None, b"", b'{"format": 1, "sig', b"\xff\xfe", b'{"format": 1}'])
@BOTH
async def test_with_its_ledger_lost_the_edge_starts_and_clears_what_it_left(delivery, damage):
    site = await controlled(delivery)
    site.run_under_central(60)
    site.store = MemoryStore()
    if damage is not None:
        site.store.save(LEDGER_NAME, damage)
    site.restart()
    await site.live(12, PLAN, directive="agency")
    assert (site.command, site.masks, site.store.load(DAMAGED_NAME)) == (0, (0, 0, 0, 0), damage)
    stored = site.controller.database.writes
    site.restart()
    await site.live(250, PLAN)
    assert ("damaged-state" in site.alarms) == (damage is not None)
    if damage is not None:
        assert (site.controller.database.writes, site.status.writes_left) == (stored, 0)
    # The free-running pattern is known by its mark, and needs no download.
    assert bool(site.agent.authority.confirmed) == (damage is None or delivery == "phase-control")


@pytest.mark.parametrize("with_ledger", [True, False])
async def test_the_holds_of_the_first_release_are_cleared(with_ledger):
    site = Roadside("phase-control", BUSY)
    site.controller.set([(ntcip.SYSTEM_PATTERN_CONTROL, 254), (HOLD, 255), (OMIT, 1)])
    if with_ledger:
        site.store.save(LEDGER_NAME, msgspec.json.encode({"format": 1, "signal": 3, "commanding": True}))
    site.restart()
    await site.live(2)
    assert (site.command, site.masks) == (0, (0, 0, 0, 0))


async def test_an_edge_set_back_to_shadow_takes_back_what_it_left_and_writes_no_more():
    site = await controlled("phase-control")
    site.settings = structs.replace(site.settings, delivery="shadow")
    site.restart()
    site.written.clear()
    await site.live(60, PLAN)
    assert (site.command, site.masks, {value for _, value in site.written}) == (0, (0, 0, 0, 0), {0})


async def test_a_full_disk_is_reported_and_does_not_keep_the_edge_from_handing_back():
    def full(*_):
        raise OSError("no space left")

    site = await controlled("phase-control")
    site.store.save, site.store.free_bytes = full, lambda: 0
    await site.live(15, PLAN, directive="agency")
    assert site.command == 0 and "disk-full" in site.alarms
    await site.live(15, PLAN)
    assert site.command == 0 and "no space" in site.agent.reason
