"""Fixed-time plans by SUMO's own tools: tlsCycleAdaptation for cycle and splits, tlsCoordinator for offsets.

They know nothing of pedestrians, so their greens may be shorter than any other arm is allowed.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import sumo

from corridor.errors import InputError
from corridor.model import Movement, Signal
from corridor.plan import barrier_groups, phase_mask
from sim.traffic.heads import link_states
from sim.traffic.network import signal_links, xml
from sim.traffic.streets import Streets
from sim.wiring import Indications

_TIMEOUT_S = 600


def _stages(signal: Signal, movements: list[Movement]) -> Iterator[tuple[str, int]]:
    """The file's sequence as stages, each with its own yellow and red."""
    phases = signal.phase_table()
    stages = [
        [ring[min(place, len(ring) - 1)] for ring in rings if ring]
        for rings in barrier_groups(signal.plan.sequence)
        for place in range(max(map(len, rings)))
    ]
    for stage, following in zip(stages, [*stages[1:], stages[0]], strict=True):
        ending = [phases[number] for number in stage if number not in following]
        green, staying = phase_mask(stage), phase_mask(stage) & phase_mask(following)
        yield link_states(movements, Indications(green)).replace("s", "r"), 20
        if ending:
            yellow_s = round(max(phase.yellow_s for phase in ending))
            yield link_states(movements, Indications(staying, green & ~staying)).replace("s", "r"), yellow_s
            if not staying:
                red_s = max(round(max(phase.clearance_s for phase in ending)) - yellow_s, 1)
                yield "r" * len(movements), red_s


def _tool(name: str, *arguments: object) -> None:
    command = [sys.executable, str(Path(sumo.SUMO_HOME) / "tools" / name), *map(str, arguments)]
    environment = {**os.environ, "SUMO_HOME": sumo.SUMO_HOME}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=_TIMEOUT_S, env=environment, check=False
    )
    if done.returncode:
        raise InputError(f"SUMO's {name} failed on this corridor: {done.stderr.strip()[-300:]}")


def webster_programs(streets: Streets, network: Path, routes: Path) -> list[Path]:
    owners, links, tree = streets.corridor.node_owners(), signal_links(streets), ElementTree.parse(network)
    for logic in tree.iter("tlLogic"):
        node = int(logic.attrib["id"])
        logic[:] = [
            xml("phase", duration=length_s, state=state)
            for state, length_s in _stages(owners[node], links[node])
        ]
    staged, splits, offsets = (
        network.with_name(name) for name in ("staged.net.xml", "splits.add.xml", "offsets.add.xml")
    )
    tree.write(staged)
    phases = [phase for signal in streets.corridor.signals for phase in signal.phases]
    lost_s = round(sum(phase.clearance_s for phase in phases) / len(phases))
    limits = ("--min-green", 5, "--min-cycle", 40, "--max-cycle", 150, "--lost-time", lost_s)
    _tool(
        "tlsCycleAdaptation.py",
        "-n",
        staged,
        "-r",
        routes,
        "-o",
        splits,
        "--unified-cycle",
        "--begin",
        0,
        *limits,
    )
    _tool("tlsCoordinator.py", "-n", staged, "-r", routes, "-a", splits, "-o", offsets)
    # The tools take a right on red for a red. Give it back, as every other arm has it.
    tree = ElementTree.parse(splits)
    for logic in tree.iter("tlLogic"):
        at_rest = link_states(links[int(logic.attrib["id"])], Indications())
        for phase in logic.iter("phase"):
            pairs = zip(phase.attrib["state"], at_rest, strict=True)
            phase.set("state", "".join(rest if state == "r" else state for state, rest in pairs))
    tree.write(splits)
    return [splits, offsets]
