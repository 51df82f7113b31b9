"""The edge agent's speed and size, on real messages: python -m benchmarks.edge"""

import argparse
import asyncio
import itertools
import json
import random
import socket
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import psutil

from benchmarks.corridors import DATA
from benchmarks.optimizer import timed
from benchmarks.tables import table
from corridor.files import EXAMPLE_FILE, example_corridor
from edge_agent.agent import EdgeAgent
from edge_agent.radio import RadioSettings, Tracker
from edge_agent.sensing import SensingSettings
from edge_agent.settings import AgentSettings
from protocols import j2735, messages
from protocols.j2735 import schema
from protocols.messages import PlanOrder, StageCall, Status, TimedPlan
from protocols.mqtt import MqttLink
from protocols.ntcip.credentials import UsmUser
from sim.bench.loop import quiet_logs
from sim.broker import HOST, Mosquitto, free_port
from sim.emulator import Controller, MemoryLink
from sim.emulator.server import SnmpServer
from sim.load.centre import metric_sums
from sim.wiring import Actuation

METHOD = """The daemon runs as its own process against an emulated eight-phase controller and Mosquitto, and polls five
times a second. It hears 84 vehicles that each repeat one real recorded drive through a real MAP, at ten messages a
second. Its detectors see random traffic at the file's volumes, and a stand-in for the coordinator calls a stage every
20 s. In control, its scheme is `cycle-free`. Memory is the largest resident size."""
SIGNAL, MAP_ID, VEHICLES = 3, 26807, 84  # at ten messages a second each
STAGE_S, SETTLE_S = 20, 5
USER = UsmUser("bench", "auth-secret", "privacy-secret")
IN_CONTROL = 'control.delivery = "phase-control"\n'
CASES = {  # the mode in which each must stay, and its settings
    "In shadow": ("shadow", ""),
    "In control": ("adaptive", IN_CONTROL),
    "In control, by SNMPv3": (
        "adaptive",
        IN_CONTROL
        + 'controller.user = { name = "bench", auth_key_file = "auth", privacy_key_file = "privacy" }\n',
    ),
}


def rows(name):
    return [json.loads(line) for line in (DATA / "j2735" / f"{name}.jsonl").read_text().splitlines()]


def real_map():
    datagrams = (bytes.fromhex(row["hex"]) for row in rows("map"))
    return next(
        d for d in datagrams if any(i["id"] == MAP_ID for i in j2735.describe(d).get("intersections", ()))
    )


class Fleet:
    """Vehicles that each repeat the real drive through the MAP, under new ids and on the present clock."""

    def __init__(self):
        self._drive = [bytes.fromhex(row["hex"]) for row in rows("trace")]
        self._at = j2735.unwrap(self._drive[0])[2]

    def messages(self, tenth):
        for vehicle in range(VEHICLES):
            lap, place = divmod(tenth + 6 * vehicle, len(self._drive))
            data, at = self._drive[place], self._at
            stamp = (
                lap * VEHICLES + vehicle
            ) % 2**32 << 16 | tenth % 600 * 100  # id and secMark, from bit 10
            head = int.from_bytes(data[at : at + 8]) & ~((2**48 - 1) << 6) | stamp << 6
            yield data[:at] + head.to_bytes(8) + data[at + 8 :]


def against_asn1tools():
    fleet, mapped = Fleet(), real_map()
    batches = {
        "The real drive, as 84 vehicles": [(t / 10, list(fleet.messages(t))) for t in range(150)],
        "Every envelope, mixed": [
            (t, [bytes.fromhex(r["hex"]) for r in rows("bsm") if r["kind"] == "BSM"]) for t in range(60)
        ],
    }
    for name, seconds in batches.items():
        frames = [_frame(each) for _, batch in seconds for each in batch]

        def track(seconds=seconds):
            tracker, matched = Tracker(example_corridor(), SIGNAL, RadioSettings(intersection_id=MAP_ID)), 0
            tracker.on_datagram(mapped, 1.0)
            for time_s, batch in seconds:
                for datagram in batch:
                    tracker.on_datagram(datagram, 600 + time_s)
                tracker.advance(600 + time_s)
                matched += len(tracker.drain())
            return matched

        def decode(frames=frames):
            for frame in frames:
                schema.decode(
                    "bsm", "BasicSafetyMessage", schema.decode("bsm", "MessageFrame", frame)["value"]
                )

        (matched, ours_s), (_, peer_s) = timed(track, 3), timed(decode, 3)
        rate = len(frames) / ours_s
        yield name, f"{rate:,.0f}", f"{matched:,}", f"{peer_s / ours_s:.1f}"


def _frame(datagram):
    _, data, start, end = j2735.unwrap(datagram)
    return data[start - (3 if end - start < 128 else 4) : end]


class Street:
    """The controller, its traffic and the coordinator's messages, for one edge."""

    def __init__(self, now_s):
        self.corridor, self._chance = example_corridor(), random.Random(1)
        self.signal = self.corridor.signal(SIGNAL)
        self.controller = Controller(self.signal, now_s)
        self._rates = {
            each.channel: group.volume_vph / 3600
            for _, group in self.signal.lane_groups()
            for each in group.detectors
        }

    def actuations(self, second):
        """Those of the second that ends then."""
        passing = [channel for channel, rate in self._rates.items() if self._chance.random() < rate]
        return [
            Actuation(second - ago_s, channel, on)
            for ago_s, on in ((0.9, True), (0.4, False))
            for channel in passing
        ]

    def stage(self, second):
        head = {
            "corridor": self.corridor.id,
            "coordinator": "main",
            "serial": second,
            "time_s": second,
            "stage": "major",
        }
        timing = TimedPlan(plan=self.signal.plan, zero_s=second - second % self.signal.plan.cycle_s)
        order = PlanOrder(**head, signal=SIGNAL, expires_s=second + 150, timing=timing, scheme="cycle-free")
        return messages.encode(StageCall(**head)), messages.encode(order)


async def _start_edge(stack, folder, settings):
    for name, text in (
        ("edge.toml", settings),
        ("map.hex", real_map().hex()),
        ("auth", USER.auth_key),
        ("privacy", USER.privacy_key),
    ):
        (folder / name).write_text(text)
    command = (sys.executable, "-m", "tscs", "edge", "--config", str(folder / "edge.toml"))
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.DEVNULL)
    stack.push_async_callback(process.wait)
    stack.callback(process.terminate)
    return psutil.Process(process.pid)


async def daemon(seconds, mode, settings, street=None):
    """BSMs and polls a second, the share of a core, and the memory."""
    bsm_port, health_port, fleet, modes = free_port(socket.SOCK_DGRAM), free_port(), Fleet(), []
    street = street or Street(int(time.time()))
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = await stack.enter_async_context(Mosquitto())
        server = await stack.enter_async_context(SnmpServer(street.controller, user=USER))
        radio = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        topics = [messages.topic(Status, street.corridor.id, SIGNAL)]
        centre = MqttLink(
            broker.settings, "centre", topics, lambda each: modes.append(messages.decode(each).mode)
        )
        edge = await _start_edge(
            stack,
            folder,
            f'corridor = "{EXAMPLE_FILE}"\nsignal = {SIGNAL}\ncontroller.port = {server.port}\n'
            "controller.timeout_s = 2\n"  # The emulator shares this process, and a busy machine can stall it.
            f'mqtt.port = {broker.port}\nroadside.port = {bsm_port}\nroadside.map_file = "map.hex"\n'
            f"control.sensing.radio.intersection_id = {MAP_ID}\nservice.port = {health_port}\n{settings}",
        )

        async def drive():
            for tenth in itertools.count(int(time.time() * 10)):
                await asyncio.sleep(tenth / 10 - time.time())
                second, part = divmod(tenth, 10)
                street.controller.advance(tenth / 10, () if part else street.actuations(second))
                if not part and (second % STAGE_S == 0 or modes[-1:] != [mode]):
                    centre.publish(*street.stage(second))
                for datagram in fleet.messages(tenth):
                    radio.sendto(datagram, (HOST, bsm_port))

        async def reading():
            sums = await metric_sums(health_port)
            return (
                time.time(),
                sums["tscs_edge_bsms_total"],
                sums["tscs_edge_polls_total"],
                sum(edge.cpu_times()[:2]),
            )

        for work in (centre.run(), drive()):
            stack.callback(asyncio.create_task(work).cancel)
        async with asyncio.timeout(180):
            while modes[-1:] != [mode]:  # noqa: ASYNC110
                await asyncio.sleep(0.5)
        await asyncio.sleep(SETTLE_S)
        modes[:], before, sizes = [mode], await reading(), []
        for _ in range(seconds):
            await asyncio.sleep(1)
            sizes.append(edge.memory_info().rss)
        length_s, bsms, polls, cpu_s = (new - old for old, new in zip(before, await reading(), strict=True))
        if set(modes) != {mode}:
            raise RuntimeError(f"the edge did not stay in the mode {mode}: {modes}")
    return (
        f"{bsms / length_s:.0f}",
        f"{polls / length_s:.1f}",
        f"{cpu_s / length_s:.1%}",
        f"{max(sizes) / 1e6:.0f}",
    )


async def growth_mb(hours):
    """In control on simulated time, after the first hour. Each vehicle sends once a second."""
    now_s, fleet, sizes_mb = 1_772_582_400, Fleet(), []
    street, sensing = Street(now_s), SensingSettings(radio=RadioSettings(intersection_id=MAP_ID))
    settings = AgentSettings(delivery="phase-control", sensing=sensing)
    agent = EdgeAgent(street.corridor, SIGNAL, MemoryLink(street.controller), settings, lambda: now_s)
    agent.on_datagram(real_map())
    for _ in range(hours):
        for _ in range(3600):
            now_s += 1
            street.controller.advance(now_s, street.actuations(now_s))
            for datagram in fleet.messages(10 * now_s):
                agent.on_datagram(datagram)
            for publication in street.stage(now_s) if now_s % STAGE_S == 0 else ():
                agent.on_message(publication)
            await agent.tick()
        sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
    if agent.mode != "adaptive":
        raise RuntimeError(f"the edge is not in control: {agent.reason}")
    return sizes_mb[-1] - sizes_mb[0]


def daemon_table(seconds, cases=CASES):
    found = [(name, *asyncio.run(daemon(seconds, *CASES[name]))) for name in cases]
    return table(
        (f"The daemon, for {seconds} s", "BSMs/s", "Polls/s", "Share of a core", "Memory, MB"), found
    )


def results(seconds=30, hours=2):
    quiet_logs()
    head = (
        "From datagram to lane-matched position",
        "BSMs/s",
        "Positions",
        "Times as fast as asn1tools' decoding alone",
    )
    return (
        f"{daemon_table(seconds)}\n\n"
        f"In {hours} simulated hours of control, with one message a second from each vehicle, memory changed by "
        f"{asyncio.run(growth_mb(hours)):+.1f} MB after the first hour.\n\n"
        f"{table(head, against_asn1tools())}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for which each daemon is measured")
    parser.add_argument("--hours", type=int, default=24, help="simulated, for the growth of memory")
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
