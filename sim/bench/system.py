"""The adaptive system on the bench: the same edge agents and corridor control that the daemons run."""

import socket
from collections import Counter
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack

from msgspec import structs

from coordinator.stages.control import CorridorControl
from coordinator.stages.decisions import Decision
from coordinator.stages.job import solve_stage
from corridor.model import Corridor
from edge_agent.agent import EdgeAgent
from edge_agent.broadcast import Pace
from edge_agent.radio.receiver import Receiver
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from protocols.transport import Publication
from sim.bench.broadcasts import STEP_S, Unit, with_broadcasts
from sim.bench.bus import MemoryBus, WireBus
from sim.bench.cabinet import Cabinet
from sim.bench.cable import Cable, resume
from sim.bench.result import PlanChange
from sim.bench.spec import RunSpec
from sim.conditions import IMPERFECTIONS
from sim.emulator.server import LOOPBACK
from sim.roadside import Roadside
from sim.spat_check import SpatResult, combined
from sim.traffic.streets import Way
from sim.wiring import VehicleFix

COORDINATOR = "bench"
COORDINATOR_TURN_S = 0.5  # into each second, where links take time: the edges' news has come by then
_DATAGRAMS_AT_ONCE = 100  # well within a socket's buffer


class Edge:
    """One roadside computer. Its store outlives its agent, which is made from `corridor` and `settings`."""

    def __init__(self, spec: RunSpec, corridor: Corridor, cabinet: Cabinet, cable: Cable) -> None:
        self.corridor, self.cabinet, self.cable = corridor, cabinet, cable
        self.name = f"edge-{cabinet.signal.id}"
        self.clock_error_s = 0.0
        self.radio_on = True
        self.receiver: Receiver | None = None
        self.counters: Counter[str] = Counter()
        self.settings = AgentSettings(delivery=spec.edge_delivery, min_cycle_s=20, max_cycle_s=255)
        if spec.holds:  # A hold is dropped at the maximum green, so the maximums are put out of the way.
            self.settings = structs.replace(
                self.settings, holds=True, max_greens_s=dict.fromkeys(cabinet.signal.phase_table(), 255)
            )
        self.unit = Unit(spec, cabinet, cable) if spec.spat or spec.priority else None
        if self.unit:
            self.settings = with_broadcasts(self.settings, spec, cabinet.signal)
        self.store = MemoryStore()
        self.tick_due = False
        self.ticking: Coroutine[None, None, None] | None = None  # while it waits for its controller
        self.agent: EdgeAgent | None = None
        self.start()

    def _clock(self) -> float:
        return self.cable.now_s + self.clock_error_s

    def start(self) -> None:
        signal_id, pace = self.cabinet.signal.id, Pace(lambda: self.cable.now_s, STEP_S)
        self.agent = EdgeAgent(
            self.corridor, signal_id, self.cable, self.settings, self._clock, self.store, pace=pace
        )
        if self.unit and self.agent.broadcaster:
            self.unit.listen_to(self.agent.broadcaster)

    def interrupt(self) -> None:
        if self.ticking:
            self.ticking.close()
        self.ticking, self.tick_due = None, False

    def kill(self) -> None:
        self.interrupt()
        if self.agent:
            self.counters.update(self.agent.counters)
            self.counters.update(self.agent.estimator.counters)
        self.agent = None

    def on_message(self, publication: Publication) -> None:
        if self.agent:
            self.agent.on_message(publication)

    def on_datagram(self, data: bytes) -> None:
        if self.agent:
            self.agent.on_datagram(data)


class AdaptiveSystem:
    def __init__(self, spec: RunSpec) -> None:
        self.spec = spec
        self.now_s = float(spec.scenario.start_s)
        self.corridor = spec.told()
        # A run with hardware keeps to the wall clock, and its links take the time that they take.
        self._links = IMPERFECTIONS["ideal"] if spec.hardware else spec.scenario.imperfections
        self.bus = (WireBus if spec.transport == "wire" else MemoryBus)(self._links.broker_latency_s)
        self.edges: dict[int, Edge] = {}
        self.control: CorridorControl | None = None
        self.decisions: list[Decision] = []
        self.plans: list[PlanChange] = []
        self.radio_bytes = 0
        ours = tuple(each for each in spec.scenario.corridor.signals if each.control != "agency")
        self._roadside = Roadside(structs.replace(spec.scenario.corridor, signals=ours), spec.scenario.seed)
        self._radio: socket.socket | None = None

    async def open(self, cabinets: Mapping[int, Cabinet], stack: AsyncExitStack) -> None:
        await self.bus.start()
        stack.push_async_callback(self.bus.close)
        if self.spec.transport == "wire":
            self._radio = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            self._radio.bind((LOOPBACK, 0))
        for signal_id, cabinet in cabinets.items():
            latency_s, loss = self._links.snmp_latency_s, self._links.snmp_loss
            cable = Cable(
                await cabinet.link(stack), cabinet, self.now_s, latency_s, loss, self.spec.scenario.seed
            )
            edge = self.edges[signal_id] = Edge(self.spec, self.corridor, cabinet, cable)
            assert edge.agent is not None
            if edge.unit:
                await edge.unit.open(stack)
            await self.bus.connect(edge.name, edge.agent.subscriptions(), edge.on_message)
            if self._radio:
                edge.receiver = await stack.enter_async_context(
                    Receiver(LOOPBACK, 0, [LOOPBACK], edge.on_datagram)
                )
        if self.spec.arm == "adaptive":
            await self.bus.connect(
                COORDINATOR, self.start_coordinator().subscriptions(), self._to_coordinator
            )

    def start_coordinator(self) -> CorridorControl:
        self.control = CorridorControl(self.corridor, self.spec.tuning, COORDINATOR)
        return self.control

    def _to_coordinator(self, publication: Publication) -> None:
        if self.control:
            self.control.on_message(publication, self.now_s)

    async def step(
        self, time_s: int, fixes: Sequence[VehicleFix], bus_routes: Mapping[int, Sequence[Way]]
    ) -> None:
        """The instant `time_s`: each edge hears its radio and begins a tick."""
        self._set_clocks(float(time_s))
        await self.bus.settle(self.now_s)
        buses = (
            [(fix, bus_routes[fix.vehicle]) for fix in fixes if fix.vehicle in bus_routes]
            if bus_routes
            else []
        )
        for signal_id, datagrams in self._roadside.step(time_s, fixes).items():
            edge = self.edges[signal_id]
            if edge.unit:
                datagrams.extend(edge.unit.step(time_s, edge.agent is not None, buses))
            if edge.radio_on:
                self._forward(edge, datagrams)
            edge.tick_due = True
            if not edge.cable.latency_s:
                await self._run_edge(edge, time_s)
        if not self._links.broker_latency_s:
            await self._coordinate()

    async def catch_up(self, time_s: int) -> None:
        """The second before `time_s`, once SUMO has said what the detectors see in it."""
        for edge in self.edges.values():
            await self._run_edge(edge, time_s)
        if self._links.broker_latency_s:
            self._set_clocks(time_s - 1 + COORDINATOR_TURN_S)
            await self._coordinate()

    def _set_clocks(self, now_s: float) -> None:
        self.now_s = now_s
        for edge in self.edges.values():
            edge.cable.now_s = max(edge.cable.now_s, now_s)

    async def _run_edge(self, edge: Edge, until_s: float) -> None:
        """A tick that overran its second is followed by the next at once, as in the daemon."""
        edge.cable.horizon_s = until_s
        if edge.unit and edge.agent:
            await edge.unit.force_off(edge.agent)
        while edge.agent and (edge.ticking or edge.tick_due):
            if not edge.ticking:
                edge.ticking, edge.tick_due = self._tick(edge, edge.agent), False
            if not await resume(edge.ticking):
                return
            edge.ticking = None

    async def _tick(self, edge: Edge, agent: EdgeAgent) -> None:
        confirmed = agent.counters["plans_confirmed"]
        publications = await agent.tick()
        now_s = edge.cable.now_s
        self.bus.publish(edge.name, publications, now_s)
        if agent.counters["plans_confirmed"] > confirmed and agent.authority.confirmed:
            self.plans.append(PlanChange(now_s, edge.cabinet.signal.id, agent.authority.confirmed.timing))

    async def _coordinate(self) -> None:
        await self.bus.settle(self.now_s)
        if self.control:
            publications, job = self.control.tick(self.now_s)
            if job:
                publications, decision = self.control.finish(job, solve_stage(job), self.now_s)
                self.decisions += [decision] if decision else []
            self.bus.publish(COORDINATOR, publications, self.now_s)
            await self.bus.settle(self.now_s)

    def _forward(self, edge: Edge, datagrams: list[bytes]) -> None:
        self.radio_bytes += sum(map(len, datagrams))
        if self._radio is None or edge.receiver is None:
            for datagram in datagrams:
                edge.on_datagram(datagram)
            return
        address = (LOOPBACK, edge.receiver.port)
        for first in range(0, len(datagrams), _DATAGRAMS_AT_ONCE):
            for datagram in datagrams[first : first + _DATAGRAMS_AT_ONCE]:
                self._radio.sendto(datagram, address)
            edge.receiver.drain()

    def check_spat(self) -> SpatResult | None:
        units = (edge.unit for edge in self.edges.values() if edge.unit)
        return combined(unit.check() for unit in units) if self.spec.spat else None

    async def stop(self) -> None:
        """Hand every controller back, which matters if one is real."""
        for edge in self.edges.values():
            edge.interrupt()
            edge.cable.latency_s = edge.cable.loss = 0.0
            if edge.agent:
                await edge.agent.release()
            edge.kill()
