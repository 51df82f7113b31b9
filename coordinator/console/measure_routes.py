"""The routes of the measures: each green, trends, and the reports of trials."""

from typing import Any

from aiohttp import web
from msgspec import structs

from coordinator.console import report_page
from coordinator.console.asking import (
    CORRIDOR,
    SIGNAL,
    answer,
    begin_csv,
    corridor_of,
    number,
    signal_of,
    utc_text,
)
from coordinator.operations import queries
from coordinator.operations.comparison import Finding
from coordinator.operations.totals import MEASURES
from corridor.errors import InputError
from protocols.messages import Green

MAX_GREENS_SPAN_S = 25 * 3600  # the longest local day
_STEPS: dict[str, tuple[queries.Step, int, int]] = {  # with the usual days, and the most
    "hour": ("hour", 7, 62),
    "day": ("day", 30, 400),
    "week": ("week", 182, 400),
}
_GREEN_COLUMNS = (
    *("phase", "start_s", "green_s", "yellow_s", "red_s", "ended", "green_occupancy", "red_occupancy"),
    *("split_failure", "arrivals", "arrivals_on_green", "ped_wait_s"),
)
_TREND_COLUMNS = ("local_time", "time_s", *MEASURES, "adaptive_pct", "signal_hours")

routes = web.RouteTableDef()


def _green_view(green: Green, with_arrivals: bool) -> dict[str, Any]:
    view = structs.asdict(green)
    tenths = view.pop("arrival_tenths")
    return view | {
        "split_failure": green.split_failure,
        "arrivals": None if tenths is None else len(tenths),
        "arrivals_on_green": green.arrivals_on_green,
        "arrivals_s": [each / 10 for each in tenths] if with_arrivals and tenths is not None else None,
    }


@routes.get(SIGNAL + r"/greens{form:(\.csv)?}")
async def _greens(request: web.Request) -> web.StreamResponse:
    supervisor, name, signal = signal_of(request)
    to_s, phase = number(request, "to_s") or supervisor.clock(), number(request, "phase")
    from_s = number(request, "from_s") or to_s - 3600
    if not 0 < to_s - from_s <= MAX_GREENS_SPAN_S:
        raise InputError("to_s must be after from_s, by at most 25 hours")
    found = await queries.greens(supervisor, name, signal.id, from_s, to_s)
    rows = [_green_view(each, each.phase == phase) for each in found]
    if not request.match_info["form"]:
        return answer({"from_s": from_s, "to_s": to_s, "greens": rows})
    lines = ((utc_text(row["start_s"]), *map(row.get, _GREEN_COLUMNS)) for row in rows)
    return await begin_csv(request, f"{name}-{signal.id}-greens", [("time_utc", *_GREEN_COLUMNS), *lines])


@routes.get(CORRIDOR + r"/trend{form:(\.csv)?}")
async def _trend(request: web.Request) -> web.StreamResponse:
    supervisor, name = corridor_of(request)
    if (chosen := _STEPS.get(request.query.get("by", "day"))) is None:
        raise InputError("by must be hour, day or week")
    step, days = chosen[0], number(request, "days") or chosen[1]
    if days > chosen[2]:
        raise InputError(f"a trend by the {step} covers at most {chosen[2]} days")
    rows = await queries.trend(supervisor, name, number(request, "signal"), step, days)
    if not request.match_info["form"]:
        return answer({"by": step, "rows": rows})
    lines = (map(row.get, _TREND_COLUMNS) for row in rows)
    return await begin_csv(request, f"{name}-by-{step}", [_TREND_COLUMNS, *lines])


@routes.get(CORRIDOR + "/trials")
async def _trials(request: web.Request) -> web.Response:
    return answer({"trials": await queries.trials(*corridor_of(request))})


@routes.get(CORRIDOR + r"/trials/{start_s:\d{1,12}}{form:(\.csv|\.html)?}")
async def _report(request: web.Request) -> web.StreamResponse:
    (supervisor, name), start_s = corridor_of(request), int(request.match_info["start_s"])
    trial = next((each for each in await queries.trials(supervisor, name) if each.start_s == start_s), None)
    if trial is None:
        raise web.HTTPNotFound(reason="No such trial")
    report = await queries.report(supervisor, name, trial)
    if request.match_info["form"] == ".csv":
        rows = [Finding.__struct_fields__, *map(structs.astuple, report.findings)]
        return await begin_csv(request, f"{name}-trial-{start_s}", rows)
    if request.match_info["form"] == ".html":
        corridor = supervisor.recorders[name].control.corridor
        page = report_page.render(corridor, report, supervisor.local_time(), supervisor.zone)
        return web.Response(
            text=page, content_type="text/html", headers={"Content-Security-Policy": report_page.POLICY}
        )
    return answer(report)
