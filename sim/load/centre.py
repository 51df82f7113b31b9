"""The broker and the coordinator of a load trial, secured as `tscs install` secures them."""

import asyncio
import contextlib
import re
import ssl
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

import aiohttp
from msgspec import structs

from coordinator.optimizer.tuning import Tuning
from coordinator.settings import CoordinatorSettings, CorridorEntry, SolverSettings
from corridor.errors import InputError
from corridor.files import save_corridor
from corridor.model import Corridor
from corridor.text import write_atomic
from corridor.tomlfile import dump_toml
from protocols import mosquitto
from protocols.certificate import new_certificate
from protocols.messages import Scheme
from protocols.mqtt import MqttLink, MqttSettings
from protocols.service import ServiceSettings
from protocols.transport import Publication
from sim.broker import HOST, Mosquitto, free_port
from sim.load.edges import Link
from sim.load.link import LeanLink

COORDINATOR = "main"
HANDSHAKES_AT_ONCE = 64
_START_TIMEOUT_S = 300
_PRIVATE = 0o600


async def metric_sums(port: int) -> dict[str, float]:
    """Each metric, summed over its labels; none if the coordinator does not answer."""
    sums: dict[str, float] = {}
    with contextlib.suppress(aiohttp.ClientError):
        async with aiohttp.ClientSession() as session, session.get(f"http://{HOST}:{port}/metrics") as page:
            for name, value in re.findall(r"(?m)^(\w+)(?:\{.*\})? (\S+)$", await page.text()):
                sums[name] = sums.get(name, 0.0) + float(value)
    return sums


class Centre:
    """Writes the broker's files into `folder`: a certificate, a password for each client and the access list."""

    def __init__(self, corridors: Sequence[Corridor], folder: Path) -> None:
        self.broker = Mosquitto(options=mosquitto.listener_options(folder))
        self.metrics_port = free_port()
        self._corridors, self._folder = corridors, folder
        edges = (mosquitto.edge_user(each.id, signal.id) for each in corridors for signal in each.signals)
        users = (mosquitto.coordinator_user(COORDINATOR), *edges)
        self._passwords = {user: mosquitto.new_password() for user in users}
        certificate = new_certificate(HOST)
        for name, content in (
            (mosquitto.CERTIFICATE_FILE, certificate.certificate_pem),
            (mosquitto.KEY_FILE, certificate.key_pem),
            (mosquitto.ACL_FILE, "\n".join(mosquitto.access_list(each, COORDINATOR) for each in corridors)),
            (
                mosquitto.PASSWORD_FILE,
                "".join(f"{mosquitto.password_line(*each)}\n" for each in self._passwords.items()),
            ),
        ):
            write_atomic(folder / name, content, _PRIVATE)
        self._turns = asyncio.Semaphore(HANDSHAKES_AT_ONCE)
        self._tls = ssl.create_default_context(cadata=certificate.certificate_pem.decode())

    def _settings(self, user: str) -> MqttSettings:
        return MqttSettings(
            host=HOST, port=self.broker.port, ca_file=mosquitto.CERTIFICATE_FILE, username=user
        )

    def _settings_with_password(self, user: str) -> MqttSettings:
        write_atomic(self._folder / user, self._passwords[user], _PRIVATE)
        return structs.replace(self._settings(user), password_file=user)

    def connect(
        self, corridor: str, signal_id: int, topics: Sequence[str], deliver: Callable[[Publication], None]
    ) -> Link:
        """The first corridor's stand-ins use the edge agent's own client."""
        user = mosquitto.edge_user(corridor, signal_id)
        if corridor == self._corridors[0].id:
            return MqttLink(self._settings_with_password(user), user, topics, deliver, self._folder)
        return LeanLink(self._settings(user), self._tls, self._turns, self._passwords[user], topics, deliver)

    def _write_settings(self, solver: SolverSettings, scheme: Scheme) -> Path:
        for corridor in self._corridors:
            save_corridor(corridor, self._folder / f"{corridor.id}.toml")
        entries = (
            CorridorEntry(file=f"{each.id}.toml", tuning=Tuning(scheme=scheme)) for each in self._corridors
        )
        settings = CoordinatorSettings(
            id=COORDINATOR,
            corridors=tuple(entries),
            state_directory="state",
            solver=solver,
            mqtt=self._settings_with_password(mosquitto.coordinator_user(COORDINATOR)),
            service=ServiceSettings(port=self.metrics_port),
        )
        write_atomic(path := self._folder / "coordinator.toml", dump_toml(settings))
        return path

    @contextlib.asynccontextmanager
    async def coordinator(
        self, solver: SolverSettings, scheme: Scheme, log_file: Path
    ) -> AsyncIterator[asyncio.subprocess.Process]:
        """The real daemon, once it is warm and connected."""
        command = (
            sys.executable,
            "-m",
            "tscs",
            "coordinator",
            "--config",
            self._write_settings(solver, scheme),
        )
        with log_file.open("wb") as log:
            process = await asyncio.create_subprocess_exec(*command, stderr=log)
        try:
            deadline_s = time.monotonic() + _START_TIMEOUT_S
            while not (await metric_sums(self.metrics_port)).get("tscs_mqtt_connected"):
                if process.returncode is not None or time.monotonic() > deadline_s:
                    raise InputError(f"the coordinator did not start; see {log_file}")
                await asyncio.sleep(0.5)
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()
