"""`tscs probe`: the checks of controller, roadside unit and broker, and the trials of a controller on a bench."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from functools import partial

from edge_agent.commissioning.broker import check_broker
from edge_agent.commissioning.controller import check_controller
from edge_agent.commissioning.finding import Finding
from edge_agent.commissioning.roadside import PORT_TAKEN, check_roadside
from edge_agent.commissioning.trials import Trials
from edge_agent.controller.ledger import LEDGER_NAME, Ledger
from edge_agent.settings import Site
from edge_agent.store import MemoryStore
from protocols.mqtt import MqttSettings
from protocols.service import state_path
from protocols.transport import LinkError

__all__ = ["Finding", "probe", "try_on_bench"]

_NO_ANSWER = (
    "Check host, port, SNMP version and the community or user under [controller]. "
    "The port is usually 161, but often 501 on an Econolite."
)


async def probe(site: Site, seconds: float) -> list[Finding]:
    """Writes nothing to the controller, or to the edge's state."""
    controller, roadside = await asyncio.gather(_controller(site, seconds), check_roadside(site, seconds))
    edge_may_run = any(each.action == PORT_TAKEN for each in roadside)
    if edge_may_run or site.settings.mqtt == MqttSettings():
        return [*controller, *roadside]
    return [*controller, *roadside, await check_broker(site)]


async def try_on_bench(site: Site, announce: Callable[[str], None]) -> list[Finding]:
    """Takes control of the signal for some minutes, and then puts everything back."""
    settings, signal = site.settings, site.corridor.signal(site.settings.signal)
    pause = partial(asyncio.sleep, settings.controller.poll_interval_s)
    try:
        async with settings.controller.link(site.folder) as link:
            return await Trials(link, signal, settings.control, time.time, pause, announce).run()
    except LinkError as error:
        return [Finding("controller", str(error), _NO_ANSWER)]


async def _controller(site: Site, seconds: float) -> list[Finding]:
    settings, signal = site.settings, site.corridor.signal(site.settings.signal)
    ledger, pause = _copy_of_ledger(site), partial(asyncio.sleep, settings.controller.poll_interval_s)
    try:
        async with settings.controller.link(site.folder) as link:
            return await check_controller(link, signal, settings.control, ledger, time.time, pause, seconds)
    except LinkError as error:
        return [Finding("controller", str(error), _NO_ANSWER)]


def _copy_of_ledger(site: Site) -> Ledger:
    store = MemoryStore()
    with contextlib.suppress(OSError):
        path = state_path(site.settings.state_directory, site.folder) / LEDGER_NAME
        store.save(LEDGER_NAME, path.read_bytes())
    return Ledger(store, site.settings.signal)
