"""Broadcasting on the wall clock: messages to the roadside unit, and force-offs at their promised instants."""

import asyncio
import contextlib
import time
from typing import Self

from corridor.errors import InputError
from edge_agent.broadcast.broadcaster import FORCE_OFF_COPIES, Broadcaster, Pace
from edge_agent.modes import Cause
from edge_agent.settings import Site
from protocols import rsu
from protocols.j2735 import schema
from protocols.transport import ControllerLink, LinkError

STEP_S = 0.1


def wall_pace() -> Pace:
    """Its clock reads as the wall clock does, until that is stepped."""
    origin_s = time.time() - time.monotonic()
    return Pace(lambda: origin_s + time.monotonic(), STEP_S)


class Transmitter:
    def __init__(self, broadcaster: Broadcaster, send: rsu.Send, links: list[ControllerLink]) -> None:
        self._broadcaster, self._send, self._links = broadcaster, send, links

    @classmethod
    async def open(cls, site: Site, broadcaster: Broadcaster, stack: contextlib.AsyncExitStack) -> Self:
        settings = site.settings
        assert settings.roadside.send is not None
        if settings.control.priority:  # Compiling one later would hold up the event loop.
            schema.compiled("priority")
        if settings.control.spat:
            schema.compiled("spat")
        send = await stack.enter_async_context(rsu.open_sender(settings.roadside.send, site.folder))
        try:
            links: list[ControllerLink] = [
                await stack.enter_async_context(settings.controller.link(site.folder))
                for _ in range(FORCE_OFF_COPIES if settings.control.spat else 0)
            ]
        except LinkError as error:
            raise InputError(f"[controller]: {error}") from error
        return cls(broadcaster, send, links)

    async def _next_step(self) -> None:
        await asyncio.sleep(STEP_S - (self._broadcaster.steady() + 0.002) % STEP_S + 0.002)

    async def run(self) -> None:
        """Until cancelled. A slow roadside unit loses messages, and delays no force-off."""
        async with asyncio.TaskGroup() as tasks:
            sending: asyncio.Task[None] | None = None
            while True:
                await self._next_step()
                self._force_off(tasks)
                if sending is None or sending.done():
                    sending = tasks.create_task(self._send_frames())

    def _force_off(self, tasks: asyncio.TaskGroup) -> None:
        if mask := self._broadcaster.ends_due():
            for link in self._links:
                tasks.create_task(self._broadcaster.force_off(mask, link))

    async def _send_frames(self) -> None:
        for frame in self._broadcaster.frames():
            try:
                await self._send(frame)
            except LinkError as error:
                self._broadcaster.on_send_error(error)

    async def keep_promises(self) -> None:
        """The agent is stopping, and says no more. What it has said must still come true."""
        async with asyncio.TaskGroup() as tasks:
            while self._broadcaster.keeps_control(Cause.STOPPING):
                await self._next_step()
                self._force_off(tasks)
