"""The orders that stand, kept in step with the disk. Control is given only once stored, and taken away at once."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Iterable

from coordinator.operations.history import History
from coordinator.operations.orders import StandingOrders
from coordinator.operations.rows import EventRow
from corridor.errors import InputError

STORE_WAIT_S = 1.0  # that an answer waits to learn whether an order already in force was stored
_NONE = StandingOrders()


class OrderBook:
    def __init__(self, history: History, corridors: Iterable[str], now_s: float) -> None:
        self.unstored: dict[str, list[EventRow]] = {}  # by corridor: the audit entries that wait for the disk
        self._history, self._orders = history, dict(history.orders)
        self._storing = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        for name in history.lost_orders(corridors):
            audit = EventRow(
                name, now_s, None, "", "the operator's orders were lost; set the corridor to shadow"
            )
            self.enforce(self[name].after_loss(now_s), audit)

    def __getitem__(self, name: str) -> StandingOrders:
        return self._orders.get(name, _NONE)

    def enforce(self, orders: StandingOrders, audit: EventRow) -> None:
        """In force now. `store` must follow."""
        self._orders[audit.corridor] = orders
        self.unstored.setdefault(audit.corridor, []).append(audit)
        self._history.mark_unstored(audit.corridor)

    async def store_then_enforce(
        self, before: StandingOrders, orders: StandingOrders, audit: EventRow
    ) -> None:
        """Raises sqlite3.Error, or InputError if the orders are no longer `before`. Then nothing has changed."""
        name = audit.corridor
        async with self._storing:
            await self._store(name)
            if self[name] is before:
                await self._history.set_orders(name, orders, [audit])
            if self[name] is not before:  # If it was overtaken on the way, the newer orders are stored next.
                raise InputError("another order came at the same time; look at the corridor and try again")
            self._orders[name] = orders

    async def store(self) -> None:
        """Store all that is unstored. Raises sqlite3.Error."""
        async with self._storing:
            for name in list(self.unstored):
                await self._store(name)

    async def try_to_store(self) -> None:
        """Never fails, and never waits long."""

        async def store() -> None:
            with contextlib.suppress(sqlite3.Error):
                await self.store()

        self._task = asyncio.create_task(store())
        await asyncio.wait([self._task], timeout=STORE_WAIT_S)

    async def _store(self, name: str) -> None:
        while audit := list(self.unstored.get(name, ())):
            await self._history.set_orders(name, self[name], audit)
            del self.unstored[name][: len(audit)]
        if self.unstored.pop(name, None) is not None:
            self._history.mark_unstored(name, unstored=False)
