"""The coordinator on the wall clock, with its broker, solvers, history and console."""

import asyncio
import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack

import structlog

from coordinator.console.server import open_console
from coordinator.operations.alarms import Condition, disk_conditions
from coordinator.operations.history import History
from coordinator.operations.notices import Notices
from coordinator.operations.supervision import Supervisor
from coordinator.operations.watching import Watching
from coordinator.settings import Centre, SolverSettings
from coordinator.solvers import Solver
from coordinator.solvers.pool import ProcessPool
from coordinator.stages.control import CorridorControl
from coordinator.stages.job import warm_up
from coordinator.stages.runner import Runner
from protocols.mosquitto import coordinator_user
from protocols.mqtt import MqttLink
from protocols.service import Metric, Service, configure_logging, state_directory
from protocols.transport import Publication

HISTORY_FILE = "history.sqlite"
_TICKS_PER_S = 4
_BROKER_HOLD_S = 20.0
_ARROWS = "arrows are omitted only by an edge with holds = true; elsewhere every called arrow is served"

log = structlog.get_logger()


def _solver(settings: SolverSettings) -> Solver:
    if settings.scheduler is None:
        return ProcessPool(settings.workers, warm_up)
    from coordinator.solvers.cluster import DaskCluster

    return DaskCluster(settings.scheduler, warm_up)


def _conditions(mqtt: MqttLink, runner: Runner, names: Iterable[str]) -> Iterator[Condition]:
    yield from (Condition("", None, "broker", text, _BROKER_HOLD_S) for text in mqtt.problems())
    for name in names:
        if text := "; ".join(runner.problems_of(name)):
            yield Condition(name, None, "coordination", text)


async def serve(centre: Centre) -> None:
    """Until SIGTERM or SIGINT. The plans that it has sent then run out by themselves."""
    settings, folder = centre.settings, centre.folder
    configure_logging(settings.service.log_level)
    controls = {name: CorridorControl(*each, settings.id) for name, each in centre.corridors.items()}
    for name, (_, tuning) in centre.corridors.items():
        if tuning.omit_arrows:
            log.warning("setting_not_honoured", corridor=name, setting="omit_arrows", cause=_ARROWS)
    topics = [topic for control in controls.values() for topic in control.subscriptions()]

    def deliver(publication: Publication) -> None:
        (watching if publication.topic.endswith("/live") else runner).on_message(publication)

    user = coordinator_user(settings.id)
    mqtt = MqttLink(settings.mqtt, user, [*topics, *Watching.subscriptions(controls)], deliver, folder)
    watching = Watching(mqtt.publish, time.time)
    corridors = {name: control.corridor for name, control in controls.items()}
    notices = Notices(settings.notify, folder, settings.id, corridors, time.time, centre.zone)
    solver, state = _solver(settings.solver), state_directory(settings.state_directory, folder)
    async with AsyncExitStack() as stack:
        history = History(state / HISTORY_FILE)
        stack.callback(history.close)
        supervisor = Supervisor(
            controls,
            history,
            time.time,
            centre.zone,
            settings.default_directive,
            settings.retention_days,
            settings.detail_days,
        )
        stack.push_async_callback(supervisor.flush, controls)
        runner = Runner(settings.id, controls, solver, mqtt.publish, supervisor.on_decision)
        supervisor.watching, supervisor.on_alarm = watching, notices.on_alarm
        supervisor.connected = lambda: mqtt.connected
        supervisor.own_conditions = lambda: itertools.chain(
            _conditions(mqtt, runner, controls), disk_conditions(state), notices.conditions()
        )
        for alarm in history.open_alarms:
            if alarm.acknowledged_s is None:  # Its notice may have been waiting when the last run ended.
                notices.on_alarm(alarm)
        service = Service(
            "coordinator",
            settings.service,
            lambda: (*mqtt.problems(), *supervisor.problems(), *runner.problems()),
            lambda: (
                *runner.metrics(),
                *mqtt.metrics(),
                Metric(
                    "tscs_coordinator_open_alarms", len(supervisor.alarms.open), help="Alarms not cleared"
                ),
            ),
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
            for count in itertools.count():
                if count % _TICKS_PER_S == 0:
                    supervisor.tick()
                runner.tick()
                service.progress()
                await asyncio.sleep(1 / _TICKS_PER_S)

        async def listen() -> None:
            await warm.wait()
            await mqtt.run()

        await service.run(control(), listen(), supervisor.keep_writing(), notices.keep_sending())
