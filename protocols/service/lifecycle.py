"""A daemon from its start to its stop."""

import asyncio
import json
import os
import resource
import signal
import time
from collections.abc import Callable, Coroutine, Iterable
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any, Self

import structlog
from msgspec import Meta

from corridor.plan import Record
from protocols.service import metrics
from protocols.service.endpoint import Endpoint, Page
from protocols.service.logs import LogLevel
from protocols.service.metrics import Metric
from protocols.service.notify import Notifier
from protocols.service.secrets import blank_secrets

HEALTH_FORMAT = 1
STALLED_S = 15.0  # with no progress for this long the daemon is unhealthy; the units restart it at 30 s
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)

log = structlog.get_logger()


class ServiceSettings(Record, frozen=True, kw_only=True):
    """The `[service]` table of a daemon's settings."""

    log_level: LogLevel = "info"
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None  # of /health and /metrics; 0: any free one


def state_path(setting: str | None, folder: Path) -> Path:
    """The setting, taken from `folder`; else systemd's state directory; else `state` in `folder`."""
    return folder / (setting or os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or "state")


def state_directory(setting: str | None, folder: Path) -> Path:
    path = state_path(setting, folder)
    path.mkdir(parents=True, exist_ok=True)
    return path


class Service:
    """Inside `async with`, health and metrics are served, and SIGTERM and SIGINT only end `run`.

    So what follows `run` in the block, such as handing back a controller, is not cut short by a signal.
    `problems` says in words what is wrong now; the daemon is healthy while it says nothing.
    """

    def __init__(
        self,
        name: str,
        settings: ServiceSettings,
        problems: Callable[[], Iterable[str]] = tuple,
        metrics: Callable[[], Iterable[Metric]] = tuple,
    ) -> None:
        self.port: int | None = None
        self._name = name
        self._settings = settings
        self._problems = problems
        self._metrics = metrics
        self._notifier = Notifier()
        self._stop = asyncio.Event()
        self._server: asyncio.Server | None = None
        self._started_s = time.time()
        self._progress_s: float | None = None

    async def __aenter__(self) -> Self:
        if self._settings.port is not None:
            endpoint = Endpoint({"/health": self._health_page, "/metrics": self._metrics_page})
            self._server = await endpoint.listen(self._settings.host, self._settings.port)
            self.port = self._server.sockets[0].getsockname()[1]
        for number in _STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        return self

    async def __aexit__(self, *_: object) -> None:
        for number in _STOP_SIGNALS:
            asyncio.get_running_loop().remove_signal_handler(number)
        if self._server is not None:
            self._server.close()
        log.info("stopped", service=self._name)

    def progress(self) -> None:
        """Call after each pass of the control loop, and nowhere else. The first call reports readiness."""
        if self._progress_s is None:
            self._notifier.send("READY=1")
            log.info("ready", service=self._name, health_port=self.port)
        self._progress_s = time.monotonic()
        self._notifier.feed(self._progress_s)

    def stop(self) -> None:
        self._stop.set()

    async def run(self, *jobs: Coroutine[Any, Any, object]) -> None:
        """Run the jobs until a stop is asked for or one of them ends. One that fails raises here."""
        tasks = [asyncio.create_task(job) for job in (*jobs, self._stop.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._notifier.send("STOPPING=1")
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        for task in done:
            task.result()

    def _all_problems(self) -> list[str]:
        if self._progress_s is None:
            return ["starting"]
        idle_s = time.monotonic() - self._progress_s
        stalled = [f"the control loop has made no progress for {idle_s:.0f} s"] if idle_s > STALLED_S else []
        return [*stalled, *map(blank_secrets, self._problems())]

    def _health_page(self) -> Page:
        problems = self._all_problems()
        body = {"format": HEALTH_FORMAT, "service": self._name, "healthy": not problems, "problems": problems}
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return Page(status, json.dumps(body) + "\n", "application/json")

    def _metrics_page(self) -> Page:
        peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        common = (
            Metric("tscs_healthy", not self._all_problems(), help="1 while /health lists no problem"),
            Metric("process_start_time_seconds", self._started_s, help="When the daemon started"),
            Metric("process_cpu_seconds_total", time.process_time(), help="Processor time used"),
            Metric("process_peak_resident_memory_bytes", peak_bytes, help="The most memory held"),
        )
        return Page(HTTPStatus.OK, metrics.render((*common, *self._metrics())), metrics.CONTENT_TYPE)
