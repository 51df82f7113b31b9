"""The edge agent on the wall clock, with its sockets and files."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from msgspec import structs

from corridor.errors import InputError
from edge_agent.agent import EdgeAgent
from edge_agent.broadcast.promises import longest_promise_s
from edge_agent.broadcast.shell import STEP_S, Transmitter, wall_pace
from edge_agent.controller.commands import Commands
from edge_agent.controller.events import events_between
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.observations import ControllerSample
from edge_agent.radio.receiver import Receiver
from edge_agent.replay.recording import RecordingEstimator
from edge_agent.settings import Site
from edge_agent.store import FileStore
from protocols import j2735
from protocols.eventlog import Event, EventLog
from protocols.messages import Mode
from protocols.mosquitto import edge_user
from protocols.mqtt import MqttLink
from protocols.service import Metric, Service, configure_logging, counter_metrics, state_directory
from protocols.transport import ControllerLink, LinkError

_MAP_INTERVAL_S = 60.0  # The file's MAP is given again, so that every part of a recording has it.
_LOG_INTERVAL_S = 5.0
_GOODBYE_S = 2.0
_CLEAN_UP_S = 12.0


class _EventWriter:
    def __init__(self, agent: EdgeAgent, folder: Path) -> None:
        self._agent, self._log = agent, EventLog(folder, agent.view.signal.id)
        self._before: ControllerSample | None = None
        self._events: list[Event] = []
        self._written_s = 0.0

    def on_sample(self, sample: ControllerSample) -> None:
        view = self._agent.view
        if self._before and 0 < sample.time_s - self._before.time_s < _LOG_INTERVAL_S:
            red_s = {number: phase.red_s for number, phase in view.database.phases.items()}
            found = events_between(self._before, sample, red_s)
            # Agencies' tools expect the controller's local time.
            self._events += (each._replace(time_s=each.time_s + view.timebase.skew_s) for each in found)
        self._before = sample
        if abs(sample.time_s - self._written_s) > _LOG_INTERVAL_S:
            self._written_s = sample.time_s
            self.flush()

    def flush(self) -> None:
        events, self._events = self._events, []
        try:
            self._log.write(events)
        except OSError:
            self._agent.counters["event_log_errors"] += 1


class _Daemon:
    def __init__(self, site: Site, link: ControllerLink, stack: contextlib.AsyncExitStack) -> None:
        self._site, settings, corridor = site, site.settings, site.corridor
        state, estimator = state_directory(settings.state_directory, site.folder), None
        if settings.recording:
            recording = structs.replace(
                settings.recording, directory=str(state / settings.recording.directory)
            )
            estimator = RecordingEstimator(corridor, settings.signal, settings.control.sensing, recording)
            stack.callback(estimator.close)
        self.agent = agent = EdgeAgent(
            corridor,
            settings.signal,
            link,
            settings.control,
            time.time,
            FileStore(state),
            estimator,
            wall_pace(),
        )
        if settings.event_log:
            writer = _EventWriter(agent, state / "events")
            agent.on_sample = writer.on_sample
            stack.callback(writer.flush)
        name, roadside = edge_user(corridor.id, settings.signal), settings.roadside
        self.mqtt = MqttLink(settings.mqtt, name, agent.subscriptions(), agent.on_message, site.folder)
        self.receiver = Receiver(roadside.host, roadside.port, roadside.senders, agent.on_datagram)
        if roadside.senders:
            agent.expect_roadside_unit()
        self.service = Service("edge", settings.service, self._problems, self._metrics)

    async def control(self) -> None:
        interval_s, mapped_s = self._site.settings.controller.poll_interval_s, -_MAP_INTERVAL_S
        if self._site.settings.control.spat:
            interval_s = min(interval_s, STEP_S)
        while True:
            began_s = time.monotonic()
            if self._site.map_datagram and began_s - mapped_s >= _MAP_INTERVAL_S:
                mapped_s = began_s
                self.agent.estimator.on_datagram(self._site.map_datagram, time.time())
                if self.agent.broadcaster:
                    self.agent.broadcaster.on_datagram(self._site.map_datagram)
            self.mqtt.publish(*await self.agent.tick())
            self.service.progress()
            await asyncio.sleep(began_s + interval_s - time.monotonic())

    def _problems(self) -> Iterator[str]:
        yield from self.mqtt.problems()
        if self.agent.mode == "fallback":
            yield self.agent.reason
        yield from (alarm.text for alarm in self.agent.alarms)
        for channel, fault in self.agent.estimator.health().detector_faults.items():
            yield f"detector {channel} is {fault}"

    def _metrics(self) -> Iterator[Metric]:
        agent, health = self.agent, self.agent.estimator.health()
        yield from (Metric("tscs_edge_mode", agent.mode == mode, {"mode": mode}) for mode in get_args(Mode))
        yield from counter_metrics(
            "tscs_edge", agent.counters + agent.estimator.counters + self.receiver.counters
        )
        yield from (Metric("tscs_edge_alarm", 1, {"kind": alarm.kind}) for alarm in agent.alarms)
        yield Metric("tscs_edge_detector_faults", len(health.detector_faults))
        if health.penetration is not None:
            yield Metric("tscs_edge_penetration_ratio", health.penetration)
        if health.clock_offset_s is not None:
            yield Metric("tscs_edge_bsm_clock_offset_seconds", health.clock_offset_s)
        yield from self.mqtt.metrics()


async def clean_up(site: Site) -> None:
    """Take back what the ledger says that a dead agent left standing. With no ledger, the next start does that."""
    settings = site.settings
    configure_logging(settings.service.log_level)
    ledger = Ledger(
        FileStore(state_directory(settings.state_directory, site.folder)), settings.signal, time.time()
    )
    if not (ledger.entries.commanding or ledger.entries.transaction_open):
        return
    if settings.control.spat:  # Our calls keep the greens that were promised.
        await asyncio.sleep(longest_promise_s(settings.control.spat.notice_s))
    try:
        async with asyncio.timeout(_CLEAN_UP_S), settings.controller.link(site.folder) as link:
            view = ControllerView(
                link, site.corridor.signal(settings.signal), settings.control, ledger, time.time
            )
            commands = Commands(view, ledger)
            while ledger.entries.commanding or ledger.entries.transaction_open:
                with contextlib.suppress(LinkError):
                    if await view.poll():
                        await commands.release()
                await asyncio.sleep(settings.controller.poll_interval_s)
    except (LinkError, TimeoutError) as error:
        cause = str(error) or "it does not answer"
        raise InputError(
            f"[controller]: {cause}; our commands stand until its backup timer ends them"
        ) from error


async def serve(site: Site) -> None:
    """Until SIGTERM or SIGINT. However it ends, it first tries to hand control back."""
    configure_logging(site.settings.service.log_level)
    j2735.warm_up()
    async with contextlib.AsyncExitStack() as stack:
        try:
            link = await stack.enter_async_context(site.settings.controller.link(site.folder))
        except LinkError as error:
            raise InputError(f"[controller]: {error}") from error
        daemon = _Daemon(site, link, stack)
        await stack.enter_async_context(daemon.receiver)
        await stack.enter_async_context(daemon.service)
        jobs, broadcaster = [daemon.control, daemon.receiver.run], daemon.agent.broadcaster
        transmitter = None
        if broadcaster:
            transmitter = await Transmitter.open(site, broadcaster, stack)
            jobs.append(transmitter.run)
        broker = asyncio.create_task(daemon.mqtt.run())  # It outlives the rest, to carry the last status.
        try:
            await daemon.service.run(*(job() for job in jobs), asyncio.wait([broker]))
        finally:
            if transmitter:
                await transmitter.keep_promises()
            daemon.mqtt.publish(*await daemon.agent.release())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GOODBYE_S):
                    await daemon.mqtt.flush()
            broker.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await broker
