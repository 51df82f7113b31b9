"""Who goes where in a scenario. SUMO runs it once, as only SUMO knows what its trips and flows come to."""

import math
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from corridor.errors import InputError
from corridor.sumo import MAX_PERIOD_S
from sim.imported.config import Config, run_sumo

_TIMEOUT_S = 1200


class Census(NamedTuple):
    begin_s: int
    period_s: int
    turns_vph: dict[tuple[str, str], float]  # from one edge into the next
    people: bool


def take_census(config: Config, folder: Path) -> Census:
    """A scenario with no end lasts until its last vehicle has arrived, to the next whole minute."""
    begin_s, end_s = round(config.seconds("begin", 0.0)), config.seconds("end", -1.0)
    if end_s >= 0 and not 1 <= end_s - begin_s <= MAX_PERIOD_S:
        raise InputError(
            f"{config.path}: from begin to end must be from 1 s to {MAX_PERIOD_S // 86_400} days"
        )
    routes = folder / "census.xml"
    outputs = ("--vehroute-output", str(routes), "--vehroute-output.last-route")
    arguments = [*config.arguments(folder, step_length=1), *outputs, "--vehroute-output.write-unfinished"]
    try:  # Routes are the same in SUMO's model of queues, which is far quicker but cannot load every scenario.
        run_sumo(config.path, arguments + ["--mesosim"] * (end_s >= 0), _TIMEOUT_S)
    except InputError:
        run_sumo(config.path, arguments, _TIMEOUT_S)
    turns: Counter[tuple[str, str]] = Counter()
    people, last_s = False, float(begin_s)
    for _, element in ElementTree.iterparse(routes):
        if element.tag in ("vehicle", "person"):
            people |= element.tag == "person"
            last_s = max(last_s, float(element.get("arrival", 0)))
            for route in element.findall("route"):
                turns.update(pairwise(route.get("edges", "").split()))
            element.clear()
    if not turns:
        raise InputError(f"{config.path}: no vehicle drives through a junction between its begin and its end")
    period_s = math.ceil(end_s - begin_s) if end_s >= 0 else 60 * math.ceil((last_s + 1 - begin_s) / 60)
    period_s = min(period_s, MAX_PERIOD_S)
    return Census(begin_s, period_s, {key: 3600 * n / period_s for key, n in turns.items()}, people)
