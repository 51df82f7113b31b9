"""What a program can see of tscs, as plain data.

The same functions describe the first release (see write_f908bc4.py) and today's code, so they use nothing that
docs/interfaces.md does not promise, but for the command tree and a broker to talk through.
"""

import asyncio
import csv
import importlib
import inspect
import io
import json
import re
import shutil
import sqlite3
import time
import typing
from contextlib import closing
from pathlib import Path

import aiohttp
import aiomqtt
import msgspec
import typer

from protocols import messages
from sim.broker import Mosquitto, free_port
from tests.support.commands import TSCS, background, tscs
from tests.support.waiting import PATIENCE_S
from tscs.cli import build_app

RELEASE = Path(__file__).with_name("f908bc4")
MESSAGE_KINDS = ("Forecast", "Discharge", "Status", "StageCall", "PlanOrder")
FUNCTIONS = {
    "corridor.files": ("load_corridor", "save_corridor"),
    "corridor.utdf": ("read_utdf", "find_corridors", "import_corridor"),
    "protocols.messages": ("encode", "decode"),
}
RECORDS = {
    "corridor.model": ("Corridor", "Signal", "Approach", "LaneGroup", "Movement", "Detector"),
    "corridor.plan": ("Phase", "Plan"),
    "corridor.utdf.finder": ("Found",),
    "corridor.utdf.importer": ("Imported",),
    "protocols.messages": (
        *MESSAGE_KINDS,
        "TimedPlan",
        "GroupForecast",
        "SensingHealth",
        "Intent",
        "LinkPrices",
    ),
    "protocols.transport": ("Publication",),
}


def stored(name):
    return json.loads((RELEASE / name).read_text())


def stored_messages():
    """Each has `topic` and `payload`, in the order in which they were sent."""
    return [json.loads(line) for line in (RELEASE / "messages.jsonl").read_text().splitlines()]


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for each in typing.get_args(annotation) for choice in _choices(each)]


def commands():
    def parameter(each):
        return {
            "required": each.required,
            "flag": getattr(each, "is_flag", False),
            "choices": sorted(_choices(each.type_descriptor.annotation)),
            "range": [getattr(each, "min", None), getattr(each, "max", None)],
        }

    def walk(command, words):
        if hasattr(command, "commands"):
            return {k: v for n, c in command.commands.items() for k, v in walk(c, (*words, n)).items()}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each.param_type_name == "option"]
        named = {name: parameter(each) for each in options for name in (*each.opts, *each.secondary_opts)}
        return {" ".join(words): {f"#{n}": parameter(each) for n, each in enumerate(arguments, 1)} | named}

    return walk(typer.main.get_command(build_app()), ())


def python_names():
    """For each function and record: the name of each parameter, its kind, and whether it is required."""
    return {
        f"{module}.{name}": [
            [each.name, each.kind.name, each.default is each.empty]
            for each in inspect.signature(getattr(importlib.import_module(module), name)).parameters.values()
        ]
        for module, names in (*FUNCTIONS.items(), *RECORDS.items())
        for name in names
    }


def message_schemas():
    """JSON Schema, which holds each field's type, limits, choices and default."""
    kinds = [getattr(messages, name) for name in MESSAGE_KINDS]
    _, parts = msgspec.json.schema_components(kinds, ref_template="{name}")
    return {
        name: {key: value for key, value in part.items() if key not in ("title", "description")}
        for name, part in json.loads(json.dumps(parts)).items()
    }


def key_paths(value, place=""):
    """Such as `.signals[].id`. A key that is a number or a mode is data, not a name."""
    if isinstance(value, list):
        return {path for each in value for path in key_paths(each, f"{place}[]")}
    if not isinstance(value, dict) or place.endswith(".modes"):
        return set()
    inner = [(f"{place}.{'N' if key.isdecimal() else key}", each) for key, each in value.items()]
    return {path for name, each in inner for path in (name, *key_paths(each, name))}


def _columns(text):
    return next(csv.reader(io.StringIO(text.removeprefix("\ufeff"))))


def output_of(command, folder):
    """The keys of the JSON, or the columns of the CSV, that one of OUTPUTS writes."""
    corridor, short = RELEASE / "corridor.toml", ("--minutes", 1, "--warmup-minutes", 1, "--jobs", 1)
    match command:
        case "optimize":
            written = json.loads(tscs("optimize", corridor, "--json").stdout)
        case "replay":
            written = list(map(json.loads, tscs("replay", RELEASE / "recording").stdout.splitlines()))
            # A field at its default is left out, so only the required ones are sure to be there.
            wanted = ("group", "queue_veh", "flow_vph", "sat_flow_vph")
            written = [
                each | {"groups": [{key: group[key] for key in wanted} for group in each["groups"]]}
                for each in written
            ]
        case "replay --corridor":
            return _columns(tscs("replay", RELEASE / "events.csv", "--corridor", corridor).stdout)
        case "export":
            tscs("export", corridor, "-o", folder / "sheet.csv")
            return _columns((folder / "sheet.csv").read_text())
        case "sim run":
            tscs("sim", "run", corridor, "--out", folder, *short)
            written = json.loads((folder / "summary.json").read_text())
        case "sim study":
            tscs("sim", "study", corridor, "--out", folder, "--seeds", 1, "--percents", 10, *short)
            written = json.loads((folder / "study.json").read_text())
    return sorted(key_paths(written))


OUTPUTS = ("optimize", "replay", "replay --corridor", "export", "sim run", "sim study")

_COORDINATOR = """
corridors = [{{ file = "corridor.toml" }}]
state_directory = "."
solver = {{ workers = 1 }}
mqtt = {{ port = {broker}, max_retry_s = 0.2 }}
service = {{ port = {health} }}
console = {{ port = {console}, users = [{{ name = "operator", role = "operator", password_file = "password" }}] }}
"""
_CORRIDOR = "corridors/example"
_REQUESTS = (
    ("GET", "session", None),
    ("GET", "corridors", None),
    ("GET", _CORRIDOR, None),
    ("GET", f"{_CORRIDOR}/signals/2", None),
    ("GET", f"{_CORRIDOR}/signals/9", None),
    ("GET", f"{_CORRIDOR}/plans?limit=1000", None),
    ("GET", f"{_CORRIDOR}/events?limit=1000", None),
    ("GET", f"{_CORRIDOR}/plans?limit=1&before_id=4&signal=2", None),
    ("GET", f"{_CORRIDOR}/plans.csv", None),
    ("GET", f"{_CORRIDOR}/events.csv", None),
    ("PUT", f"{_CORRIDOR}/directive", {"directive": "agency", "signal": 1}),
    ("PUT", f"{_CORRIDOR}/directive", {"directive": None}),
    (
        "PUT",
        f"{_CORRIDOR}/schedule",
        {
            "schedule": [
                {"days": ["sun"], "start": "01:00", "end": "02:00", "directive": "shadow", "signal": 3}
            ]
        },
    ),
    ("PUT", f"{_CORRIDOR}/cycle", {"fixed_cycle_s": 120}),
    ("PUT", f"{_CORRIDOR}/cycle", {"fixed_cycle_s": 5}),
    ("PUT", f"{_CORRIDOR}/cycle", {"fixed_cycle_s": None}),
    ("DELETE", "session", None),
)


def _prepare(folder, ports):
    for name in ("corridor.toml", "history.sqlite"):
        shutil.copy(RELEASE / name, folder)
    (folder / "password").write_text("correct horse\n")
    (folder / "coordinator.toml").write_text(_COORDINATOR.format(**ports))
    # The history is moved to yesterday, or its age would have it deleted.
    with closing(sqlite3.connect(folder / "history.sqlite")) as db, db:
        shift_s = int(time.time() - db.execute("SELECT max(time_s) FROM events").fetchone()[0]) - 86_400
        for table in ("plans", "events"):
            db.execute(f"UPDATE {table} SET time_s = time_s + ?", (shift_s,))
    return shift_s


async def _speak_for_the_edges(port):
    """Each edge's last status and forecast, again and again."""
    last = {
        each["topic"]: each["payload"]
        for each in stored_messages()
        if each["topic"].endswith(("status", "forecast"))
    }
    async with aiomqtt.Client("127.0.0.1", port) as client:
        while True:
            for topic, payload in last.items():
                await client.publish(topic, json.dumps(payload | {"time_s": time.time()}))
            await asyncio.sleep(0.5)


async def _log_in_and_wait_for_the_edges(web, api):
    async with asyncio.timeout(4 * PATIENCE_S):  # The first start compiles the model.
        while True:
            try:
                answer = await web.post(
                    f"{api}/session", json={"name": "operator", "password": "correct horse"}
                )
                break
            except aiohttp.ClientConnectionError:
                await asyncio.sleep(0.2)
        web.headers["X-CSRF-Token"] = (await answer.json())["csrf_token"]
        while True:
            corridor = await (await web.get(f"{api}/{_CORRIDOR}")).json()
            if all(each["mode"] != "silent" and each["approaches"] for each in corridor["signals"]):
                return
            await asyncio.sleep(0.5)


async def served(folder):
    """Run `tscs coordinator` on the stored history, with the stored edges on its broker, and ask it everything.

    Returns each request's status and body, and the seconds that were added to the history's times.
    """
    answers = {}
    async with Mosquitto() as broker, aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as web:
        ports = {"broker": broker.port, "health": free_port(), "console": free_port()}
        shift_s, api = _prepare(folder, ports), f"http://127.0.0.1:{ports['console']}/api/v1"
        edges = asyncio.create_task(_speak_for_the_edges(broker.port))
        try:
            with background(folder / "log", *TSCS, "coordinator", "--config", folder / "coordinator.toml"):
                await _log_in_and_wait_for_the_edges(web, api)
                for method, path, body in _REQUESTS:
                    answer = await web.request(method, f"{api}/{path}", json=body)
                    content = await answer.text() if path.endswith(".csv") else await answer.json()
                    answers[f"{method} {path} {json.dumps(body) if body else ''}".strip()] = (
                        answer.status,
                        content,
                    )
                service = f"http://127.0.0.1:{ports['health']}"
                answers["GET /health"] = None, await (await web.get(f"{service}/health")).json()
                answers["GET /metrics"] = None, await (await web.get(f"{service}/metrics")).text()
        finally:
            edges.cancel()
            await asyncio.wait([edges])
    return answers, shift_s


def shape_of(request, content):
    """Keys, columns or the names of metrics."""
    if request.endswith(".csv"):
        return _columns(content)
    if request.endswith("/metrics"):
        # A counter appears only once it has counted, so it depends on the moment.
        return sorted(
            {name for name in re.findall(r"^tscs_\w+", content, re.M) if not name.endswith("_total")}
        )
    # Before the first stage has ended, `last_stage` is null.
    return sorted(
        path for path in key_paths(content) if not path.startswith((".last_stage.", ".shadow_plan."))
    )
