"""Orders against a failing disk, a lost history and the calendar."""

import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date, datetime

import pytest
from msgspec import structs

from coordinator.operations.orders import Period, StandingOrders, TimedOrder
from coordinator.operations.trials import Trial
from corridor.errors import InputError
from tests.support.supervised import Centre


@pytest.fixture
def centre(tmp_path):
    with closing(Centre(tmp_path / "history.sqlite")) as opened:
        yield opened


async def test_with_no_disk_control_can_be_taken_away_but_not_given(centre):
    await centre.refuse_writes()
    await centre.order("agency")
    assert centre.directives == {"agency"} and not centre.supervisor.stored("example")
    with pytest.raises(sqlite3.Error):
        await centre.order("adaptive")
    await centre.supervisor.flush()
    centre.run(10)
    assert centre.directives == {"agency"} and [each.kind for each in centre.alarms] == ["history"]
    await centre.refuse_writes(False)
    await centre.supervisor.flush()
    centre.close()
    centre.start()
    assert centre.directives == {"agency"} and not centre.supervisor.orders("example").lost
    assert [row["text"] for row in await centre.history.read("events", "example", 99)].count(
        "chose agency"
    ) == 1


_NO_ROOM = """
import asyncio, os, pathlib, resource, sys
from tests.support.supervised import Centre
centre = Centre(pathlib.Path(sys.argv[1]))
asyncio.run(centre.order("adaptive"))
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
asyncio.run(centre.order("agency"))
os._exit(7 if centre.directives == {"agency"} and not centre.supervisor.stored("example") else 1)
"""


def test_an_order_that_was_never_stored_does_not_bring_back_the_one_before(tmp_path, request):
    command = [sys.executable, "-B", "-c", _NO_ROOM, tmp_path / "h"]
    assert (
        subprocess.run(command, cwd=request.config.rootpath, capture_output=True, check=False).returncode == 7
    )
    with closing(Centre(tmp_path / "h")) as centre:
        assert centre.directives == {"shadow"}


async def test_a_locked_disk_delays_no_withdrawal_and_an_overtaken_order_is_refused(centre):
    await centre.order("shadow")
    with closing(sqlite3.connect(centre.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        giving = asyncio.create_task(centre.order("adaptive"))
        await asyncio.sleep(0)
        await centre.order("agency")
        assert centre.directives == {"agency"} and not giving.done()
    with pytest.raises(InputError, match="another order"):
        await giving
    await centre.supervisor.flush()
    centre.close()
    centre.start()
    assert centre.directives == {"agency"}


def _sql(statement):
    def spoil(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return spoil


LOSSES = {
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
    "overwritten": lambda path: path.write_text("not a database" * 100),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:9000]),
    "zeroed": lambda path: path.write_bytes(path.read_bytes()[:4096].ljust(path.stat().st_size, b"\0")),
    "rows deleted": _sql("DELETE FROM orders"),
    "row garbled": _sql("UPDATE orders SET orders = '{'"),
    "table dropped": _sql("DROP TABLE orders"),
}


@pytest.mark.parametrize("loss", LOSSES)
async def test_lost_orders_mean_shadow_and_an_alarm_until_an_operator_chooses(centre, loss):
    assert centre.directives == {"adaptive"}
    await centre.order("agency")
    centre.close()
    LOSSES[loss](centre.path)
    for flushes in (False, True, True):  # A restart changes nothing, even before the loss is stored.
        centre.start()
        centre.run(10)
        assert centre.directives == {"shadow"}
        assert list(centre.supervisor.alarms.open) == [("example", None, "orders-lost")]
        if flushes:
            await centre.supervisor.flush()
        centre.close()
    centre.start()
    await centre.order(None)
    centre.run(50)
    assert centre.directives == {"adaptive"} and not centre.supervisor.alarms.open


async def test_a_timed_order_gives_way_to_the_one_before_it(centre):
    await centre.order("shadow")
    timed = TimedOrder(directive="adaptive", until_s=centre.now_s + 60)
    await centre.supervisor.amend(
        "example", lambda old: old.for_a_time((1, 2, 3, 4), timed), "operator", "try"
    )
    centre.close()
    centre.start()
    centre.run(50)
    assert centre.directives == {"adaptive"}
    centre.run(10)
    await centre.supervisor.flush()
    assert centre.directives == {"shadow"}
    assert "ran out" in (await centre.history.read("events", "example", 1))[0]["text"]


WORKDAYS = Period(days=("thu", "fri"), start="06:00", end="02:00", directive="adaptive", scheme="in-step")
GAME = date(2026, 7, 10)
CALENDAR = StandingOrders(
    holidays=(date(2026, 7, 3),),
    schedule=(
        Period(
            days=("fri",), start="17:00", end="23:00", directive="agency", first_date=GAME, last_date=GAME
        ),
        WORKDAYS,
        Period(days=("holiday",), start="10:00", end="16:00", directive="adaptive", scheme="pattern"),
    ),
)


@pytest.mark.parametrize(
    ("when", "directive", "scheme"),
    [
        ("2026-07-02 08:00", "adaptive", "in-step"),
        ("2026-07-03 01:00", "adaptive", "in-step"),  # It began on the day before the holiday.
        ("2026-07-03 08:00", "shadow", None),
        ("2026-07-03 12:00", "adaptive", "pattern"),
        ("2026-07-04 01:00", "shadow", None),
        ("2026-07-10 18:00", "agency", None),
        ("2026-07-17 18:00", "adaptive", "in-step"),
    ],
)
def test_dates_and_holidays(when, directive, scheme):
    orders = CALENDAR.at(datetime.fromisoformat(when), (1,), "shadow")
    assert (orders.directives[1], orders.scheme) == (directive, scheme)


def test_a_trial_yields_to_the_schedule_and_to_any_order():
    local = datetime(2026, 7, 10, 18)
    now_s = local.timestamp()
    trial = Trial(start_s=int(now_s) - 3700, end_s=now_s + 9999, period_minutes=60)
    running = StandingOrders(directive="shadow", trial=trial)
    cases = (
        running,
        structs.replace(CALENDAR, trial=trial),
        running.for_signal(1, "agency"),
        running.for_corridor("shadow", now_s),
    )
    assert [each.at(local, (1,), "shadow").directives[1] for each in cases] == [
        "adaptive",
        "agency",
        "agency",
        "shadow",
    ]
