"""How long the console's pages take in Chromium, for a city with a month of history: python -m benchmarks.console"""

import asyncio
import operator
import os
import random
import sqlite3
import statistics
import tempfile
import time
from contextlib import closing
from datetime import UTC
from pathlib import Path

import msgspec

from benchmarks.tables import table
from coordinator.console.server import open_console
from coordinator.console.settings import ConsoleSettings, User
from coordinator.operations.history import History
from coordinator.operations.measuring import pack_greens
from coordinator.operations.orders import StandingOrders
from coordinator.operations.supervision import Supervisor
from coordinator.operations.totals import AMOUNTS
from coordinator.operations.trials import Trial
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from corridor.files import example_corridor
from protocols import messages
from protocols.messages import Green, Observed, Status, TimedPlan
from sim.bench.loop import quiet_logs
from sim.load.city import city, doubled
from tests.support.browser import open_browser

METHOD = """The history is invented. Every signal has its hourly measures, a plan and an event every three hours,
and two alarms a day. The corridor whose pages are opened also has a new plan for each signal every two minutes, a
week of greens and a trial as long as the history. All edges keep reporting meanwhile. A page's time runs from the
click until its data and charts are drawn, with Chromium on the same machine. Its work is the processor time of the
coordinator and of the browser's main thread meanwhile, which other programs on the machine change far less. The chart
library loads in the background while the user logs in, and the first row is the time from opening the console until
that is done. A phone loads it only with its first chart, which then takes about that much longer."""
DAY_S = 86_400
OPENED = "load-1"
# Each page's address, words that it shows only with its data, and how many charts it has.
PAGES = {
    "Corridors": ("#/", "Under adaptive control", 0),
    "Map": ("#map", "km north", 1),
    "Alarms": ("#alarms", "Lasted", 0),
    "Corridor": (f"#/{OPENED}", "Scheme and cycle", 0),
    "Schedule": (f"#/{OPENED}/schedule", "Holidays", 0),
    "Trends": (f"#/{OPENED}/trends", "Signal-hours seen", 3),
    "Before and after": (f"#/{OPENED}/trial", "finished pairs", 0),
    "Signal": (f"#/{OPENED}/3", "Rings and barriers", 0),
    "Measures": (f"#/{OPENED}/3/measures", "Mean green", 3),
}
_TIME_THE_CHARTS = """
import("./charts.js").then((charts) => charts.loadCharts()).then(() => arguments[0](performance.now() / 1000));
"""
_TIME_A_PAGE = """
const [address, words, charts, done] = arguments;
const began = performance.now();
addEventListener("hashchange", function look() {
  const page = document.querySelector("main");
  const drawn = page.querySelectorAll(".js-plotly-plot .modebar").length;
  if (!page.textContent.includes(words) || drawn < charts) return setTimeout(look, 10);
  requestAnimationFrame(() => done((performance.now() - began) / 1000));
}, { once: true });
location.hash = address;
"""


def _greens(signal, from_s, chance):
    def green(phase, start_s):
        arrivals = tuple(sorted(chance.randrange(-600, 300) for _ in range(25 if phase in (2, 6) else 6)))
        shares = {"green_occupancy": round(chance.random(), 3), "red_occupancy": round(chance.random(), 3)}
        timing = {"start_s": start_s, "green_s": chance.randrange(10, 40), "yellow_s": 4, "red_s": 60}
        return Green(phase=phase, ended="gap-out", arrival_tenths=arrivals, **timing, **shares)

    return [green(each.number, from_s + 100 * cycle) for cycle in range(3) for each in signal.phases]


def _fill(path, corridors, days, now_s):
    opened, from_s = corridors[0], now_s - days * DAY_S
    timing = msgspec.json.encode(TimedPlan(plan=opened.signals[2].plan, zero_s=0)).decode()
    amounts = ", ".join(
        "3300" if name == "seen_s" else "0" if name == "overruled_s" else "300 + abs(random() % 100)"
        for name in AMOUNTS
    )
    plan = f"NULL, c, t, 1000 * t, s, 'major', 'offset +2 s', 'gain', 30, 29, 0.1, 'confirmed', '{timing}', 'plan'"
    trial = Trial(start_s=from_s, end_s=now_s, period_minutes=60)
    History(path).close()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA journal_mode = OFF")
        db.execute("CREATE TEMP TABLE signals (c, s)")
        db.executemany(
            "INSERT INTO signals VALUES (?, ?)", ((c.id, s.id) for c in corridors for s in c.signals)
        )
        own = f"c = '{OPENED}'"
        for name, values, every_s, whose in (
            ("hours", f"c, t - t % 3600, s, {amounts}", 3600, "1"),
            ("plans", plan, 3 * 3600, f"NOT {own}"),
            ("plans", plan, 120, own),
            ("events", "NULL, c, t, s, '', 'adaptive'", 3 * 3600, "1"),
            ("alarms", "NULL, c, s, 'long-wait', 'A call has waited', t, NULL, NULL, t + 60", 12 * 3600, "1"),
            ("trial_periods", f"c, {from_s}, (t - {from_s}) / 3600, s, {amounts}", 3600, own),
        ):
            times = f"SELECT {from_s} UNION ALL SELECT t + {every_s} FROM times WHERE t + {every_s} < {now_s}"
            rows = f"SELECT {values} FROM times CROSS JOIN (SELECT * FROM signals WHERE {whose} LIMIT -1)"
            db.execute(f"WITH RECURSIVE times(t) AS ({times}) INSERT INTO {name} {rows}")
        db.execute(
            "INSERT INTO orders VALUES (?, ?)", (OPENED, msgspec.json.encode(StandingOrders(trial=trial)))
        )
        chance = random.Random(1)
        for time_s in range(now_s - 7 * DAY_S, now_s, 300):
            packed = pack_greens(_greens(opened.signals[2], time_s, chance))
            rows = [(OPENED, each.id, time_s + 200, packed) for each in opened.signals]
            db.executemany("INSERT INTO greens VALUES (NULL, ?, ?, ?, ?)", rows)


def _report(control, now_s):
    for signal in control.corridor.signals:
        status = Status(
            corridor=control.corridor.id,
            signal=signal.id,
            time_s=now_s,
            mode="adaptive",
            delivery="phase-control",
            running=TimedPlan(plan=signal.plan, zero_s=0),
            greens=((2, now_s - 9, now_s - 2), (6, now_s - 9, now_s - 2)),
            observed=Observed(from_s=now_s - 600, to_s=now_s),
        )
        control.on_message(messages.encode(status), now_s)


async def _keep_reporting(supervisor, controls):
    due = controls
    while True:
        for control in due:
            _report(control, time.time())
        supervisor.tick()
        await supervisor.flush()
        await asyncio.sleep(1)
        due = controls[int(time.time()) % 10 :: 10]


def _visit(port, visits):
    """When the charts were ready; and for each page and visit, its time, the coordinator's work and the browser's."""

    def work_s():
        metrics = driver.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
        return time.process_time(), next(each["value"] for each in metrics if each["name"] == "TaskDuration")

    times_s = {name: [] for name in PAGES}
    with open_browser(f"http://127.0.0.1:{port}/#alarms") as browser:
        browser.log_in("viewer", "benchmark")
        browser.sees("Lasted")
        driver = browser.driver
        ready_s = driver.execute_async_script(_TIME_THE_CHARTS)
        driver.execute_cdp_cmd("Performance.enable", {"timeDomain": "threadTicks"})
        for _ in range(visits):
            for name, page in PAGES.items():
                before_s, taken_s = work_s(), driver.execute_async_script(_TIME_A_PAGE, *page)
                times_s[name].append((taken_s, *map(operator.sub, work_s(), before_s)))
    return ready_s, times_s


async def _measure(folder, corridors, visits):
    controls = {each.id: CorridorControl(each, Tuning(), "main") for each in corridors}
    (folder / "password").write_text("benchmark")
    settings = ConsoleSettings(port=0, users=(User(name="viewer", password_file="password"),))
    with closing(History(folder / "history.sqlite")) as history:
        supervisor = Supervisor(controls, history, time.time, UTC)
        async with open_console(supervisor, settings, folder) as port:
            reporting = asyncio.create_task(_keep_reporting(supervisor, list(controls.values())))
            try:
                return await asyncio.to_thread(_visit, port, visits)
            finally:
                reporting.cancel()


def results(signals=1000, days=30, visits=3):
    quiet_logs()
    corridors = city(doubled(example_corridor()), signals)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "history.sqlite"
        _fill(path, corridors, days, int(time.time()))
        size_mb = path.stat().st_size / 1e6
        ready_s, times_s = asyncio.run(_measure(Path(name), corridors, visits))
    rows = [("Opening, login and the chart library", f"{ready_s:.2f}", "", "")]
    rows += [
        (
            name,
            *(
                f"{first_s:.2f} / {statistics.mean(later_s):.2f}"
                for first_s, *later_s in zip(*each, strict=True)
            ),
        )
        for name, each in times_s.items()
    ]
    head = "Page", "Time, s", "Coordinator's work, s", "Browser's work, s"
    return (
        f"{table(head, rows)}\n\nEach cell has the first visit, and then the mean of the later ones. {signals:,} "
        f"signals in {len(corridors)} corridors, with {days} days of history in {size_mb:,.0f} MB. The machine's load "
        f"average was {os.getloadavg()[0]:.1f}, on {os.cpu_count()} cores."
    )


if __name__ == "__main__":
    print(results())
