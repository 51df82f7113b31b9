"""A street for daemons that run as services: SUMO, the controllers and the roadside units, in real time.

SUMO works out each second as it begins, and its detections are then played into the controllers as the wall
clock reaches them. So an edge that polls several times a second sees what it would see in a cabinet.
"""

import asyncio
import contextlib
import ipaddress
import socket
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from corridor.errors import InputError
from corridor.model import Corridor
from edge_agent.settings import Site, load_site
from protocols.mosquitto import edge_user
from protocols.service import Service, ServiceSettings, read_secret
from sim.bench.cabinet import Cabinet, EmulatedCabinet, HardwareCabinet
from sim.bench.loop import quiet_logs
from sim.bench.spec import Hardware, RunSpec
from sim.emulator.database import ADMINISTRATOR
from sim.emulator.server import LOOPBACK, SnmpServer
from sim.roadside import Roadside
from sim.traffic.simulation import Traffic

REPORT_S = 60
_LEAD_S = 3  # for building the network, before the wall clock starts to count
_BEHIND_S = 3


class Outcome(NamedTuple):
    seconds: int
    violations: list[str]


def _on_this_machine(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def installed_sites(corridor: Corridor, prefix: Path, hardware: Sequence[Hardware]) -> dict[int, Site]:
    """Each signal's edge settings. Nothing is served, and no message sent, beyond this machine."""
    sites, real = {}, {each.signal for each in hardware}
    for signal in (each for each in corridor.signals if each.control != "agency"):
        path = prefix / "etc" / "tscs" / edge_user(corridor.id, signal.id) / "edge.toml"
        if not path.exists():
            raise InputError(f"{path}: no such file; run tscs install first, and give its --prefix here")
        sites[signal.id] = site = load_site(path)
        controller, roadside = site.settings.controller, site.settings.roadside
        if signal.id not in real and not _on_this_machine(controller.host):
            raise InputError(
                f"{path}: [controller] host is not this machine; set it to {LOOPBACK} for an emulator, or, if that "
                f"is a controller on your bench, give --hardware {signal.id}={controller.host}:{controller.port}"
            )
        host = _radio_host(site)
        if roadside.senders and not (host in roadside.senders and _on_this_machine(host)):
            raise InputError(f"{path}: [roadside] host and senders must be {LOOPBACK} on the bench")
    return sites


def _radio_host(site: Site) -> str:
    host = site.settings.roadside.host
    return LOOPBACK if host == "0.0.0.0" else host


class _Street:
    def __init__(
        self, spec: RunSpec, sites: dict[int, Site], folder: Path, say: Callable[[str], None]
    ) -> None:
        self.cabinets: dict[int, Cabinet] = {}
        self.traffic = Traffic(spec.scenario, folder, spec.penetration)
        self._spec, self._sites, self._say = spec, sites, say
        self._roadside = Roadside(spec.scenario.corridor, spec.scenario.seed)
        self._radios: dict[int, tuple[socket.socket, tuple[str, int]]] = {}
        self._polled: set[int] = set()

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        hardware = {each.signal: each for each in self._spec.hardware}
        for signal in self._spec.scenario.corridor.signals:
            real = hardware.get(signal.id)
            self.cabinets[signal.id] = cabinet = (
                HardwareCabinet(signal, real, self._spec.scenario.measured_from_s)
                if real
                else EmulatedCabinet(signal, self._spec)
            )
            await cabinet.open(stack)
            if (site := self._sites.get(signal.id)) is None:
                self._say(f"Signal {signal.id}: left to the agency, with no edge")
                continue
            polled = f"{site.settings.controller.host}:{site.settings.controller.port}"
            where = f"the controller at {real.host}:{real.port}" if real else f"an emulator at {polled}"
            where += "" if where.endswith(polled) else f" (but its edge.toml names {polled})"
            if isinstance(cabinet, EmulatedCabinet):
                await stack.enter_async_context(self._server(cabinet, site))
            host, port = _radio_host(site), site.settings.roadside.port
            if site.settings.roadside.senders:
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                radio = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                radio.bind((host, 0))
                self._radios[signal.id] = radio, (host, port)
                where += f"; BSMs to {host}:{port}"
            self._say(f"Signal {signal.id}: {where}")

    def _server(self, cabinet: EmulatedCabinet, site: Site) -> SnmpServer:
        settings = site.settings.controller
        community = read_secret(settings.community_file, site.folder) if settings.community_file else "public"

        def catch_up() -> None:
            self._polled.add(cabinet.signal.id)
            if (now_s := time.time()) > self.traffic.time_s - 1:
                cabinet.run_to(min(now_s, self.traffic.time_s))

        user = settings.user.read(site.folder) if settings.user else None
        communities = community.encode(), ADMINISTRATOR
        return SnmpServer(cabinet.controller, settings.port, settings.host, communities, user, catch_up)

    async def run(self) -> None:
        scenario = self._spec.scenario
        while self.traffic.time_s < scenario.end_s:
            await self._second()
            if (self.traffic.time_s - scenario.start_s) % REPORT_S == 0:
                self._say(" ".join(self._news()))

    async def _second(self) -> None:
        cabinets = self.cabinets
        time_s, actuations, ped_calls, fixes = self.traffic.step(
            {key: each.shown for key, each in cabinets.items()}
        )

        async def play(key: int, cabinet: Cabinet) -> None:
            if isinstance(cabinet, EmulatedCabinet):  # A real one keeps its own time.
                await asyncio.sleep(min(time_s - time.time(), _LEAD_S + 1))
            await cabinet.advance(time_s, ped_calls.get(key, ()))

        for key, cabinet in cabinets.items():
            cabinet.actuations = actuations[key]
        await asyncio.gather(*(play(key, cabinet) for key, cabinet in cabinets.items()))
        heard = self._roadside.step(time_s, fixes)
        for key, (radio, address) in self._radios.items():
            for datagram in heard[key]:
                radio.sendto(datagram, address)

    def _news(self) -> Iterator[str]:
        delay_s, passages = self.traffic.charged()
        yield f"{time.strftime('%H:%M:%S')}: {passages:,} passages so far"
        yield f"({delay_s / passages:.1f} s of delay each)." if passages else "(none)."
        emulated = {key for key in self._sites if isinstance(self.cabinets[key], EmulatedCabinet)}
        if unpolled := sorted(emulated - self._polled):
            yield f"No edge is polling signal {', '.join(map(str, unpolled))}."
        self._polled.clear()
        if (behind_s := time.time() - self.traffic.time_s) > _BEHIND_S:
            yield f"This computer is {behind_s:.0f} s behind real time."
        if violations := self.violations():
            yield f"SAFETY VIOLATIONS: {len(violations)}; the last: {violations[-1]}"

    def violations(self) -> list[str]:
        return [text for cabinet in self.cabinets.values() for text in cabinet.monitor.violations]


def serve_street(spec: RunSpec, prefix: Path, say: Callable[[str], None]) -> Outcome:
    """Until the scenario ends, or SIGINT or SIGTERM."""
    sites = installed_sites(spec.scenario.corridor, prefix, spec.hardware)
    scenario = structs.replace(spec.scenario, start_s=int(time.time()) + _LEAD_S, warmup_minutes=0)

    async def serve(folder: Path) -> Outcome:
        async with contextlib.AsyncExitStack() as stack:
            street = _Street(structs.replace(spec, scenario=scenario), sites, folder, say)
            stack.callback(street.traffic.finish)
            await street.open(stack)
            service = await stack.enter_async_context(Service("street", ServiceSettings()))
            say("The street is running. Press Ctrl-C to stop.")
            await service.run(street.run())
            return Outcome(street.traffic.time_s - scenario.start_s, street.violations())

    quiet_logs()
    with tempfile.TemporaryDirectory() as name:
        return asyncio.run(serve(Path(name)))
