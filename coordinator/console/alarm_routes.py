"""The routes of the alarms."""

from aiohttp import web

from coordinator.console import views
from coordinator.console.asking import (
    LOGIN,
    MAX_ROWS,
    ROOT,
    SUPERVISOR,
    answer,
    begin_csv,
    number,
    read_body,
    utc_text,
)
from coordinator.operations import queries
from coordinator.operations.rows import Alarm
from corridor.plan import Record
from corridor.text import spreadsheet_csv

_HEAD = (
    "raised_utc",
    "corridor",
    "signal",
    "kind",
    "text",
    "acknowledged_utc",
    "acknowledged_by",
    "cleared_utc",
)

routes = web.RouteTableDef()


class _Acknowledgement(Record, frozen=True, kw_only=True):
    ids: frozenset[int]


@routes.get(f"{ROOT}/alarms")
async def _alarms(request: web.Request) -> web.Response:
    supervisor, limit = request.app[SUPERVISOR], min(number(request, "limit") or 100, MAX_ROWS)
    cleared = await queries.cleared_alarms(supervisor, limit, number(request, "before_id"))
    return answer(
        {
            "time_s": supervisor.clock(),
            "open": views.alarm_views(supervisor, supervisor.alarms.open.values()),
            "cleared": [each._asdict() for each in cleared],
        }
    )


@routes.get(f"{ROOT}/alarms/count")
async def _count(request: web.Request) -> web.Response:
    alarms = request.app[SUPERVISOR].alarms.open.values()
    return answer(
        {"open": len(alarms), "unacknowledged": sum(each.acknowledged_s is None for each in alarms)}
    )


def _line(alarm: Alarm) -> tuple[object, ...]:
    what = alarm.corridor, alarm.signal, alarm.kind, alarm.text
    acknowledged = utc_text(alarm.acknowledged_s), alarm.acknowledged_by
    return utc_text(alarm.raised_s), *what, *acknowledged, utc_text(alarm.cleared_s)


@routes.get(f"{ROOT}/alarms.csv")
async def _csv(request: web.Request) -> web.StreamResponse:
    supervisor, before_id = request.app[SUPERVISOR], None
    response = await begin_csv(request, "alarms", [_HEAD, *map(_line, supervisor.alarms.open.values())])
    while alarms := await queries.cleared_alarms(supervisor, MAX_ROWS, before_id):
        before_id = alarms[-1].id
        await response.write(spreadsheet_csv(map(_line, alarms)).encode())
    return response


@routes.put(f"{ROOT}/alarms/acknowledge")
async def _acknowledge(request: web.Request) -> web.Response:
    ids = (await read_body(request, _Acknowledgement)).ids
    done = request.app[SUPERVISOR].acknowledge(ids, request[LOGIN].name)
    return answer({"acknowledged": [each.id for each in done]})
