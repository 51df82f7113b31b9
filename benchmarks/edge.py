"""The edge agent's speed and size, on real messages: python -m benchmarks.edge"""

import argparse
import asyncio
import json
import socket
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import psutil

from benchmarks.corridors import DATA
from benchmarks.optimizer import timed
from corridor.files import EXAMPLE_FILE, example_corridor
from edge_agent.agent import EdgeAgent
from edge_agent.radio import RadioSettings, Tracker
from edge_agent.sensing import SensingSettings
from edge_agent.settings import AgentSettings
from protocols import j2735
from protocols.j2735 import schema
from sim.bench.loop import quiet_logs
from sim.broker import HOST, Mosquitto, free_port
from sim.emulator import Controller, MemoryLink
from sim.load.trial import metric_sums
from sim.wiring import Actuation

SIGNAL, MAP_ID, VEHICLES = 3, 26807, 84  # at ten messages a second each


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
        "the real drive, as 84 vehicles": [(t / 10, list(fleet.messages(t))) for t in range(600)],
        "every envelope, mixed": [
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
        print(
            f"{name}: {len(frames) / ours_s:,.0f} BSMs/s to {matched:,} lane-matched fixes, "
            f"{len(frames) / ours_s / 833:.0f} times 833/s and {peer_s / ours_s:.1f} times asn1tools alone"
        )


def _frame(datagram):
    _, data, start, end = j2735.unwrap(datagram)
    return data[start - (3 if end - start < 128 else 4) : end]


async def daemon(seconds):
    snmp_port, bsm_port, health_port, fleet = free_port(), free_port(), free_port(), Fleet()
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = await stack.enter_async_context(Mosquitto())
        (folder / "map.hex").write_text(real_map().hex())
        (folder / "edge.toml").write_text(
            f'corridor = "{EXAMPLE_FILE}"\nsignal = {SIGNAL}\ncontroller.port = {snmp_port}\n'
            f"mqtt.port = {broker.port}\n"
            f'roadside = {{ port = {bsm_port}, map_file = "map.hex" }}\n'
            f"control.sensing.radio.intersection_id = {MAP_ID}\nservice.port = {health_port}\n"
        )
        for command in (
            ("emulator", EXAMPLE_FILE, "--signal", SIGNAL, "--port", snmp_port),
            ("edge", "--config", folder / "edge.toml"),
        ):
            process = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "tscs", *map(str, command), stderr=asyncio.subprocess.DEVNULL
            )
            stack.push_async_callback(process.wait)
            stack.callback(process.terminate)
        radio, edge = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)), psutil.Process(process.pid)
        await asyncio.sleep(10)
        first, cpu_s = int(time.time() * 10), sum(edge.cpu_times()[:2])
        for tenth in range(first, first + 10 * seconds):
            await asyncio.sleep(tenth / 10 - time.time())
            for datagram in fleet.messages(tenth):
                radio.sendto(datagram, (HOST, bsm_port))
        share = (sum(edge.cpu_times()[:2]) - cpu_s) / seconds
        heard = (await metric_sums(health_port))["tscs_edge_bsms_total"] / seconds
        print(
            f"The daemon at {heard:.0f} BSMs/s: {share:.1%} of a core, {edge.memory_info().rss / 1e6:.0f} MB"
        )


async def simulated_day():
    """The same vehicles, with one message and one poll a second."""
    corridor, fleet, now_s, sizes_mb = example_corridor(), Fleet(), 1_772_582_400, []
    controller = Controller(corridor.signal(SIGNAL), now_s)
    settings = AgentSettings(sensing=SensingSettings(radio=RadioSettings(intersection_id=MAP_ID)))
    agent = EdgeAgent(corridor, SIGNAL, MemoryLink(controller), settings, lambda: now_s)
    agent.on_datagram(real_map())
    for second in range(1, 86_401):
        now_s += 1
        controller.advance(
            now_s, [Actuation(now_s - 0.9 + 0.5 * off, 1 + second % 20, not off) for off in (0, 1)]
        )
        for datagram in fleet.messages(10 * now_s):
            agent.on_datagram(datagram)
        await agent.tick()
        if second in (3600, 43_200, 86_400):
            sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
    noon_mb, day_mb = (size_mb - sizes_mb[0] for size_mb in sizes_mb[1:])
    print(f"Growth after the first simulated hour: {noon_mb:+.1f} MB by noon, {day_mb:+.1f} MB in a day")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for which the daemon is measured")
    seconds = parser.parse_args().seconds
    quiet_logs()
    against_asn1tools()
    asyncio.run(daemon(seconds))
    asyncio.run(simulated_day())


if __name__ == "__main__":
    main()
