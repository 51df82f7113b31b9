"""What SUMO itself can run on an imported scenario, with the corridor file's clearances and minimum greens."""

import copy
from collections.abc import Iterator
from itertools import accumulate, pairwise
from xml.etree.ElementTree import Element

from corridor.errors import InputError
from corridor.model import Corridor, Signal
from corridor.plan import barrier_groups, mask_members, phase_mask
from sim.imported.config import Config
from sim.imported.lights import Lights
from sim.imported.programs import running_programs
from sim.traffic.network import xml
from sim.wiring import Indications

_PROGRAM = "tscs"
MAX_GREEN_S = 50.0  # netconvert's, unless the signal's own is longer
# With a jam threshold, SUMO also heeds a loop in a lane that is shared with a left turn.
ACTUATION = {"jam-threshold": 5, "max-gap": 3, "detector-gap": 2}


def own_programs(_config: Config, _corridor: Corridor) -> list[Element]:
    return []


def free_nema_programs(config: Config, corridor: Corridor) -> list[Element]:
    """The scenario's NEMA programs, with coordination turned off."""
    running, found = running_programs(config), []
    for signal in corridor.signals:
        if signal.sumo and signal.control == "adaptive" and running[signal.sumo.id].kind == "NEMA":
            logic = copy.deepcopy(running[signal.sumo.id].element)
            logic.set("programID", _PROGRAM)
            logic[:] = [each for each in logic if each.get("key") != "coordinate-mode"]
            found.append(logic)
    if not found:
        raise InputError(f"--arm sumo-free: {config.path} has no NEMA program; try --arm sumo-actuated")
    return found


def actuated_programs(_config: Config, corridor: Corridor) -> list[Element]:
    """SUMO's gap-based control, on detectors that it places itself. It may leave out a stage that has no recall."""
    return [_actuated(signal) for signal in corridor.signals if signal.control == "adaptive"]


def _actuated(signal: Signal) -> Element:
    assert signal.sumo is not None
    phases, lights = signal.phase_table(), Lights(signal.sumo)
    stages = [
        phase_mask(ring[max(len(ring) - back, 0)] for ring in rings if ring)
        for rings in barrier_groups(signal.plan.sequence)
        for back in range(max(map(len, rings)), 0, -1)
    ]
    greens, changes = [], list[Element]()
    for at, stage in enumerate(stages):
        targets = []
        for step in range(1, len(stages)):
            following = (at + step) % len(stages)
            change = list(_change(signal, stage, stages[following]))
            targets.append(len(stages) + len(changes) if change else following)
            changes += change
            for last in change[-1:]:
                last.set("next", str(following))
            if any(phases[number].recall != "none" for number in mask_members(stages[following])):
                break
        own = [phases[number] for number in mask_members(stage)]
        min_s, max_s = max(each.min_green_s for each in own), max(each.max_green_s for each in own)
        max_s = max(max_s, MAX_GREEN_S) if signal.pretimed else max(max_s, min_s)
        state = lights.state(Indications(stage), 0)
        following_text = " ".join(map(str, targets))
        greens.append(
            xml("phase", duration=min_s, minDur=min_s, maxDur=max_s, state=state, next=following_text)
        )
    logic = xml("tlLogic", id=signal.sumo.id, type="actuated", programID=_PROGRAM, offset=0)
    logic.extend(
        [*(xml("param", key=key, value=value) for key, value in ACTUATION.items()), *greens, *changes]
    )
    return logic


def _change(signal: Signal, stage: int, following: int) -> Iterator[Element]:
    assert signal.sumo is not None
    lights, ending = Lights(signal.sumo), [signal.phase_table()[n] for n in mask_members(stage & ~following)]
    times_s = {0.0, *(time_s for each in ending for time_s in (each.yellow_s, each.clearance_s))}
    for head in (each for each in signal.sumo.heads if each.phase in mask_members(stage)):
        times_s.update(round(s, 3) for s in accumulate(each.duration_s for each in head.yellow + head.red))
    instants_s = sorted(times_s)
    for start_s, end_s in pairwise(instants_s):
        yellow = phase_mask(each.number for each in ending if start_s < each.yellow_s)
        clearing = phase_mask(each.number for each in ending if each.yellow_s <= start_s < each.clearance_s)
        shown = Indications(stage & following, yellow, next_phases=following & ~stage, clearing=clearing)
        yield xml("phase", duration=round(end_s - start_s, 3), state=lights.state(shown, start_s))
