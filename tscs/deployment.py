"""The tree of units, settings and secrets that `tscs install` writes."""

import sys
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
from protocols.certificate import new_certificate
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


class Deployment:
    def __init__(self, prefix: Path, broker: str, broker_port: int, coordinator: str) -> None:
        for option, value, kind in (
            ("--coordinator", coordinator, Identifier),
            ("--broker", {"host": broker}, MqttSettings),
        ):
            try:
                msgspec.convert(value, kind)
            except msgspec.ValidationError as error:
                raise InputError(f"{option}: {error}") from error
        self.written = self.kept = 0
        self._stale: Path | None = None
        self._etc, self._coordinator = prefix / "etc", coordinator
        self._broker_folder = self._etc / "mosquitto" / "tscs"
        self._values = {"broker": broker, "broker_port": str(broker_port), "coordinator": coordinator}

    def _put(self, path: Path, content: str | bytes, mode: int = 0o644, *, keep: bool = False) -> None:
        if keep and path.exists():
            self.kept += 1
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, content, mode)
        self.written += 1

    def _settings(self, path: Path, user: str, **values: object) -> None:
        text = Template((SAMPLES / path.name).read_text()).substitute(self._values, user=user, **values)
        self._put(path, text, keep=True)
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
            write_atomic(settings, f'{text}\n[[corridors]]\nfile = "{name}"\n', 0o644)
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
        listener = f"listener {self._values['broker_port']} {self._values['broker']}\n"
        options = listener + mosquitto.listener_options(self._broker_folder)
        self._put(self._etc / "mosquitto" / "conf.d" / "tscs.conf", options, keep=True)

    def warnings(self) -> Iterator[str]:
        yield f"Mosquitto must be able to read its files: chown -R mosquitto {self._broker_folder}"
        if self._stale:
            yield f"{self._stale} differs from this corridor file and was kept, as were the edges' copies"
        if sys.executable.startswith(_HIDDEN):
            yield f"the services cannot see {Path(sys.executable).parent}; install tscs under /opt/tscs"
