"""The file's plan on SUMO's own NEMA controller, as a check on our emulator. It has no pedestrians."""

from pathlib import Path
from statistics import median
from xml.etree.ElementTree import Element

from msgspec import structs

from corridor.errors import InputError
from corridor.model import Corridor, Movement, Signal
from corridor.plan import barrier_groups, phase_mask, phase_windows
from sim.traffic.heads import link_states
from sim.traffic.network import signal_links, write_xml, xml
from sim.traffic.streets import Streets
from sim.wiring import Indications

_SLACK_S = 3  # It never serves a phase whose minimum green leaves less of the split than this.

Groups = list[list[tuple[int, ...]]]  # by barrier group, then ring


def common_ground(corridor: Corridor) -> Corridor:
    """The corridor without what SUMO's controller lacks: push buttons, and detectors in lanes that only yield."""

    def plain(signal: Signal) -> Signal:
        turns = [group.main_movement for _, group in signal.lane_groups()]
        blind = {
            number
            for turn in turns
            if turn.turn != "right" and not turn.phases
            for number in turn.permitted_phases
        }
        phases = (
            structs.replace(
                p, ped_calls_per_h=0.0, recall="max" if p.recall == "none" and p.number in blind else p.recall
            )
            for p in signal.phases
        )
        return structs.replace(signal, phases=tuple(phases))

    return structs.replace(corridor, signals=tuple(map(plain, corridor.signals)))


def _groups(signal: Signal) -> Groups:
    """Two groups of two rings, the coordinated group first. Raises InputError if the plan has no such form."""
    plan = signal.plan
    groups = [[ring for ring in rings if ring] for rings in barrier_groups(plan.sequence) if any(rings)]
    if len(groups) == 1 and len(groups[0]) == 1:  # A single ring may be cut anywhere.
        ring = groups[0][0]
        after = ring.index(plan.coordinated_phases[0]) + 1
        ring = ring[after:] + ring[:after]
        groups = [[ring[len(ring) // 2 :]], [ring[: len(ring) // 2]]]
    groups.sort(key=lambda rings: not any(plan.coordinated_phases[0] in ring for ring in rings))
    obstacles = {
        "runs several junctions, or runs free": signal.other_nodes or not signal.coordinated,
        "has no form with two rings and two barriers": len(groups) != 2
        or any(len(rings) > 2 or not all(0 < len(ring) <= 2 for ring in rings) for rings in groups),
        "has a phase between a coordinated phase and its barrier": any(
            number in plan.coordinated_phases for ring in groups[0] for number in ring[:-1]
        ),
    }
    for cause, holds in obstacles.items():
        if holds:
            raise InputError(f"SUMO's NEMA controller cannot run signal {signal.id}, which {cause}")
    return [(rings * 2)[:2] for rings in groups]


def obstacle(corridor: Corridor) -> str:
    try:
        for signal in corridor.signals:
            _groups(signal)
    except InputError as error:
        return str(error)
    return ""


def _logic(signal: Signal, movements: list[Movement]) -> Element:
    plan, phases, groups = signal.plan, signal.phase_table(), _groups(signal)
    slots = [n for ring in (0, 1) for rings in groups for n in (0, *rings[ring])[-2:]]
    names = {number: slots.index(number) + 1 for number in phases}
    windows, resting = phase_windows(plan, phases), [ring[-1] for ring in groups[0]]
    first = max(resting, key=plan.splits_s.__getitem__)  # They end together, so the longest begins first.
    zones_m = [d.length_m + d.setback_m for _, g in signal.lane_groups() for d in g.detectors if d.phase]

    def listed(numbers: list[int]) -> str:
        return ",".join(str(names.get(number, 0)) for number in numbers)

    parameters = {
        "detector-length": round(median(zones_m or [15])),
        "detector-length-leftTurnLane": round(median(zones_m or [15])),
        "total-cycle-length": plan.cycle_s,
        "ring1": listed(slots[:4]),
        "ring2": listed(slots[4:]),
        "barrierPhases": listed([ring[-1] for ring in groups[1]]),
        "barrier2Phases": listed(resting),
        "coordinate-mode": "true",
        "minRecall": listed([n for n, p in phases.items() if p.recall != "none" or n in resting]),
        "maxRecall": listed([n for n, p in phases.items() if p.recall == "max"]),
        "fixForceOff": str(any(p.force_off == "fixed" for p in signal.phases)).lower(),
        "ignore-errors": "true",
    }
    logic = xml("tlLogic", id=signal.id, type="NEMA", programID="NEMA", offset=round(windows[first].green_s))
    logic.extend(xml("param", key=key, value=value) for key, value in parameters.items())
    for number, phase in phases.items():
        longest_s = plan.splits_s[number] - phase.clearance_s
        logic.append(
            xml(
                "phase",
                name=names[number],
                duration=99,
                minDur=min(
                    max(phase.min_green_s, phase.ped_time_s * phase.ped_recall), max(longest_s - _SLACK_S, 1)
                ),
                maxDur=longest_s,
                vehext=phase.passage_s,
                yellow=phase.yellow_s,
                red=phase.red_s,
                state=link_states(movements, Indications(green=phase_mask([number]))),
            )
        )
    return logic


def nema_programs(streets: Streets, network: Path, _routes: Path) -> list[Path]:
    links, path = signal_links(streets), network.with_name("nema.add.xml")
    write_xml(path, "additional", [_logic(signal, links[signal.id]) for signal in streets.corridor.signals])
    return [path]
