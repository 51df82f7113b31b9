"""What real edge agents send, taken from a short run of the bench, and made ready to be sent again."""

import asyncio
import re
from typing import NamedTuple

from msgspec import structs

from corridor.model import Corridor
from protocols.messages import Scheme
from protocols.transport import Publication
from sim.bench.loop import Bench, quiet_logs
from sim.bench.spec import RunSpec
from sim.scenario import DEFAULT_START_S, Scenario

WARMUP_MINUTES, MINUTES = 3, 3
LENGTH_S = 60 * MINUTES
_FROM_S = DEFAULT_START_S + 60 * WARMUP_MINUTES
_NAME = "recorded"
# Only an instant has ten digits before the point, so this finds those of any field, present or to come.
_INSTANT = re.compile(rb"(?<![\d.])(\d{10})(?!\d)")


class Recorded(NamedTuple):
    """One message. Times are counted from the start of the recording."""

    at_s: float
    pattern: bytes  # its payload, with a gap for the corridor's name and one for each instant's whole seconds
    instants_s: tuple[int, ...]

    @classmethod
    def of(cls, payload: bytes, corridor: str, at_s: float, start_s: int) -> "Recorded":
        parts = _INSTANT.split(payload.replace(b"%", b"%%").replace(f'"{corridor}"'.encode(), b'"%s"', 1))
        return cls(at_s - start_s, b"%d".join(parts[::2]), tuple(int(each) - start_s for each in parts[1::2]))

    def payload(self, corridor: bytes, start_s: int) -> bytes:
        """As if the recording had been made on that corridor, and had begun at `start_s`."""
        return self.pattern % (corridor, *[start_s + each for each in self.instants_s])


class EdgeRecording(NamedTuple):
    subscriptions: list[str]
    sent: dict[str, list[Recorded]]  # by the last level of the topic, in time order

    def topics(self, corridor: str) -> list[str]:
        return [each.replace(f"/{_NAME}/", f"/{corridor}/") for each in self.subscriptions]


def record_edges(corridor: Corridor, scheme: Scheme) -> dict[int, EdgeRecording]:
    """By signal. Run it in a process of its own."""
    named = structs.replace(corridor, id=_NAME)
    scenario = Scenario(corridor=named, minutes=MINUTES, warmup_minutes=WARMUP_MINUTES)
    recordings: dict[int, EdgeRecording] = {}

    async def simulate() -> None:
        async with Bench(RunSpec(scenario=scenario).with_scheme(scheme)) as bench:
            system = bench.system
            assert system is not None
            for signal_id, edge in system.edges.items():
                assert edge.agent is not None
                sent: dict[str, list[Recorded]] = {"status": [], "forecast": [], "discharge": []}
                recordings[signal_id] = EdgeRecording(edge.agent.subscriptions(), sent)

            def tap(publication: Publication) -> None:
                *_, sender, leaf = publication.topic.split("/")
                if leaf in sent and _FROM_S <= system.now_s < _FROM_S + LENGTH_S:
                    message = Recorded.of(publication.payload, _NAME, system.now_s, _FROM_S)
                    recordings[int(sender)].sent[leaf].append(message)

            system.bus.tap = tap
            while not bench.done:
                await bench.step()

    quiet_logs()
    asyncio.run(simulate())
    return recordings
