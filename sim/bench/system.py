"""The adaptive system on the bench: the same edge agents and corridor control that the daemons run."""

import socket
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial

from coordinator.stages.control import CorridorControl
from coordinator.stages.decisions import Decision
from coordinator.stages.job import solve_stage
from edge_agent.agent import EdgeAgent
from edge_agent.radio.receiver import Receiver
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from protocols.transport import ControllerLink, LinkTimeoutError, Oid, Publication, Value
from sim.bench.bus import MemoryBus, WireBus
from sim.bench.cabinet import Cabinet, EmulatedCabinet
from sim.bench.result import PlanChange
from sim.bench.spec import RunSpec
from sim.emulator.server import LOOPBACK
from sim.roadside import Roadside
from sim.wiring import VehicleFix

COORDINATOR = "bench"
_DATAGRAMS_AT_ONCE = 100  # well within a socket's buffer


class _Cable:
    """A link that can be unplugged. In lockstep no time passes, so a request that is lost fails at once."""

    def __init__(self, link: ControllerLink, cabinet: Cabinet) -> None:
        self.unplugged = False
        self._link = link
        self._controller = cabinet.controller if isinstance(cabinet, EmulatedCabinet) else None

    def _through(self) -> ControllerLink:
        if self.unplugged or (self._controller and not self._controller.answering):
            raise LinkTimeoutError("no answer")
        return self._link

    async def get(self, oids: Sequence[Oid]) -> list[Value]:
        return await self._through().get(oids)

    async def set(self, pairs: Sequence[tuple[Oid, Value]]) -> None:
        await self._through().set(pairs)


class Edge:
    """One roadside computer. Its store outlives its agent."""

    def __init__(
        self, spec: RunSpec, cabinet: Cabinet, link: ControllerLink, clock: Callable[[], float]
    ) -> None:
        self.cabinet, self.cable = cabinet, _Cable(link, cabinet)
        self.name = f"edge-{cabinet.signal.id}"
        self.clock_error_s = 0.0
        self.radio_on = True
        self.receiver: Receiver | None = None
        self.counters: Counter[str] = Counter()
        settings = AgentSettings(delivery=spec.delivery, min_cycle_s=20, max_cycle_s=255)
        self._new_agent = partial(
            EdgeAgent,
            spec.scenario.corridor,
            cabinet.signal.id,
            self.cable,
            settings,
            lambda: clock() + self.clock_error_s,
            MemoryStore(),
        )
        self.agent: EdgeAgent | None = self._new_agent()

    def start(self) -> None:
        self.agent = self._new_agent()

    def kill(self) -> None:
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
        self.bus = WireBus() if spec.transport == "wire" else MemoryBus()
        self.edges: dict[int, Edge] = {}
        self.control: CorridorControl | None = None
        self.decisions: list[Decision] = []
        self.plans: list[PlanChange] = []
        self.radio_bytes = 0
        self._roadside = Roadside(spec.scenario.corridor, spec.scenario.seed)
        self._radio: socket.socket | None = None

    async def open(self, cabinets: Mapping[int, Cabinet], stack: AsyncExitStack) -> None:
        await self.bus.start()
        stack.push_async_callback(self.bus.close)
        if self.spec.transport == "wire":
            self._radio = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            self._radio.bind((LOOPBACK, 0))
        for signal_id, cabinet in cabinets.items():
            edge = self.edges[signal_id] = Edge(
                self.spec, cabinet, await cabinet.link(stack), lambda: self.now_s
            )
            assert edge.agent is not None
            await self.bus.connect(edge.name, edge.agent.subscriptions(), edge.on_message)
            if self._radio:
                edge.receiver = await stack.enter_async_context(
                    Receiver(LOOPBACK, 0, [LOOPBACK], edge.on_datagram)
                )
        await self.bus.connect(COORDINATOR, self.start_coordinator().subscriptions(), self._to_coordinator)

    def start_coordinator(self) -> CorridorControl:
        self.control = CorridorControl(self.spec.scenario.corridor, self.spec.tuning, COORDINATOR)
        return self.control

    def _to_coordinator(self, publication: Publication) -> None:
        if self.control:
            self.control.on_message(publication, self.now_s)

    async def step(self, time_s: int, fixes: Sequence[VehicleFix]) -> None:
        self.now_s = float(time_s)
        for signal_id, datagrams in self._roadside.step(time_s, fixes).items():
            edge = self.edges[signal_id]
            if edge.radio_on:
                self._forward(edge, datagrams)
            if edge.agent:
                confirmed = edge.agent.counters["plans_confirmed"]
                self.bus.publish(edge.name, await edge.agent.tick())
                if edge.agent.counters["plans_confirmed"] > confirmed and edge.agent.authority.confirmed:
                    self.plans.append(
                        PlanChange(self.now_s, signal_id, edge.agent.authority.confirmed.timing)
                    )
        await self.bus.settle()
        if self.control:
            publications, job = self.control.tick(self.now_s)
            if job:
                publications, decision = self.control.finish(job, solve_stage(job), self.now_s)
                self.decisions += [decision] if decision else []
            self.bus.publish(COORDINATOR, publications)
            await self.bus.settle()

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

    async def stop(self) -> None:
        """Hand every controller back, which matters if one is real."""
        for edge in self.edges.values():
            if edge.agent:
                await edge.agent.release()
            edge.kill()
