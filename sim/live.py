"""A bench run, paced for watching, with the operator console on it."""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from datetime import UTC
from pathlib import Path

from coordinator.console.server import open_console
from coordinator.console.settings import ConsoleSettings, Role, User
from coordinator.operations.history import History
from coordinator.operations.supervision import Supervisor
from coordinator.operations.watching import Watching
from coordinator.stages.job import warm_up
from protocols.mosquitto import new_password
from protocols.service import Service, ServiceSettings
from sim.bench.loop import Bench, quiet_logs
from sim.bench.spec import RunSpec

HEAD_START_S = 360  # run at full speed, so that the first page has something to show
_CLIENT = "console"
_ROLES: tuple[Role, ...] = ("operator", "viewer")


@asynccontextmanager
async def _console(supervisor: Supervisor, port: int, folder: Path) -> AsyncIterator[None]:
    passwords = {role: new_password()[:12] for role in _ROLES}
    for role, password in passwords.items():
        (folder / role).write_text(password)
    users = tuple(User(name=role, role=role, password_file=role) for role in _ROLES)
    async with open_console(supervisor, ConsoleSettings(port=port, users=users), folder) as bound:
        print(f"Console: http://127.0.0.1:{bound}/")
        for role, password in passwords.items():
            print(f"Log in as {role} with the password {password}")
        print("Press Ctrl-C to stop.", flush=True)
        yield


async def supervise(bench: Bench, history: History) -> Supervisor:
    """The operator's side of the coordinator, on the bench's clock and broker."""
    system, name = bench.system, bench.scenario.corridor.id
    assert system is not None and system.control is not None
    supervisor = Supervisor({name: system.control}, history, lambda: system.now_s, UTC)
    watching = Watching(lambda each: system.bus.publish(_CLIENT, [each], system.now_s), supervisor.clock)
    supervisor.watching = watching
    await system.bus.connect(_CLIENT, watching.subscriptions([name]), watching.on_message)
    return supervisor


async def step(bench: Bench, supervisor: Supervisor) -> None:
    assert bench.system is not None
    await bench.step()
    while bench.system.decisions:
        supervisor.on_decision(bench.system.decisions.pop(0))
    supervisor.tick()


async def _drive(bench: Bench, supervisor: Supervisor, until_s: float, speed: float) -> None:
    while bench.traffic.time_s < until_s:
        began_s = time.monotonic()
        await step(bench, supervisor)
        await supervisor.flush()
        await asyncio.sleep(began_s + 1 / speed - time.monotonic())


def serve_live(spec: RunSpec, port: int, speed: float) -> None:
    """Until the scenario ends, or SIGINT or SIGTERM."""

    async def watch(folder: Path, history: History) -> None:
        async with Bench(spec) as bench, Service("demo", ServiceSettings()) as service:
            scenario, supervisor = bench.scenario, await supervise(bench, history)
            await _drive(bench, supervisor, scenario.start_s + HEAD_START_S, speed=float("inf"))
            async with _console(supervisor, port, folder):
                await service.run(_drive(bench, supervisor, scenario.end_s, speed))

    print("Starting the simulation.", flush=True)
    quiet_logs()
    warm_up()
    with tempfile.TemporaryDirectory() as name, closing(History(Path(name) / "history.sqlite")) as history:
        asyncio.run(watch(Path(name), history))
