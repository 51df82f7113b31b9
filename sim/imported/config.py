"""A scenario's files and options, in a form that SUMO can run without writing into the scenario's folder."""

import gzip
import math
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import sumo
from sumolib.miscutils import parseTime

from corridor.errors import InputError
from corridor.text import printable
from sim.traffic.network import write_xml

QUIET = ("--no-step-log", "--no-warnings", "--duration-log.disable", "--xml-validation", "never")
_LOAD_TIMEOUT_S = 60
_MAX_INCLUDE_DEPTH = 8
# None of these changes how traffic moves, except the seed, which is the bench's to set.
_DROPPED_SECTIONS = {"configuration", "output", "report", "gui_only", "traci_server"}
_DROPPED_OPTIONS = ("random", "seed", "device.ssm.", "device.fcd.", "device.tripinfo.", "device.vehroute.")
_WRITERS = {
    **dict.fromkeys(("e1Detector", "inductionLoop", "instantInductionLoop", "e2Detector"), "file"),
    **dict.fromkeys(("laneAreaDetector", "e3Detector", "entryExitDetector", "routeProbe"), "file"),
    "calibrator": "output",
}
_ONLY_OUTPUT = {"edgeData", "laneData", "vTypeProbe", "timedEvent"}


class Config(NamedTuple):
    path: Path
    options: dict[str, str]  # by SUMO's full names, without the additional files
    additional: list[Element]

    @property
    def network(self) -> Path:
        return Path(self.options["net-file"])

    def seconds(self, option: str, default_s: float) -> float:
        return seconds(self.options.get(option), default_s, f"{self.path}: {option}")

    def arguments(self, folder: Path, *more: Element, **changed: object) -> list[str]:
        """For SUMO. `more` is loaded last, so a signal program in it is the one that runs."""
        additional = write_xml(folder / "scenario.add.xml", "additional", [*self.additional, *more])
        options = {**self.options, "additional-files": additional}
        options |= {name.replace("_", "-"): str(value) for name, value in changed.items()}
        return [*QUIET, *(f"--{name}={value}" for name, value in options.items())]


def seconds(text: str | None, default_s: float, place: str) -> float:
    """SUMO takes a time as seconds, or as hours, minutes and seconds."""
    try:
        value = default_s if text is None else float(parseTime(text))
    except (ValueError, TypeError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{place}: {text!r} is not a time")
    return value


def run_sumo(path: Path, arguments: list[str], timeout_s: float) -> None:
    """Raises InputError, in SUMO's words, if it cannot run the scenario at `path`."""
    try:
        done = subprocess.run(
            [str(Path(sumo.SUMO_HOME) / "bin" / "sumo"), *arguments],
            capture_output=True,
            timeout=timeout_s,
            env={**os.environ, "SUMO_HOME": sumo.SUMO_HOME},
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: SUMO took over {timeout_s:.0f} s; give it an earlier end") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").partition("Error: ")[2].partition("Quitting")[0]
        cause = " ".join(printable(said).split())[:400] or f"it ended with status {done.returncode}"
        raise InputError(f"{path}: SUMO cannot run it: {cause}")


def read_xml(path: Path) -> Element:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            return ElementTree.parse(file).getroot()
    except (ElementTree.ParseError, gzip.BadGzipFile, EOFError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not valid XML: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_config(path: Path, folder: Path) -> Config:
    """SUMO itself reads the file, so every spelling that it knows is understood. Raises InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    saved = folder / "scenario.sumocfg"
    run_sumo(path, ["-c", str(path.absolute()), "--save-configuration", str(saved)], _LOAD_TIMEOUT_S)
    options = {
        option.tag: unquote(option.get("value", ""))
        for section in read_xml(saved)
        if section.tag not in _DROPPED_SECTIONS
        for option in section
        if "output" not in option.tag
        and not any(
            option.tag == name or (name[-1] == "." and name in option.tag) for name in _DROPPED_OPTIONS
        )
    }
    if not options.get("net-file") or "," in options["net-file"]:
        raise InputError(f"{path}: it must name one net-file; give the scenario's .sumocfg")
    names = filter(None, map(str.strip, options.pop("additional-files", "").split(",")))
    config = Config(path, options, [each for name in names for each in _additional(Path(name), 0)])
    for option in ("mesosim", "tls.all-off"):
        if options.get(option, "false").lower() in ("true", "1", "yes", "on", "x"):
            raise InputError(f"{path}: with {option}, vehicles do not stop at signals lane by lane")
    step_s = config.seconds("step-length", 1.0)
    if step_s < 0.001 or 1000 % round(1000 * step_s):
        raise InputError(
            f"{path}: step-length is {step_s:g} s; the bench needs a whole number of steps a second"
        )
    if (begin_s := config.seconds("begin", 0.0)) % 1 or begin_s < 0:
        raise InputError(f"{path}: begin is {begin_s:g} s; the bench needs a whole second")
    return config


def _additional(path: Path, depth: int) -> Iterator[Element]:
    if depth > _MAX_INCLUDE_DEPTH:
        raise InputError(f"{path}: includes are nested more than {_MAX_INCLUDE_DEPTH} deep")
    root = read_xml(path)
    for element in [root] if root.tag == "tlLogic" else root:
        if element.tag == "include":
            yield from _additional(path.parent / element.get("href", ""), depth + 1)
        elif element.tag not in _ONLY_OUTPUT:
            for each in element.iter():
                for key in {"file", "href"} & each.attrib.keys():
                    each.set(key, str(path.parent / each.attrib[key]))
                if each.tag in _WRITERS:
                    each.set(_WRITERS[each.tag], "NUL")
                if element.tag == "tlLogic" and each.get("key") == "file":
                    each.set("value", "NUL")
            yield element
