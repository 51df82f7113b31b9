"""Whether the edge can log in to its broker. Nothing is published."""

import asyncio
import contextlib

from edge_agent.commissioning.finding import Finding
from edge_agent.settings import Site
from protocols.mosquitto import edge_user
from protocols.mqtt import MqttLink

_LOOK_S = 0.05
_MEND = (
    "Check [mqtt], and that Mosquitto runs, listens on an address that this computer reaches, "
    "can read its files, and has a certificate for this name."
)


async def check_broker(site: Site) -> Finding:
    """The broker drops the older of two connections by one user, so the edge agent must not be running."""
    settings = site.settings
    name = edge_user(site.corridor.id, settings.signal)
    link = MqttLink(settings.mqtt, name, (), lambda _: None, site.folder)
    task = asyncio.create_task(link.run())
    try:
        while not (link.connected or link.counters["failures"] or task.done()):  # noqa: ASYNC110
            await asyncio.sleep(_LOOK_S)
        if link.connected:
            return Finding("broker", f"{settings.mqtt.host}:{settings.mqtt.broker_port} accepts this edge")
        return Finding("broker", link.problems()[0], _MEND)
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
