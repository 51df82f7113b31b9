import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from msgspec import structs

from coordinator.operations.history import EventRow, History
from coordinator.operations.orders import Period, StandingOrders
from coordinator.operations.recorder import describe_change
from coordinator.operations.supervision import Supervisor
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from corridor.errors import InputError
from protocols.messages import TimedPlan
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE

NIGHT = Period(days=("sat",), start="22:00", end="03:30", directive="agency")
DENVER = ZoneInfo("America/Denver")


def supervised(path, clock):
    control = CorridorControl(CORRIDOR, Tuning(), "main")
    return control, Supervisor({"example": control}, History(path), clock, DENVER, retention_days=2)


async def test_a_schedule_runs_past_midnight_and_daylight_saving_and_survives_a_restart(tmp_path):
    now_s = datetime(2026, 3, 7, 21, 30, tzinfo=DENVER).timestamp()
    _, first = supervised(tmp_path / "h", lambda: now_s)
    await first.amend("example", lambda old: structs.replace(old, schedule=(NIGHT,)), "operator", "night")
    first.history.close()
    control, supervisor = supervised(tmp_path / "h", lambda: now_s)
    seen = []
    for _ in range(7):
        supervisor.tick()
        seen.append(control.orders.directives[1])
        now_s += 3600
    supervisor.history.close()
    assert seen == ["adaptive", *["agency"] * 4, "adaptive", "adaptive"]  # That night is an hour short.


def test_now_outranks_the_schedule_and_a_signal_its_corridor():
    saturday = datetime(2026, 3, 7, 23)
    orders = StandingOrders(
        schedule=(structs.replace(NIGHT, signal=2, directive="shadow"), NIGHT), signals={3: "adaptive"}
    )
    assert orders.at(saturday, (1, 2, 3), "shadow").directives == {1: "agency", 2: "shadow", 3: "adaptive"}
    assert structs.replace(orders, directive="shadow").at(saturday, (1, 3), "agency").directives == {
        1: "shadow",
        3: "adaptive",
    }


async def test_old_history_goes_and_orders_stay(tmp_path):
    now_s = 1e9
    _, supervisor = supervised(tmp_path / "h", lambda: now_s)
    for words in ("old", "new"):
        now_s += 3 * 86_400
        await supervisor.amend(
            "example", lambda old: structs.replace(old, fixed_cycle_s=90), "operator", words
        )
    await supervisor.flush()
    assert [row["text"] for row in await supervisor.history.read("events", "example", 10)] == ["new"]
    assert supervisor.orders("example").fixed_cycle_s == 90
    supervisor.history.close()


_WRITER = """
import asyncio, itertools, pathlib, sys
from coordinator.operations.history import EventRow, History
history = History(pathlib.Path(sys.argv[1]))
for batch in itertools.islice(itertools.count(1), 5000):
    asyncio.run(history.write([EventRow("c", batch, None, "", "x" * 500)] * 100))
    print(batch, flush=True)
"""


def test_a_kill_loses_nothing_that_was_committed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", _WRITER, tmp_path / "h"], stdout=subprocess.PIPE) as writer:
        committed = [int(writer.stdout.readline()) for _ in range(20)][-1]
        writer.kill()
    with closing(History(tmp_path / "h")) as history:
        rows = asyncio.run(history.read("events", "c", 10**6))
    assert len(rows) >= 100 * committed and len(rows) % 100 == 0
    assert EventRow(*list(rows[-1].values())[1:]) == EventRow("c", 1, None, "", "x" * 500)


def test_a_newer_or_foreign_database_is_refused(tmp_path):
    History(tmp_path / "h").close()
    with closing(sqlite3.connect(tmp_path / "h")) as database:
        database.execute("PRAGMA user_version = 99")
    with closing(sqlite3.connect(tmp_path / "other")) as database:
        database.execute("CREATE TABLE recipes (name TEXT)")
    for name, words in (("h", "from a newer tscs"), ("other", "not a tscs history")):
        with pytest.raises(InputError, match=words):
            History(tmp_path / name)


def test_a_change_is_put_in_words():
    plan = EIGHT_PHASE.plan
    after = structs.replace(plan, offset_s=48, splits_s=plan.splits_s | {3: 13, 4: 33})
    words = describe_change(TimedPlan(plan=plan, zero_s=0), TimedPlan(plan=after, zero_s=1000))
    assert words.replace("\N{GREEK SMALL LETTER PHI}", "") == "offset -4 s; splits 3 -2, 4 +2 s"
