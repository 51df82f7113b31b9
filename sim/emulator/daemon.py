"""One emulated controller on the wall clock."""

import asyncio
import time
from pathlib import Path

from corridor.model import Signal
from protocols.eventlog import EventLog
from protocols.ntcip.credentials import UsmUser
from protocols.service import Service, ServiceSettings, configure_logging
from sim.emulator.controller import Controller
from sim.emulator.options import EmulatorOptions
from sim.emulator.server import SnmpServer

_TICK_S = 0.5


async def serve(
    signal: Signal,
    options: EmulatorOptions,
    address: tuple[str, int],
    user: UsmUser | None,
    events: Path | None,
) -> None:
    configure_logging()
    start_s = time.time()
    ahead_s = (
        start_s - time.monotonic()
    )  # Like a real one, it does not follow a step of this machine's clock.
    controller = Controller(signal, int(start_s), options)
    event_log = EventLog(events, signal.id) if events else None
    controller.events = [] if event_log else None

    def catch_up() -> None:
        controller.advance(ahead_s + time.monotonic())

    async def keep_time() -> None:
        while True:
            catch_up()
            if event_log and controller.events:
                event_log.write(controller.events)
                controller.events.clear()
            service.progress()
            await asyncio.sleep(_TICK_S)

    server = SnmpServer(controller, address[1], address[0], user=user, catch_up=catch_up)
    async with server, Service("emulator", ServiceSettings()) as service:
        await service.run(keep_time())
