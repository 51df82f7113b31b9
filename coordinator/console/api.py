"""The routes under /api/v1. `server` has already checked who is asking."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar

import msgspec
from aiohttp import web
from msgspec import structs

from coordinator.console import views
from coordinator.console.logins import Login
from coordinator.operations.history import COLUMNS, Table
from coordinator.operations.orders import Schedule, StandingOrders
from coordinator.operations.supervision import Supervisor
from corridor.errors import InputError
from corridor.plan import Record
from corridor.text import spreadsheet_csv
from protocols.messages import Directive

ROOT = "/api/v1"
LOGIN = web.RequestKey("login", Login)
MAX_ROWS = 1000

Body = TypeVar("Body")


class _DirectiveOrder(Record, frozen=True, kw_only=True):
    directive: Directive | None
    signal: int | None = None


class _ScheduleOrder(Record, frozen=True, kw_only=True):
    schedule: Schedule


class _CycleOrder(Record, frozen=True, kw_only=True):
    fixed_cycle_s: int | None


async def read_body(request: web.Request, kind: type[Body]) -> Body:
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(str(error)[:300]) from error


def _number(request: web.Request, key: str) -> int | None:
    text = request.query.get(key)
    if text is not None and not (text.isdecimal() and len(text) < 16):
        raise InputError(f"{key} must be a whole number")
    return None if text is None else int(text)


class Api:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor

    def routes(self) -> list[web.RouteDef]:
        one = f"{ROOT}/corridors/{{corridor}}"
        return [
            web.get(f"{ROOT}/corridors", self._corridors),
            web.get(one, self._corridor),
            web.get(one + r"/signals/{signal:\d{1,10}}", self._signal),
            web.get(one + "/{table:plans|events}", self._rows),
            web.get(one + "/{table:plans|events}.csv", self._csv),
            web.put(one + "/directive", self._direct),
            web.put(one + "/schedule", self._schedule),
            web.put(one + "/cycle", self._fix_cycle),
        ]

    def _name(self, request: web.Request) -> str:
        name = request.match_info["corridor"]
        if name not in self._supervisor.recorders:
            raise web.HTTPNotFound(reason="No such corridor")
        return name

    async def _corridors(self, _: web.Request) -> web.Response:
        found = [views.glance(self._supervisor, name) for name in self._supervisor.recorders]
        return web.json_response({"time_s": self._supervisor.clock(), "corridors": found})

    async def _corridor(self, request: web.Request) -> web.Response:
        return web.json_response(views.corridor_view(self._supervisor, self._name(request)))

    async def _signal(self, request: web.Request) -> web.Response:
        name = self._name(request)
        for signal in self._supervisor.recorders[name].control.corridor.signals:
            if signal.id == int(request.match_info["signal"]):
                return web.json_response(views.signal_view(self._supervisor, name, signal))
        raise web.HTTPNotFound(reason="No such signal")

    async def _rows(self, request: web.Request) -> web.Response:
        limit, before_id, signal = (_number(request, key) for key in ("limit", "before_id", "signal"))
        table = _table(request)
        rows = await self._supervisor.history.read(
            table, self._name(request), min(limit or 100, MAX_ROWS), before_id, signal
        )
        return web.json_response(
            {table: [row | {"timing": json.loads(row["timing"])} if "timing" in row else row for row in rows]}
        )

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        name, table = self._name(request), _table(request)
        response = web.StreamResponse(
            headers={"Content-Disposition": f'attachment; filename="{name}-{table}.csv"'}
        )
        response.content_type, response.charset = "text/csv", "utf-8"
        await response.prepare(request)
        await response.write(spreadsheet_csv([("time_utc", *COLUMNS[table])]).encode("utf-8-sig"))
        before_id = None
        while rows := await self._supervisor.history.read(table, name, MAX_ROWS, before_id):
            before_id = rows[-1]["id"]
            lines = (
                (
                    f"{datetime.fromtimestamp(row['time_s'], UTC):%Y-%m-%d %H:%M:%S}",
                    *map(row.get, COLUMNS[table]),
                )
                for row in rows
            )
            await response.write(spreadsheet_csv(lines).encode())
        return response

    async def _amend(
        self, request: web.Request, change: Callable[[StandingOrders], StandingOrders], words: str
    ) -> web.Response:
        name = self._name(request)
        await self._supervisor.amend(name, change, request[LOGIN].name, words)
        return web.json_response(msgspec.to_builtins(self._supervisor.orders(name)))

    async def _direct(self, request: web.Request) -> web.Response:
        order = await read_body(request, _DirectiveOrder)

        def change(old: StandingOrders) -> StandingOrders:
            if order.signal is None:  # An order for the corridor must leave no signal out.
                return structs.replace(old, directive=order.directive, signals={})
            signals = old.signals | {order.signal: order.directive}
            return structs.replace(old, signals={key: each for key, each in signals.items() if each})

        whose = "the corridor" if order.signal is None else f"signal {order.signal}"
        words = f"set {whose} to {order.directive}" if order.directive else f"withdrew the order for {whose}"
        return await self._amend(request, change, words)

    async def _schedule(self, request: web.Request) -> web.Response:
        schedule = (await read_body(request, _ScheduleOrder)).schedule
        words = f"set the schedule: {'; '.join(map(str, schedule)) or 'empty'}"
        return await self._amend(request, lambda old: structs.replace(old, schedule=schedule), words)

    async def _fix_cycle(self, request: web.Request) -> web.Response:
        cycle_s = (await read_body(request, _CycleOrder)).fixed_cycle_s
        words = "freed the cycle" if cycle_s is None else f"fixed the cycle at {cycle_s} s"
        return await self._amend(request, lambda old: structs.replace(old, fixed_cycle_s=cycle_s), words)


def _table(request: web.Request) -> Table:
    return "plans" if request.match_info["table"] == "plans" else "events"
