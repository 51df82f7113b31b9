"""What the routes share: reading a request, and saying in plain words what is wrong with it."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TypeVar

import msgspec
from aiohttp import web

from coordinator.console.logins import Login
from coordinator.operations.supervision import Supervisor
from corridor.errors import InputError
from corridor.model import Signal
from corridor.text import spreadsheet_csv

ROOT = "/api/v1"
CORRIDOR = ROOT + "/corridors/{corridor}"
SIGNAL = CORRIDOR + r"/signals/{signal:\d{1,10}}"
LOGIN = web.RequestKey("login", Login)
SUPERVISOR = web.AppKey("supervisor", Supervisor)
MAX_ROWS = 1000

_TIME, _DATE = "give a time of day from 00:00 to 23:59", "give a date such as 2027-07-04"
_ADVICE = {
    "days": "choose at least one of mon, tue, wed, thu, fri, sat, sun and holiday",
    "start": _TIME,
    "end": _TIME,
    "first_date": _DATE,
    "last_date": _DATE,
    "holidays": "give up to 400 dates such as 2027-07-04",
    "schedule": "give a list of up to 200 periods",
    "directive": "choose adaptive, shadow or agency",
    "scheme": "choose pattern, plan, in-step or cycle-free",
    "signal": "give the signal's number",
    "fixed_cycle_s": "give whole seconds",
    "minutes": "give whole minutes, from 1 to 43200",
    "length_days": "give from 0.1 to 366 days",
}

Body = TypeVar("Body")


def _plain(error: msgspec.ValidationError) -> str:
    """`Expected ... - at `$.schedule[0].start`` becomes `period 1, start: give a time of day ...`."""
    cause, _, path = str(error).partition(" - at `$")
    period, names = re.match(r"\.schedule\[(\d+)\]", path), re.findall(r"\.(\w+)", path)
    name = "" if not names or (period and len(names) == 1) else names[-1]
    if field := re.fullmatch(r"Object (missing required|contains unknown) field `(.*)`", cause, re.DOTALL):
        cause = f"{field[2]} is missing" if field[1].startswith("m") else f"{field[2]} is not a known field"
    elif name in _ADVICE:
        given = re.fullmatch(r"Invalid enum value (.*)", cause, re.DOTALL)
        cause = _ADVICE[name] + (f", not {given[1]}" if given else "")
    place = ", ".join(filter(None, (period and f"period {int(period[1]) + 1}", name)))
    return f"{place}: {cause}" if place else cause


async def read_body(request: web.Request, kind: type[Body]) -> Body:
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except msgspec.ValidationError as error:
        raise InputError(_plain(error)[:300]) from error
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(str(error)[:300]) from error


def number(request: web.Request, key: str) -> int | None:
    text = request.query.get(key)
    if text is not None and not (text.isdecimal() and len(text) < 16):
        raise InputError(f"{key} must be a whole number")
    return None if text is None else int(text)


def corridor_of(request: web.Request) -> tuple[Supervisor, str]:
    supervisor, name = request.app[SUPERVISOR], request.match_info["corridor"]
    if name not in supervisor.recorders:
        raise web.HTTPNotFound(reason="No such corridor")
    return supervisor, name


def signal_of(request: web.Request) -> tuple[Supervisor, str, Signal]:
    supervisor, name = corridor_of(request)
    for signal in supervisor.recorders[name].control.corridor.signals:
        if signal.id == int(request.match_info["signal"]):
            return supervisor, name, signal
    raise web.HTTPNotFound(reason="No such signal")


def answer(body: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), content_type="application/json", charset="utf-8")


def utc_text(time_s: float | None) -> str:
    return "" if time_s is None else f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S}"


async def begin_csv(request: web.Request, stem: str, rows: Iterable[Iterable[object]]) -> web.StreamResponse:
    """`stem` is made of ids alone. More rows may be written to the response."""
    response = web.StreamResponse(headers={"Content-Disposition": f'attachment; filename="{stem}.csv"'})
    response.content_type, response.charset = "text/csv", "utf-8"
    await response.prepare(request)
    await response.write(spreadsheet_csv(rows).encode("utf-8-sig"))
    return response
