"""Forecasts as real edge agents make them, taken from a short run of the bench."""

import asyncio
from collections import defaultdict

from corridor.model import Corridor
from protocols import messages
from protocols.messages import Forecast
from protocols.transport import Publication
from sim.bench.loop import Bench, quiet_logs
from sim.bench.spec import RunSpec
from sim.scenario import Scenario


def record_forecasts(corridor: Corridor) -> dict[int, list[Forecast]]:
    """Run it in a process of its own."""
    recorded: dict[int, list[Forecast]] = defaultdict(list)
    scenario = Scenario(corridor=corridor, minutes=10, warmup_minutes=3)

    def tap(publication: Publication) -> None:
        message = messages.decode(publication)
        if isinstance(message, Forecast) and message.time_s > scenario.measured_from_s:
            recorded[message.signal].append(message)

    async def simulate() -> None:
        async with Bench(RunSpec(scenario=scenario)) as bench:
            assert bench.system is not None
            bench.system.bus.tap = tap
            while not bench.done:
                await bench.step()

    quiet_logs()
    asyncio.run(simulate())
    return dict(recorded)
