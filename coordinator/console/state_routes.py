"""The routes that tell how corridors and signals stand, and what they have done."""

import json

from aiohttp import web

from coordinator.console import views
from coordinator.console.asking import (
    CORRIDOR,
    MAX_ROWS,
    ROOT,
    SIGNAL,
    SUPERVISOR,
    answer,
    begin_csv,
    corridor_of,
    number,
    signal_of,
    utc_text,
)
from coordinator.operations.rows import COLUMNS, Table
from corridor.text import spreadsheet_csv

routes = web.RouteTableDef()


@routes.get(f"{ROOT}/corridors")
async def _corridors(request: web.Request) -> web.Response:
    supervisor = request.app[SUPERVISOR]
    return answer(
        {"time_s": supervisor.clock(), "corridors": views.glances(supervisor, supervisor.recorders)}
    )


@routes.get(f"{ROOT}/map")
async def _map(request: web.Request) -> web.Response:
    return answer({"corridors": views.map_view(request.app[SUPERVISOR])})


@routes.get(CORRIDOR)
async def _corridor(request: web.Request) -> web.Response:
    return answer(views.corridor_view(*corridor_of(request)))


@routes.get(SIGNAL)
async def _signal(request: web.Request) -> web.Response:
    return answer(views.signal_view(*signal_of(request)))


@routes.get(SIGNAL + "/live")
async def _live(request: web.Request) -> web.Response:
    supervisor, name, signal = signal_of(request)
    live, age_s = supervisor.watching.look(name, signal.id) or (None, None)
    return answer({"live": live, "age_s": age_s})


def _table(request: web.Request) -> Table:
    return next(name for name in COLUMNS if name == request.match_info["table"])


@routes.get(CORRIDOR + "/{table:plans|events|requests}")
async def _rows(request: web.Request) -> web.Response:
    (supervisor, name), table = corridor_of(request), _table(request)
    limit, before_id, signal = (number(request, key) for key in ("limit", "before_id", "signal"))
    rows = await supervisor.history.read(table, name, min(limit or 100, MAX_ROWS), before_id, signal)
    return answer(
        {table: [row | {"timing": json.loads(row["timing"])} if "timing" in row else row for row in rows]}
    )


@routes.get(CORRIDOR + "/{table:plans|events|requests}.csv")
async def _csv(request: web.Request) -> web.StreamResponse:
    (supervisor, name), table = corridor_of(request), _table(request)
    response = await begin_csv(request, f"{name}-{table}", [("time_utc", *COLUMNS[table])])
    before_id = None
    while rows := await supervisor.history.read(table, name, MAX_ROWS, before_id):
        before_id = rows[-1]["id"]
        lines = ((utc_text(row["time_s"]), *map(row.get, COLUMNS[table])) for row in rows)
        await response.write(spreadsheet_csv(lines).encode())
    return response
