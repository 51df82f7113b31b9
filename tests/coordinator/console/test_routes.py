"""What the pages ask for, from a coordinator whose edges and clock are the test's."""

import contextlib
import csv

import aiohttp
import pytest
from msgspec import structs

from coordinator.console.server import open_console
from coordinator.console.settings import ConsoleSettings, User
from corridor.model import Arterial
from corridor.network import with_format
from protocols.messages import EdgeAlarm, Forecast, Green, GroupForecast, Observed, TimedPlan
from protocols.messages.priority import PriorityRequest
from tests.support.cabinet import CORRIDOR
from tests.support.supervised import Centre

PATH = "corridors/example"
FORMULA = '=HYPERLINK("x"), <b>'
PERIOD = {"days": ["mon"], "start": "06:00", "end": "09:00", "directive": "agency"}


@pytest.fixture
async def served(tmp_path):
    (tmp_path / "pw").write_text("correct horse")
    settings = ConsoleSettings(port=0, users=(User(name="ann", role="operator", password_file="pw"),))

    async def serve(corridor=CORRIDOR):
        centre = stack.enter_context(contextlib.closing(Centre(tmp_path / "history", corridor)))
        port = await stack.enter_async_context(open_console(centre.supervisor, settings, tmp_path))
        jar = aiohttp.CookieJar(unsafe=True)
        session = aiohttp.ClientSession(f"http://127.0.0.1:{port}/api/v1/", cookie_jar=jar)
        await stack.enter_async_context(session)

        async def ask(path, body=None, method=None, status=200):
            answer = await session.request(method or ("GET" if body is None else "PUT"), path, json=body)
            assert answer.status == status, await answer.text()
            if answer.content_type == "text/csv":
                return list(csv.DictReader((await answer.text("utf-8-sig")).splitlines()))
            return await (answer.json() if answer.content_type == "application/json" else answer.text())

        login = await ask("session", {"name": "ann", "password": "correct horse"}, "POST")
        session.headers["X-CSRF-Token"] = login["csrf_token"]
        return centre, ask

    async with contextlib.AsyncExitStack() as stack:
        yield serve


async def test_a_withdrawal_says_that_it_was_not_stored(served):
    centre, ask = await served()
    await centre.refuse_writes()
    answer = await ask(f"{PATH}/directive", {"directive": "agency", "minutes": 120})
    assert not answer["stored"] and "could not be stored" in answer["warning"]
    await ask(f"{PATH}/directive", {"directive": "adaptive"}, status=503)
    assert centre.directives == {"agency"} and not (await ask(PATH))["orders_stored"]
    centre.now_s += 7200
    assert centre.directives == {"adaptive"}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"start": "6 am"}, "period 2, start: give a time of day from 00:00 to 23:59"),
        ({"first_date": "7/4/2027"}, "period 2, first_date: give a date such as 2027-07-04"),
        (
            {"first_date": "2027-07-05", "last_date": "2027-07-04"},
            "period 2: the last date is before the first",
        ),
        ({"scheme": "plan", "signal": 1}, "period 2: a scheme is for the whole corridor, not for one signal"),
        ({"until": "09:00"}, "period 2: until is not a known field"),
    ],
)
async def test_a_bad_period_is_named_in_plain_words(served, change, words):
    _, ask = await served()
    assert await ask(f"{PATH}/schedule", {"schedule": [PERIOD, PERIOD | change]}, status=400) == {
        "error": words
    }


async def test_an_alarms_whole_life_is_listed_and_its_text_stays_text(served):
    centre, ask = await served()
    centre.run(10, alarms=(EdgeAlarm(kind="long-wait", text=FORMULA),))
    (alarm,) = (await ask("alarms"))["open"]
    assert await ask("alarms/acknowledge", {"ids": [alarm["id"], 99]}) == {"acknowledged": [alarm["id"]]}
    assert await ask("alarms/count") == {"open": 1, "unacknowledged": 0}
    centre.run(60)
    (row,) = await ask("alarms.csv")
    assert (row["text"], row["acknowledged_by"]) == ("'" + FORMULA, "ann")
    assert row["raised_utc"] == row["acknowledged_utc"] < row["cleared_utc"]


async def test_the_greens_are_those_shown_and_a_silence_is_missing_with_its_age(served):
    centre, ask = await served()
    now_s, signal = centre.now_s + 30, CORRIDOR.signals[0]
    running = TimedPlan(plan=signal.plan, zero_s=now_s - signal.plan.offset_s - 25)
    centre.run(30, running=running)
    green = Green(phase=2, start_s=now_s - 20, green_s=8, ended=FORMULA, arrival_tenths=(-5, 5, 6))
    centre.status(
        1,
        mode="adaptive",
        delivery="phase-control",
        reason="running the coordinator's plan",
        running=running,
        greens=((2, now_s - 20, now_s - 12),),
        observed=Observed(from_s=now_s - 25, to_s=now_s, greens=(green,)),
    )
    queue = GroupForecast(
        group=signal.approaches[0].lane_groups[0].id, queue_veh=3, flow_vph=9, sat_flow_vph=1800
    )
    centre.hear(Forecast(corridor="example", signal=1, time_s=now_s, groups=(queue,)))
    centre.supervisor.tick()
    await ask(f"{PATH}/scheme", {"scheme": "cycle-free"})
    state = await ask(f"{PATH}/signals/1")
    (shown,) = (each for each in state["phases"] if each["phase"] == 2)
    assert shown["greens"] == [[now_s - 20, now_s - 12]] != shown["planned"] != []
    assert state["plan_is_guide"] and "guide" in state["reason"] and state["approaches"][0]["valid"]
    centre.now_s += 100
    state = await ask(f"{PATH}/signals/1")
    assert (state["mode"], state["status_age_s"], state["seen"]) == ("silent", 100, [[now_s - 25, now_s]])
    assert {each["health"] for each in state["detectors"]} == {"unknown"}
    assert not state["approaches"][0]["valid"]
    (row,) = await ask(f"{PATH}/signals/1/greens.csv")
    assert (row["ended"], row["arrivals_on_green"], row["split_failure"]) == ("'" + FORMULA, "2", "")
    (day,) = (await ask(f"{PATH}/trend?by=week"))["rows"]
    assert (day["arrivals_on_green_pct"], day["total_delay_s"]) == (66.7, None)


async def test_a_trial_with_no_data_says_so(served):
    centre, ask = await served(structs.replace(CORRIDOR, name=FORMULA))
    start_s = (await ask(f"{PATH}/trial", {"period_minutes": 30}))["trial"]["start_s"]
    assert centre.directives == {"agency"}
    assert "end it first" in (await ask(f"{PATH}/trial", {}, status=400))["error"]
    centre.now_s += 7200
    await ask(f"{PATH}/trial", method="DELETE")
    page = await ask(f"{PATH}/trials/{start_s}.html")
    assert "too few to say" in page and "0 of 2 pairs" in page and "&lt;b&gt;" in page and "<b>" not in page
    assert {row["verdict"] for row in await ask(f"{PATH}/trials/{start_s}.csv")} == {"too few data"}


async def test_a_network_has_a_diagram_for_each_arterial_and_no_alarm_for_the_agencys_signal(served):
    *ours, theirs = CORRIDOR.signals
    arterials = Arterial(name="West", signals=(1, 2)), Arterial(signals=(3, 2))
    signals = (structs.replace(theirs, control="agency"), *ours)
    centre, ask = await served(with_format(structs.replace(CORRIDOR, arterials=arterials, signals=signals)))
    centre.run(120, silent=(4,))
    view = await ask(PATH)
    assert (view["healthy"], view["modes"], centre.alarms) == (True, {"agency": 1, "shadow": 3}, [])
    assert [
        (each["name"], [(s["id"], s["station_m"]) for s in each["signals"]]) for each in view["arterials"]
    ] == [
        ("West", [(1, 0), (2, 420)]),
        ("3 to 2", [(3, 0), (2, 310)]),
    ]
    assert sorted((await ask("map"))["corridors"][0]["links"]) == [[1, 2], [2, 3], [3, 4]]
    await ask(f"{PATH}/directive", {"directive": "adaptive", "minutes": 5})
    assert centre.control.orders.directives.keys() == {1, 2, 3}
    refusal = await ask(f"{PATH}/directive", {"directive": "adaptive", "signal": 4}, status=400)
    assert "takes no orders" in refusal["error"]


async def test_a_request_for_priority_is_logged_once_though_repeated_across_a_restart(served):
    centre, ask = await served()
    bus = PriorityRequest(number=1, start_s=centre.now_s, length_s=9, role="transit", outcome="served")
    refused = structs.replace(bus, number=2, outcome="rejected", reason=FORMULA)
    centre.run(20, requests=(bus,))
    await centre.supervisor.flush()
    centre, ask = await served()
    centre.run(20, requests=(bus, refused))
    await centre.supervisor.flush()
    rows = (await ask(f"{PATH}/requests?signal=1"))["requests"]
    assert [(each["outcome"], each["stopped"]) for each in rows] == [("rejected", None), ("served", None)]
    assert (await ask(f"{PATH}/requests?signal=2"))["requests"] == []
    assert [row["reason"] for row in await ask(f"{PATH}/requests.csv")] == ["'" + FORMULA, ""]
