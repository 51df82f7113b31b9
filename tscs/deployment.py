"""The tree of units, settings and secrets that `tscs install` writes."""

import contextlib
import ipaddress
import os
import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from string import Template

import msgspec

from corridor.errors import InputError
from corridor.files import load_corridor
from corridor.model import Corridor, Identifier
from corridor.text import read_text, write_atomic
from corridor.tomlfile import MAX_BYTES, dump_toml
from protocols import mosquitto
from protocols.certificate import is_for_host, new_certificate
from protocols.mqtt import MqttSettings
from protocols.service import read_secret

_PACKAGED = Path(__file__).with_name("_systemd")
SAMPLES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "systemd"
_PRIVATE = 0o600
_PASSWORD = "secrets/mqtt-password"
_HIDDEN = ("/home/", "/root/", "/tmp/")  # from a confined service
# Each instance has ports of its own, so that a whole corridor can run on one bench computer.
_SNMP_PORT, _BSM_PORT, _EDGE_HEALTH_PORT, _CONSOLE_PORT, _COORDINATOR_HEALTH_PORT = (
    1161,
    4040,
    9501,
    8080,
    9400,
)


def _bind_address(broker: str, bind: str | None) -> str:
    """Empty for every address. The name by which edges reach the broker need not resolve to it on the server."""
    try:
        if bind is not None:
            return str(ipaddress.ip_address(bind))
    except ValueError:
        raise InputError(f"--bind: {bind!r} is not an IP address") from None
    with contextlib.suppress(ValueError):
        return broker if ipaddress.ip_address(broker).is_loopback else ""
    return broker if broker.lower() == "localhost" else ""


def _table(path: Path, name: str) -> dict[str, object]:
    """One table of a settings file that may have been edited; empty if it cannot be read."""
    try:
        found = tomllib.loads(read_text(path, MAX_BYTES)).get(name)
    except tomllib.TOMLDecodeError:
        return {}
    return found if isinstance(found, dict) else {}


def _rewrite(path: Path, content: str | bytes, mode: int) -> None:
    """A file that exists keeps its owner and mode, or a daemon that was given it could no longer read it."""
    before = path.stat() if path.exists() else None
    write_atomic(path, content, mode)
    if before:
        with contextlib.suppress(PermissionError):
            os.chown(path, before.st_uid, before.st_gid)
        path.chmod(before.st_mode & 0o777)


class Deployment:
    def __init__(
        self, prefix: Path, broker: str, broker_port: int, coordinator: str, bind: str | None = None
    ) -> None:
        for option, value, kind in (
            ("--coordinator", coordinator, Identifier),
            ("--broker", {"host": broker}, MqttSettings),
        ):
            try:
                msgspec.convert(value, kind)
            except msgspec.ValidationError as error:
                raise InputError(f"{option}: {error}") from error
        self.written = self.kept = 0
        self.console_port: int | None = None  # as the coordinator's settings have it
        self.listener = f"listener {broker_port} {_bind_address(broker, bind)}".strip()
        self._stale: Path | None = None
        self._other_broker: list[Path] = []
        self._etc, self._coordinator = prefix / "etc", coordinator
        self._broker_folder = self._etc / "mosquitto" / "tscs"
        self._broker_options = self._etc / "mosquitto" / "conf.d" / "tscs.conf"
        self._values = {"broker": broker, "broker_port": str(broker_port), "coordinator": coordinator}

    def _put(self, path: Path, content: str | bytes, mode: int = 0o644, *, keep: bool = False) -> None:
        if keep and path.exists():
            self.kept += 1
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        _rewrite(path, content, mode)
        self.written += 1

    def _settings(self, path: Path, user: str, **values: object) -> None:
        text = Template((SAMPLES / path.name).read_text()).substitute(self._values, user=user, **values)
        self._put(path, text, keep=True)
        mqtt, wanted = _table(path, "mqtt"), self._values
        if mqtt and (mqtt.get("host"), str(mqtt.get("port"))) != (wanted["broker"], wanted["broker_port"]):
            self._other_broker.append(path)
        self._put(path.parent / _PASSWORD, mosquitto.new_password() + "\n", _PRIVATE, keep=True)
        certificate = (self._broker_folder / mosquitto.CERTIFICATE_FILE).read_bytes()
        self._put(path.parent / "secrets" / "broker.crt", certificate)

    def add(self, corridor: Corridor) -> None:
        """Corridors that were installed under the prefix before stay in the broker's files."""
        centre = self._etc / "tscs" / f"coordinator-{self._coordinator}"
        for other in centre.parent.glob(f"coordinator-*/corridors/{corridor.id}.toml"):
            if other.parents[1] != centre:
                raise InputError(
                    f"{other}: another coordinator serves a corridor with this id; remove it first"
                )
        for unit in SAMPLES.glob("*.service"):
            text = unit.read_text().replace(
                "/opt/tscs/bin", str(Path(sys.executable).parent).replace("%", "%%")
            )
            self._put(self._etc / "systemd" / "system" / unit.name, text)
        if not (self._broker_folder / mosquitto.CERTIFICATE_FILE).exists():
            certificate = new_certificate(self._values["broker"])
            self._put(self._broker_folder / mosquitto.KEY_FILE, certificate.key_pem, _PRIVATE)
            self._put(self._broker_folder / mosquitto.CERTIFICATE_FILE, certificate.certificate_pem)
        self._add_to_coordinator(centre, corridor)
        for place, signal in enumerate(corridor.signals):
            if signal.control == "agency":
                continue
            folder = self._edge_folder(corridor, signal.id)
            self._settings(
                folder / "edge.toml",
                mosquitto.edge_user(corridor.id, signal.id),
                signal=signal.id,
                snmp_port=_SNMP_PORT + place,
                bsm_port=_BSM_PORT + place,
                health_port=_EDGE_HEALTH_PORT + place,
            )
            self._put(folder / "corridor.toml", dump_toml(corridor), keep=True)
            self._put(folder / "secrets" / "snmp-community", "public\n", _PRIVATE, keep=True)
            self._put(folder / "emulator.env", f"SIGNAL={signal.id}\nPORT={_SNMP_PORT + place}\n", keep=True)
        self._write_broker()

    def _edge_folder(self, corridor: Corridor, signal_id: int) -> Path:
        return self._etc / "tscs" / mosquitto.edge_user(corridor.id, signal_id)

    def _add_to_coordinator(self, centre: Path, corridor: Corridor) -> None:
        settings, name = centre / "coordinator.toml", f"corridors/{corridor.id}.toml"
        others = len(list(centre.parent.glob("coordinator-*")))
        self._settings(
            settings,
            mosquitto.coordinator_user(self._coordinator),
            console_port=_CONSOLE_PORT + others,
            health_port=_COORDINATOR_HEALTH_PORT + others,
        )
        for role in ("operator", "viewer"):
            self._put(
                centre / "secrets" / f"{role}-password", mosquitto.new_password() + "\n", _PRIVATE, keep=True
            )
        if name not in (text := read_text(settings, MAX_BYTES)):
            # A corridor's tuning follows its entry, and a new site begins with the scheme that keeps a cycle.
            entry = f'[[corridors]]\nfile = "{name}"\n\n[corridors.tuning]\nscheme = "in-step"\n'
            _rewrite(settings, f"{text}\n{entry}", 0o644)
        port = _table(settings, "console").get("port")
        self.console_port = port if isinstance(port, int) else None
        self._put(centre / name, dump_toml(corridor), keep=True)
        if load_corridor(centre / name) != corridor:
            self._stale = centre / name

    def _write_broker(self) -> None:
        rules = []
        folders: dict[str, Path] = {}
        for file in sorted((self._etc / "tscs").glob("coordinator-*/corridors/*.toml")):
            corridor, centre = load_corridor(file), file.parents[1]
            rules.append(mosquitto.access_list(corridor, centre.name.removeprefix("coordinator-")))
            edges = (self._edge_folder(corridor, signal.id) for signal in corridor.signals)
            folders |= {folder.name: folder for folder in (centre, *edges) if (folder / _PASSWORD).exists()}
        lines = (
            mosquitto.password_line(user, read_secret(_PASSWORD, each)) for user, each in folders.items()
        )
        self._put(self._broker_folder / mosquitto.PASSWORD_FILE, "\n".join(lines) + "\n", _PRIVATE)
        self._put(self._broker_folder / mosquitto.ACL_FILE, "\n".join(rules), _PRIVATE)
        options = f"{self.listener}\n{mosquitto.listener_options(self._broker_folder)}"
        self._put(self._broker_options, options, keep=True)

    def _broker_warnings(self) -> Iterator[str]:
        """What was kept from an earlier run, and does not agree with this one's options."""
        broker, certificate = self._values["broker"], self._broker_folder / mosquitto.CERTIFICATE_FILE
        listeners = re.findall(r"(?m)^listener\b.*\S", read_text(self._broker_options, MAX_BYTES))
        if self.listener not in listeners:
            yield f"{self._broker_options} was kept with '{', '.join(listeners)}', and not given '{self.listener}'"
        elif len(self.listener.split()) == 2:
            yield "the broker will listen on every address of the server; --bind chooses one"
        if not is_for_host(certificate.read_bytes(), broker):
            yield f"{certificate} is not for {broker} and was kept; remove it and its key, and install again"
        if kept := self._other_broker:
            yield (
                f"{kept[0]} and {len(kept) - 1} other settings files name another broker than "
                f"{broker}:{self._values['broker_port']} and were kept; edit [mqtt] in each"
            )

    def warnings(self) -> Iterator[str]:
        yield f"Mosquitto must be able to read its files: chown -R mosquitto {self._broker_folder}"
        yield from self._broker_warnings()
        if self._stale:
            yield f"{self._stale} differs from this corridor file and was kept, as were the edges' copies"
        if sys.executable.startswith(_HIDDEN):
            yield f"the services cannot see {Path(sys.executable).parent}; install tscs under /opt/tscs"
