"""The link between an edge and its controller, on which requests take simulated time."""

import random
import types
from collections.abc import Coroutine, Generator, Sequence
from typing import Any

from protocols.ntcip.settings import ControllerSettings
from protocols.transport import ControllerLink, LinkTimeoutError, Oid, RefusedError, Value
from sim.bench.cabinet import Cabinet, EmulatedCabinet

TIMEOUT_S = ControllerSettings().timeout_s
_PAUSED = object()


@types.coroutine
def _pause() -> Generator[object, None, None]:
    yield _PAUSED


@types.coroutine
def resume(work: Coroutine[Any, Any, None]) -> Generator[Any, Any, bool]:
    """Run `work` until it ends (True), or until a cable makes it wait for the street to move on (False).

    Whatever else it awaits, such as a socket, is passed on to asyncio. A task for each poll would do the same,
    at many times the cost.
    """
    try:
        awaited = work.send(None)
        while awaited is not _PAUSED:
            try:
                answer = yield awaited
            except BaseException as error:
                awaited = work.throw(error)
            else:
                awaited = work.send(answer)
    except StopIteration:
        return True
    return False


class Cable:
    """A request reaches the controller after half the latency, and finds it as it is at that instant.

    With no latency no time passes, so a request that is lost fails at once.
    """

    def __init__(
        self, link: ControllerLink, cabinet: Cabinet, now_s: float, latency_s: float, loss: float, seed: int
    ) -> None:
        self.unplugged = False
        self.latency_s, self.loss = latency_s, loss  # Half of what is lost is requests, and half replies.
        self.now_s = now_s  # at the edge
        self.horizon_s = now_s  # The street is known up to here.
        self._link = link
        self._cabinet = cabinet if isinstance(cabinet, EmulatedCabinet) else None
        self._chance = random.Random(f"cable {seed} {cabinet.signal.id}")

    async def get(self, oids: Sequence[Oid]) -> list[Value]:
        return await self._exchange(oids, ())

    async def set(self, pairs: Sequence[tuple[Oid, Value]]) -> None:
        await self._exchange(None, pairs)

    async def _exchange(self, oids: Sequence[Oid] | None, pairs: Sequence[tuple[Oid, Value]]) -> list[Value]:
        cabinet, sent_s, latency_s = self._cabinet, self.now_s, self.latency_s
        luck = self._chance.random() if self.loss else 1.0
        if latency_s:
            arrival_s = sent_s + min(latency_s / 2, TIMEOUT_S)
            while arrival_s > self.horizon_s:
                await _pause()
            if cabinet:
                cabinet.run_to(arrival_s)
        arrived = (
            not self.unplugged and luck >= self.loss / 2 and (not cabinet or cabinet.controller.answering)
        )
        values: list[Value] = []
        refusal = None
        try:
            if arrived and oids is not None:
                values = await self._link.get(oids)
            elif arrived:
                await self._link.set(pairs)
        except RefusedError as error:
            refusal = error
        answered = arrived and luck >= self.loss and latency_s < TIMEOUT_S
        if latency_s:
            end_s = sent_s + (latency_s if answered else TIMEOUT_S)
            while end_s > self.horizon_s:
                await _pause()
            self.now_s = max(self.now_s, end_s)
        if not answered:
            raise LinkTimeoutError("no answer")
        if refusal:
            raise refusal
        return values
