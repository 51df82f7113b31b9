"""The signal programs that a scenario runs, and the form into which each kind is put."""

import math
from collections.abc import Callable
from typing import NamedTuple
from xml.etree.ElementTree import Element

from corridor.errors import InputError
from corridor.plan import MAX_CYCLE_S, Phase, Plan
from corridor.sumo import Head
from sim.imported.config import Config, read_xml, seconds

GREEN = "GgOo"  # With the last two the signal is dark, and traffic goes as at a junction without one.
YELLOW = "yY"
MAX_CLEARANCE_S = 25.5

Warn = Callable[[str], None]


class InexpressibleError(InputError):
    """A controller cannot run this program. The text says why, and follows the signal's name."""


class Timing(NamedTuple):
    phases: tuple[Phase, ...]
    heads: tuple[Head, ...]
    plan: Plan
    coordinated: bool


class Program(NamedTuple):
    element: Element
    offset_s: float

    @property
    def kind(self) -> str:
        return self.element.get("type", "static")

    @property
    def parameters(self) -> dict[str, str]:
        return {each.get("key", ""): each.get("value", "") for each in self.element.findall("param")}

    def number(self, key: str, default: float) -> float:
        return seconds(self.parameters.get(key), default, f"its parameter {key}")

    def flag(self, key: str) -> bool:
        return self.parameters.get(key, "").strip().lower() in ("true", "1", "yes", "on", "x")


def running_programs(config: Config) -> dict[str, Program]:
    """By signal. SUMO runs the one that it loaded last; one with no phases only changes an offset."""
    loaded: dict[tuple[str, str], Program] = {}
    running: dict[str, str] = {}
    for element in (*read_xml(config.network).findall("tlLogic"), *config.additional):
        if element.tag != "tlLogic":
            continue
        name, version = key = element.get("id", ""), element.get("programID", "")
        text = config.options.get("begin") if element.get("offset") == "begin" else element.get("offset")
        offset_s = seconds(text, 0.0, f"{config.path}: the offset of signal {name}")
        if element.find("phase") is None and key in loaded:
            loaded[key].element.extend(element.findall("param"))
            loaded[key] = loaded[key]._replace(offset_s=offset_s)
        else:
            loaded[key], running[name] = Program(element, offset_s), version
    return {name: loaded[name, version] for name, version in running.items()}


def time_s(phase: Element, key: str, default_s: float) -> float:
    return seconds(phase.get(key), default_s, f"{key} of a phase")


def stored(value_s: float, per_s: int, what: str, warn: Warn, most_s: float = MAX_CYCLE_S) -> float:
    """A time as a controller stores it: in whole seconds, or in tenths. It is rounded up, and that is told."""
    if not 0 <= value_s <= most_s:
        raise InexpressibleError(f"{what} is {value_s:g} s, and a controller holds 0 to {most_s:g} s")
    kept_s = math.ceil(round(value_s * per_s, 6)) / per_s
    if abs(kept_s - value_s) > 1e-6:
        warn(f"{what} of {value_s:g} s becomes {kept_s:g} s, as a controller stores it")
    return kept_s
