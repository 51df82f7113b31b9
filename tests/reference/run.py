"""The reference run: recorded traffic goes through four edge agents and the coordinator, in each scheme.

input.jsonl.xz holds five minutes of the example corridor on the bench, one line for each second: every
detector's changes, the pedestrians' calls, and the BSMs heard at signal 2. The controllers are emulated, so they
obey the edges, but the traffic is the same whatever they show. No solve has a time limit.

After a change to control that is meant, rewrite the expected output and read its diff:

    python -m tests.reference.run

Another machine rounds differently. Amounts are therefore compared with a tolerance. That is not enough where
rounding settles a tie between two choices, as all that follows then differs. So the rewrite repeats each run with
the corridor's figures disturbed in their twelfth digit, and keeps only the seconds before any of them parts.
"""

import asyncio
import json
import lzma
import math
import random
import sys
from pathlib import Path

import msgspec
import structlog
from paho.mqtt.client import topic_matches_sub

from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from coordinator.stages.job import solve_stage
from corridor.files import load_corridor
from corridor.model import Corridor
from edge_agent.agent import EdgeAgent
from edge_agent.settings import AgentSettings
from protocols import messages
from sim.emulator import MemoryLink
from sim.wiring import Actuation
from tests.compat.surface import RELEASE
from tests.support.cabinet import Cabinet

FOLDER = Path(__file__).parent
SCHEMES = ("pattern", "plan", "in-step", "cycle-free")
DISTURBED_RUNS = 3
DISTURBANCE = 1e-12  # a thousand times what the order of a sum does
FEWEST_SECONDS = 150
# Amounts travel rounded to tenths or hundredths, so two machines may differ by one such step.
TOLERANCE = 0.11


class _Intersection(Cabinet):
    """It is its own agent's link to the controller, so that it sees each value that is written."""

    def __init__(self, corridor, signal, scheme, start_s, note):
        super().__init__(signal, start_s)
        self._link, self._written, self._tell, self._id = MemoryLink(self.controller), {}, note, signal.id
        settings = AgentSettings(delivery="pattern" if scheme == "pattern" else "phase-control")
        self.agent = EdgeAgent(corridor, signal.id, self, settings, lambda: float(self.now_s))

    async def get(self, oids):
        return await self._link.get(oids)

    async def set(self, pairs):
        await self._link.set(pairs)
        if changed := {oid: value for oid, value in pairs if self._written.get(oid) != value}:
            self._written |= changed
            # Every object is under 1.3.6.1.4.1.1206.4.2.
            named = {
                ".".join(map(str, oid[9:])): v.hex() if isinstance(v, bytes) else v
                for oid, v in changed.items()
            }
            self._tell(self._id, "command", named)


def _essence(message):
    """What a message says of traffic and control. A series is given by its mean."""
    match message:
        case messages.Forecast():
            return {
                each.group: [
                    each.valid,
                    *(
                        float(x)
                        for x in (
                            each.queue_veh,
                            each.queue_sd_veh,
                            each.flow_vph / 10,
                            each.sat_flow_vph / 10,
                        )
                    ),
                    round(sum(each.queue_tenths_veh) / 10 / max(len(each.queue_tenths_veh), 1), 2),
                    sum(each.arrivals_hundredths_veh) / 100,
                ]
                for each in message.groups
            }
        case messages.PlanOrder():
            envelope = ("corridor", "signal", "coordinator", "serial", "time_s")
            return {key: value for key, value in msgspec.to_builtins(message).items() if key not in envelope}
    return None


async def _run(scheme, corridor):
    seconds = [
        json.loads(line) for line in lzma.decompress((FOLDER / "input.jsonl.xz").read_bytes()).splitlines()
    ]
    start_s, lines = seconds[0]["time_s"] - 1, []

    def note(signal_id, kind, content):
        lines.append([now_s - start_s, signal_id, kind, json.loads(json.dumps(content))])

    def send(publications):
        for each in publications:
            message = messages.decode(each)
            if essence := _essence(message):
                note(message.signal, type(message).__name__, essence)
            for street in streets.values():
                if any(topic_matches_sub(wanted, each.topic) for wanted in street.agent.subscriptions()):
                    street.agent.on_message(each)
            if any(topic_matches_sub(wanted, each.topic) for wanted in control.subscriptions()):
                control.on_message(each, float(now_s))

    tuning = Tuning(variant="two-stage-unlimited", **({} if scheme == "pattern" else {"scheme": scheme}))
    control = CorridorControl(corridor, tuning, "main")
    streets = {
        str(each.id): _Intersection(corridor, each, scheme, start_s, note) for each in corridor.signals
    }
    for second in seconds:
        now_s, said = second["time_s"], []
        for key, street in streets.items():
            actuations = [Actuation(*each) for each in second["actuations"].get(key, ())]
            street.run(1, actuations, second["ped_calls"].get(key, ()))
            for datagram in second["datagrams"].get(key, ()):
                street.agent.on_datagram(bytes.fromhex(datagram))
            said += await street.agent.tick()
        send(said)
        said, job = control.tick(float(now_s))
        send(control.finish(job, solve_stage(job), float(now_s))[0] if job else said)
    assert [text for street in streets.values() for text in street.monitor.violations] == []
    return len(seconds), lines


def _disturbed(value, chance, key=""):
    if isinstance(value, dict):
        return {name: _disturbed(each, chance, name) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_disturbed(each, chance) for each in value]
    return (
        value * (1 + DISTURBANCE * chance.uniform(-1, 1)) if key in ("volume_vph", "sat_flow_vph") else value
    )


def run(scheme, disturbance_seed=None):
    """The run's length, and its lines: the second, the signal, the kind and the content."""
    corridor = load_corridor(RELEASE / "corridor.toml")
    if disturbance_seed is not None:
        values = _disturbed(msgspec.to_builtins(corridor), random.Random(disturbance_seed))
        corridor = msgspec.convert(values, Corridor)
    with structlog.testing.capture_logs():
        return asyncio.run(_run(scheme, corridor))


def _same(one, other):
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=0, abs_tol=TOLERANCE)
    return one == other


def first_difference(expected, found):
    """The first two lines that differ; the shorter run's is None once it has ended."""
    for index in range(max(len(expected), len(found))):
        pair = [lines[index] if index < len(lines) else None for lines in (expected, found)]
        if not _same(*pair):
            return pair
    return None


def expected(scheme):
    """For how many seconds the stored lines hold, and the lines."""
    head, *lines = map(json.loads, (FOLDER / f"{scheme}.jsonl").read_text().splitlines())
    return head["seconds"], lines


def rewrite(scheme):
    length_s, lines = run(scheme)
    steady_s = length_s
    for seed in range(DISTURBED_RUNS):
        if pair := first_difference(lines, run(scheme, seed)[1]):
            steady_s = min(steady_s, *(line[0] - 1 for line in pair if line))
    kept = [{"seconds": steady_s}, *(line for line in lines if line[0] <= steady_s)]
    (FOLDER / f"{scheme}.jsonl").write_text(
        "".join(json.dumps(each, separators=(",", ":")) + "\n" for each in kept)
    )
    short = (
        ""
        if steady_s >= FEWEST_SECONDS
        else f" That is too few: rounding settles a choice at {steady_s + 1} s."
    )
    print(f"{scheme}: {len(kept) - 1} lines, of the first {steady_s} of {length_s} s.{short}")


if __name__ == "__main__":
    for name in sys.argv[1:] or SCHEMES:
        rewrite(name)
