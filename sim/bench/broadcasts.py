"""The bench's side of SPaT and priority: MAPs, buses' requests, timed force-offs, and what the edges broadcast."""

import math
import random
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack

from msgspec import structs

from corridor.geometry import moved
from corridor.model import Corridor, Signal
from edge_agent.agent import EdgeAgent
from edge_agent.broadcast.broadcaster import FORCE_OFF_COPIES, Broadcaster
from edge_agent.radio.broadcast_settings import PrioritySettings, SpatSettings
from edge_agent.settings import AgentSettings
from protocols import j2735
from protocols.j2735 import bsm
from protocols.j2735.spat import time_stamp
from protocols.ntcip import objects as ntcip
from protocols.rsu import SendSettings, forward_text
from sim import maps, spat_check
from sim.bench.cabinet import Cabinet, EmulatedCabinet
from sim.bench.cable import Cable
from sim.bench.spec import RunSpec
from sim.emulator import Controller
from sim.emulator.server import LOOPBACK
from sim.roadside import RoadsideOptions
from sim.traffic.streets import Way
from sim.wiring import VehicleFix

STEP_S = 1.0
_MAP_INTERVAL_S = 5
_ASKS_BEYOND_M = 25.0  # past the stop line, as a real bus does
_RADIO = RoadsideOptions()
_SEND = SendSettings(host=LOOPBACK)


def with_broadcasts(settings: AgentSettings, spec: RunSpec, signal: Signal) -> AgentSettings:
    """The estimator keeps the corridor file's lanes, so that a run differs in nothing but what is asked for."""
    arterial = tuple(each.id for each in signal.approaches if each.major)
    radio = structs.replace(settings.sensing.radio, use_map=False, intersection_id=maps.map_id(signal))
    return structs.replace(
        settings,
        sensing=structs.replace(settings.sensing, radio=radio),
        spat=SpatSettings() if spec.spat else None,
        priority=PrioritySettings(bus=arterial) if spec.priority and arterial else None,
    )


class Unit:
    """The sending half of one roadside unit, and what its cabinet really did."""

    def __init__(self, spec: RunSpec, cabinet: Cabinet, cable: Cable) -> None:
        self._spec, self._cabinet, self._cable = spec, cabinet, cable
        self._signal = spec.scenario.corridor.signal(cabinet.signal.id)
        self._map = maps.map_frame(spec.scenario.corridor, self._signal)
        self._lanes = {group.id: number for number, _, group, *_ in maps.inbound_lanes(self._signal)}
        self._cables: list[Cable] = []
        self._spats: list[tuple[float, bytes]] = []
        self._overruled: list[tuple[float, float]] = []
        self._cut_off: list[tuple[float, float]] = []
        self._chance = random.Random(f"requests {spec.scenario.seed} {self._signal.id}")
        cabinet.changes = [(spec.scenario.start_s, cabinet.shown)]

    async def open(self, stack: AsyncExitStack) -> None:
        link, seed = await self._cabinet.link(stack), self._spec.scenario.seed
        for copy in range(FORCE_OFF_COPIES):
            self._cables.append(
                Cable(link, self._cabinet, 0.0, 0.0, 0.0, -1 - seed * FORCE_OFF_COPIES - copy)
            )

    def step(
        self, time_s: int, alive: bool, buses: Iterable[tuple[VehicleFix, Sequence[Way]]]
    ) -> list[bytes]:
        """What it forwards to its edge in this second, besides BSMs."""
        cabinet = self._cabinet
        flash_called = isinstance(cabinet, EmulatedCabinet) and _flash_is_due(cabinet.controller)
        for spans, holds in (
            (self._overruled, cabinet.preempted or cabinet.shown.flash or flash_called),
            (self._cut_off, self._cable.unplugged or not alive),
        ):
            if holds:
                start_s = spans.pop()[0] if spans and spans[-1][1] >= time_s else time_s
                spans.append((start_s, time_s + STEP_S))
        datagrams = [self._map] * (time_s % _MAP_INTERVAL_S == 0)
        for fix, ways in buses if self._spec.priority else ():
            way = next((each for each in ways[:2] if _back_m(fix, each) > -_ASKS_BEYOND_M), None)
            signal = self._signal
            in_range = math.hypot(fix.x_m - signal.x_m, fix.y_m - signal.y_m) <= _RADIO.range_m
            if way and way.road.signal.id == signal.id and in_range and self._chance.random() >= _RADIO.loss:
                x_m, y_m = (each + self._chance.gauss(0, _RADIO.position_error_m) for each in fix[1:3])
                fix_seen = fix._replace(x_m=x_m, y_m=y_m)
                datagrams.append(
                    request(self._spec.scenario.corridor, signal, self._lanes[way.group.id], fix_seen, time_s)
                )
        return datagrams

    async def force_off(self, agent: EdgeAgent) -> None:
        """The copies leave together, each on a cable of its own that is as good as the edge's."""
        if agent.broadcaster and (mask := agent.broadcaster.ends_due()):
            main = self._cable
            for cable in self._cables:
                cable.now_s, cable.horizon_s, cable.unplugged = main.now_s, math.inf, main.unplugged
                cable.latency_s, cable.loss = main.latency_s, main.loss
                await agent.broadcaster.force_off(mask, cable)

    def listen_to(self, broadcaster: Broadcaster) -> None:
        """The bench takes one SPaT for each poll, where the daemon sends ten a second."""
        broadcaster.on_news = lambda: self._receive(broadcaster.frames())

    def _receive(self, frames: list[bytes]) -> None:
        for frame in frames:
            if frame[1] == j2735.SPAT:
                self._spats.append((self._cable.now_s, forward_text(frame, _SEND)))

    def check(self) -> spat_check.SpatResult:
        scenario, signal = self._spec.scenario, self._signal
        street = spat_check.Street(
            maps.heads(signal),
            self._cabinet.changes or (),
            scenario.end_s,
            self._overruled,
            self._cut_off,
            signal.major_phases(),
            scenario.measured_from_s,
        )
        return spat_check.check(self._spats, street, f"signal {signal.id} ")


def _flash_is_due(controller: Controller) -> bool:
    """A scheduled flash is called as the edge hands back, between two steps, and can end a green at once."""
    scheduled = controller.database.number(ntcip.TIMEBASE_ASC_PATTERN, controller.action)
    return controller.rings.inputs.flash or scheduled == ntcip.FLASH_PATTERN


def _back_m(fix: VehicleFix, way: Way) -> float:
    road = way.road
    node = next(each for each in road.signal.nodes if each.id == road.node)
    east, north = moved((0.0, 0.0), road.approach.heading_deg, 1.0)
    return (node.x_m - fix.x_m) * east + (node.y_m - fix.y_m) * north - road.approach.stop_line_m


def request(
    corridor: Corridor, signal: Signal, lane: int, fix: VehicleFix, time_s: float, role: str = "transit"
) -> bytes:
    """Like a real bus's, it is repeated, gives no time of arrival, and is never cancelled."""
    minute, millisecond = time_stamp(time_s)
    asked = {
        "id": {"region": maps.REGION, "id": maps.map_id(signal)},
        "requestID": 1,
        "requestType": "priorityRequest",
        "inBoundLane": {"lane": lane},
    }
    place = {
        "position": maps.position(corridor, fix.x_m, fix.y_m),
        "heading": round(fix.heading_deg / bsm.HEADING_UNIT_DEG) % bsm.NO_HEADING,
        "speed": {"transmisson": "unavailable", "speed": round(fix.speed_mps / bsm.SPEED_UNIT_MPS)},
    }
    return j2735.encode_message(
        {
            "messageId": j2735.SRM,
            "timeStamp": minute,
            "second": millisecond,
            "sequenceNumber": int(time_s) % 128,
            "requests": [{"request": asked}],
            "requestor": {"id": {"stationID": fix.vehicle}, "type": {"role": role}, "position": place},
        }
    )
