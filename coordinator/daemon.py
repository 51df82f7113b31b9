"""The coordinator on the wall clock, with its broker, solvers, history and console."""

import asyncio
import time
from contextlib import AsyncExitStack

from coordinator.console.server import open_console
from coordinator.operations.history import History
from coordinator.operations.supervision import Supervisor
from coordinator.settings import Centre, SolverSettings
from coordinator.solvers import Solver
from coordinator.solvers.pool import ProcessPool
from coordinator.stages.control import CorridorControl
from coordinator.stages.job import warm_up
from coordinator.stages.runner import Runner
from protocols.mosquitto import coordinator_user
from protocols.mqtt import MqttLink
from protocols.service import Service, configure_logging, state_directory

HISTORY_FILE = "history.sqlite"
_TICK_S = 0.25


def _solver(settings: SolverSettings) -> Solver:
    if settings.scheduler is None:
        return ProcessPool(settings.workers, warm_up)
    from coordinator.solvers.cluster import DaskCluster

    return DaskCluster(settings.scheduler, warm_up)


async def serve(centre: Centre) -> None:
    """Until SIGTERM or SIGINT. The plans that it has sent then run out by themselves."""
    settings, folder = centre.settings, centre.folder
    configure_logging(settings.service.log_level)
    controls = {name: CorridorControl(*each, settings.id) for name, each in centre.corridors.items()}
    topics = [topic for control in controls.values() for topic in control.subscriptions()]
    mqtt = MqttLink(
        settings.mqtt, coordinator_user(settings.id), topics, lambda m: runner.on_message(m), folder
    )
    solver = _solver(settings.solver)
    async with AsyncExitStack() as stack:
        history = History(state_directory(settings.state_directory, folder) / HISTORY_FILE)
        stack.callback(history.close)
        supervisor = Supervisor(
            controls, history, time.time, centre.zone, settings.default_directive, settings.retention_days
        )
        stack.push_async_callback(supervisor.flush)
        runner: Runner = Runner(settings.id, controls, solver, mqtt.publish, supervisor.on_decision)
        supervisor.alarms_of = lambda name: [
            *mqtt.problems(),
            *supervisor.problems(),
            *runner.problems_of(name),
        ]
        service = Service(
            "coordinator",
            settings.service,
            lambda: (*mqtt.problems(), *supervisor.problems(), *runner.problems()),
            lambda: (*runner.metrics(), *mqtt.metrics()),
        )
        await stack.enter_async_context(service)
        if settings.console:
            await stack.enter_async_context(open_console(supervisor, settings.console, folder))
        stack.push_async_callback(solver.close)
        stack.push_async_callback(runner.close)
        warm = asyncio.Event()

        async def control() -> None:
            await solver.start()
            warm.set()
            while True:
                supervisor.tick()
                runner.tick()
                service.progress()
                await asyncio.sleep(_TICK_S)

        async def listen() -> None:
            await warm.wait()
            await mqtt.run()

        await service.run(control(), listen(), supervisor.keep_writing())
