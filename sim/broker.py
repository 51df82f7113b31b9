"""MQTT brokers on loopback: amqtt inside this process, or Mosquitto as a child of it."""

import asyncio
import contextlib
import getpass
import logging
import shutil
import socket
import tempfile
import time
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

from corridor.errors import InputError
from protocols.mqtt import MqttSettings

__all__ = ["EmbeddedBroker", "Mosquitto", "find_mosquitto", "free_port"]

HOST = "127.0.0.1"
_START_TIMEOUT_S = 20.0


def free_port(kind: socket.SocketKind = socket.SOCK_STREAM) -> int:
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


class _LoopbackBroker(ABC):
    """Use with `async with`. After `stop`, `start` brings it back on the same port, knowing no client."""

    def __init__(self, port: int | None = None) -> None:
        self.port = port or free_port()

    @property
    def settings(self) -> MqttSettings:
        return MqttSettings(host=HOST, port=self.port, max_retry_s=0.2)

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None: ...

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()


class EmbeddedBroker(_LoopbackBroker):
    """For the bench alone: it has no passwords and no access control."""

    _broker: Any = None

    async def start(self) -> None:
        from amqtt.broker import Broker

        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        config = {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{self.port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            broker = Broker(config)
            await broker.start()
        self._broker = broker

    async def stop(self) -> None:
        broker, self._broker = self._broker, None
        if broker is not None:
            await broker.shutdown()


def find_mosquitto() -> str:
    path = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
    if path is None:
        raise InputError("the program mosquitto was not found; on Debian: apt-get install mosquitto")
    return path


class Mosquitto(_LoopbackBroker):
    """`options` are the lines of mosquitto.conf that follow the listener's own."""

    def __init__(self, port: int | None = None, options: str = "allow_anonymous true") -> None:
        super().__init__(port)
        self.process: asyncio.subprocess.Process | None = None
        self._options = options

    async def start(self) -> None:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
            config = Path(folder) / "mosquitto.conf"
            config.write_text(
                f"user {getpass.getuser()}\nlog_type error\nset_tcp_nodelay true\n"
                f"listener {self.port} {HOST}\n{self._options}\n"
            )
            self.process = await asyncio.create_subprocess_exec(
                find_mosquitto(), "-c", config, stdout=output, stderr=output
            )
            listening = False
            try:
                listening = await self._comes_up(self.process)
            finally:
                if not listening:
                    await self.stop()
            if not listening:
                output.seek(0)
                raise InputError(f"mosquitto did not start: {output.read(2000).decode(errors='replace')}")

    async def _comes_up(self, process: asyncio.subprocess.Process) -> bool:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while process.returncode is None and time.monotonic() < deadline_s:
            await asyncio.sleep(0.02)
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return True
        return False

    async def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
