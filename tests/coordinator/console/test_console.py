import contextlib

import aiohttp
import pytest

from coordinator.console.logins import MAX_FAILURES
from coordinator.console.server import open_console
from coordinator.console.settings import ConsoleSettings, User
from coordinator.operations.history import History
from coordinator.operations.supervision import Supervisor
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from tests.support.cabinet import CORRIDOR

USERS = (User(name="=operator", role="operator", password_file="pw"), User(name="viewer", password_file="pw"))
AGENCY = {"directive": "agency"}


@pytest.fixture
async def console(tmp_path):
    (tmp_path / "pw").write_text("correct horse\n")
    control, history = CorridorControl(CORRIDOR, Tuning(), "main"), History(tmp_path / "history")
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(history.close)
        supervisor = Supervisor({"example": control}, history, lambda: 1e9)
        port = await stack.enter_async_context(
            open_console(supervisor, ConsoleSettings(port=0, users=USERS), tmp_path)
        )

        async def client(name=None):
            session = aiohttp.ClientSession(
                f"http://127.0.0.1:{port}/api/v1/", cookie_jar=aiohttp.CookieJar(unsafe=True)
            )
            await stack.enter_async_context(session)
            if name:
                answer = await session.post("session", json={"name": name, "password": "correct horse"})
                assert "SameSite=Strict" in answer.headers["Set-Cookie"]
                session.headers["X-CSRF-Token"] = (await answer.json())["csrf_token"]
            return session

        yield control, client


async def test_only_an_operator_with_the_token_changes_anything(console):
    control, client = console
    stranger, viewer, operator = await client(), await client("viewer"), await client("=operator")
    path = "corridors/example/directive"
    answers = [
        await stranger.get("corridors"),
        await stranger.put(path, json=AGENCY),
        await viewer.put(path, json=AGENCY),
        await operator.put(path, json=AGENCY, headers={"X-CSRF-Token": "guess"}),
        await operator.put(path, data='{"directive": "agency"}'),
        await viewer.get("corridors"),
    ]
    assert [each.status for each in answers] == [401, 401, 403, 403, 415, 200]
    assert set(control.orders.directives.values()) == {"adaptive"}
    await operator.put(path, json={"directive": "shadow", "signal": 2})
    assert control.orders.directives == {1: "adaptive", 2: "shadow", 3: "adaptive", 4: "adaptive"}
    await operator.put(path, json=AGENCY)
    assert set(control.orders.directives.values()) == {"agency"}
    assert (
        "'=operator,set the corridor to agency"
        in await (await viewer.get("corridors/example/events.csv")).text()
    )
    await operator.delete("session")
    assert (await operator.get("corridors")).status == 401


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("example/cycle", {"fixed_cycle_s": 30}, 400, "74 to 150 s"),
        ("example/directive", {"directive": "flash"}, 400, "flash"),
        ("example/directive", {"directive": "agency", "signal": 9}, 400, "no signal 9"),
        (
            "example/schedule",
            {"schedule": [{"days": ["mon"], "start": "25:00", "end": "01:00", **AGENCY}]},
            400,
            "start",
        ),
        ("example/schedule", {"schedule": "x" * 70_000}, 413, "Large"),
        ("other/cycle", {"fixed_cycle_s": 90}, 404, "No such corridor"),
    ],
)
async def test_a_bad_order_is_refused_with_its_cause(console, path, body, status, words):
    operator = await console[1]("=operator")
    answer = await operator.put(f"corridors/{path}", json=body)
    assert answer.status == status and words in (await answer.json())["error"]
    assert (await (await operator.get("corridors/example/events")).json())["events"] == []


async def test_guessing_is_slowed(console):
    stranger = await console[1]()
    guess = {"name": "nobody", "password": ""}
    statuses = [(await stranger.post("session", json=guess)).status for _ in range(MAX_FAILURES + 1)]
    assert statuses == [401] * MAX_FAILURES + [429]


async def test_silent_edges_are_alarms(console):
    viewer = await console[1]("viewer")
    corridor = await (await viewer.get("corridors/example")).json()
    assert (corridor["healthy"], corridor["modes"], len(corridor["alarms"])) == (False, {"silent": 4}, 4)
    assert (await (await viewer.get("corridors/example/signals/3")).json())["base_plan"]["barriers_s"] == [
        0,
        54,
    ]
