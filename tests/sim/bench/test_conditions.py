"""What links cost in simulated time, what the system is told, and which runs count as the same."""

import asyncio

import pytest
from msgspec import structs

from protocols.ntcip import objects as ntcip
from protocols.transport import LinkTimeoutError, Publication
from sim.bench import cache
from sim.bench.bus import MemoryBus
from sim.bench.cabinet import EmulatedCabinet
from sim.bench.cable import Cable, resume
from sim.bench.spec import RunSpec
from sim.comparators.actuated import fully_actuated
from sim.emulator import MemoryLink
from sim.scenario import DEFAULT_START_S as START_S
from sim.scenario import Scenario
from sim.wiring import Actuation
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, with_phases

SPEC = RunSpec(scenario=Scenario(corridor=CORRIDOR))
DETECTORS = (*ntcip.VEHICLE_DETECTOR_STATUS_GROUP_ACTIVE, 1)
CALLS = (*ntcip.PHASE_CONTROL_GROUP_VEH_CALL, 1)


def plugged(latency_s, loss=0.0):
    cabinet = EmulatedCabinet(EIGHT_PHASE, SPEC)
    return cabinet, Cable(MemoryLink(cabinet.controller), cabinet, START_S, latency_s, loss, 1)


def test_a_poll_shows_its_own_instant_and_a_command_waits_until_it_arrives():
    cabinet, cable = plugged(0.4)
    seen = []

    async def tick():
        for _ in range(3):  # They arrive at 0.2, 0.6 and 1.0 s.
            seen.append((*await cable.get([DETECTORS]), round(cable.now_s - START_S, 3)))
        await cable.set([(CALLS, 8)])

    async def bench():
        work = tick()
        assert not await resume(work) and seen == []
        cabinet.actuations, cable.horizon_s = [Actuation(START_S + 0.5, 1, True)], START_S + 1.1
        assert not await resume(work)
        assert seen == [(0, 0.4), (1, 0.8)] and cabinet.controller.get([CALLS]) == [0]
        cable.horizon_s = START_S + 2
        assert await resume(work)
        assert cabinet.controller.get([CALLS]) == [8] and cabinet.controller.now == 10 * START_S + 14

    asyncio.run(bench())


def test_a_lost_exchange_costs_the_timeout_and_half_of_them_were_carried_out():
    cabinet, cable = plugged(0.094, loss=0.2)
    cable.horizon_s, lost, done = float("inf"), 0, 0

    async def tick():
        nonlocal lost, done
        for count in range(1000):
            try:
                await cable.set([(CALLS, value := count % 250 + 1)])
            except LinkTimeoutError:
                lost += 1
                done += cabinet.controller.get([CALLS]) == [value]

    asyncio.run(tick())
    assert (lost, done) == (pytest.approx(200, abs=35), pytest.approx(100, abs=25))
    assert cable.now_s - START_S == pytest.approx(0.5 * lost + 0.094 * (1000 - lost), abs=0.01)


def test_the_broker_holds_a_message_for_its_latency():
    async def heard_by(time_s):
        bus, heard = MemoryBus(0.2), []
        await bus.connect("edge", ["a/+"], heard.append)
        bus.publish("coordinator", [Publication("a/b", b"")], 10.0)
        await bus.settle(time_s)
        return len(heard)

    assert [asyncio.run(heard_by(each)) for each in (10.19, 10.21)] == [0, 1]


def test_the_system_is_told_wrong_figures_within_their_limits():
    def figures(corridor):
        pairs = [pair for signal in corridor.signals for pair in signal.lane_groups()]
        volumes = [each.volume_vph for _, group in pairs for each in group.movements]
        return (
            volumes,
            [group.sat_flow_vph for _, group in pairs],
            [approach.speed_mps for approach, _ in pairs],
        )

    for true, told, limit in zip(figures(CORRIDOR), figures(SPEC.told()), (0.3, 0.1, 0.1), strict=True):
        assert (
            limit / 2 < max(abs(wrong / right - 1) for right, wrong in zip(true, told, strict=True)) <= limit
        )
    assert Scenario(corridor=CORRIDOR, conditions="ideal").told() == CORRIDOR


def test_arms_that_differ_only_in_control_share_a_baseline():
    others = (
        SPEC.with_scheme("pattern"),
        structs.replace(SPEC, detectors="as-built", penetration=0.7, holds=True),
    )
    assert {each.baseline().key() for each in others} == {SPEC.baseline().key()}
    assert len({each.key() for each in (SPEC, *others)}) == 3
    assert structs.replace(SPEC, fault="central-flash").baseline().key() != SPEC.baseline().key()


def test_an_edit_to_the_edge_or_the_coordinator_keeps_the_baseline(monkeypatch):
    def versions():
        cache._digest.cache_clear()
        return [cache.code_version(each) for each in (SPEC.baseline(), SPEC)]

    before, read = versions(), cache.Path.read_bytes
    edited = {"edge_agent", "coordinator"}
    with monkeypatch.context() as patch:
        patch.setattr(
            cache.Path, "read_bytes", lambda path: read(path) + b"#" * bool(edited & set(path.parts))
        )
        after = versions()
    assert versions() == before and after[0] == before[0] and after[1] != before[1]


def test_the_pattern_scheme_and_pattern_delivery_imply_each_other():
    assert SPEC.with_scheme("pattern").edge_delivery == "pattern"
    assert structs.replace(SPEC, delivery="pattern").with_scheme("in-step").scheme == "pattern"
    assert (SPEC.scheme, SPEC.edge_delivery) == ("cycle-free", "phase-control")


def test_the_free_rival_has_no_maximum_recall_where_it_has_detectors():
    signal = fully_actuated(with_phases(EIGHT_PHASE, recall="max", passage_s=0.2))
    assert {phase.passage_s for phase in signal.phases} == {3.0}
    recalls = {phase.number: phase.recall for phase in signal.phases if phase.recall != "none"}
    assert recalls == {2: "min", 6: "min"} and not signal.coordinated
