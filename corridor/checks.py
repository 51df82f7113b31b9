"""What makes a corridor unusable, and what makes it doubtful."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from corridor.conflicts import protected_conflicts
from corridor.model import Approach, Corridor, LaneGroup, Signal
from corridor.network import lines, network_doubts, network_faults
from corridor.plan import Phase, sequence_phases
from corridor.rules import common_cycle_faults, plan_faults, yellow_traps

IMBALANCE_SHARE = 0.3  # between what one signal sends and the next one counts
_IMBALANCE_VPH = 100
_MIN_YELLOW_S = 3.0  # the least that the MUTCD advises


def corridor_faults(corridor: Corridor) -> Iterator[str]:
    if corridor.format < 1:
        yield f"format {corridor.format} does not exist"
    nodes = [node.id for signal in corridor.signals for node in signal.nodes]
    yield from (f"the id {node} is used twice" for node in _doubled(nodes))
    links = {
        (approach.from_node, signal.node_of(approach))
        for signal in corridor.signals
        for approach in signal.approaches
    }
    for signal in corridor.signals:
        yield from (f"signal {signal.id}: {fault}" for fault in _signal_faults(signal, set(nodes), links))
    yield from network_faults(corridor)


def _doubled(items: Iterable[Hashable]) -> list[Hashable]:
    return [item for item, count in Counter(items).items() if count > 1]


def _signal_faults(signal: Signal, nodes: set[int], links: set[tuple[int | None, int]]) -> Iterator[str]:
    groups = [group for _, group in signal.lane_groups()]
    names: dict[str, Iterable[Hashable]] = {
        "phase": (phase.number for phase in signal.phases),
        "approach": (approach.id for approach in signal.approaches),
        "lane group": (group.id for group in groups),
        "detector channel": (each.channel for group in groups for each in group.detectors),
        "the link from node": (
            f"{a.from_node} to {signal.node_of(a)}" for a in signal.approaches if a.from_node is not None
        ),
    }
    for what, items in names.items():
        yield from (f"{what} {item} is listed twice" for item in _doubled(items))
    yield from (f"plan: {fault}" for fault in plan_faults(signal.plan, signal.phase_table(), signal.plan))
    yield from (
        f"phase {phase.number} serves vehicles, but has no yellow"
        for phase in _vehicle_phases(signal)
        if not phase.yellow_s
    )
    for approach in signal.approaches:
        node = signal.node_of(approach)
        if node not in {each.id for each in signal.nodes}:
            yield f"approach {approach.id}: node {node} is not one of this signal's"
        if approach.from_node is not None and approach.from_node not in nodes - {node}:
            yield f"approach {approach.id}: from_node {approach.from_node} is not another node of the corridor"
        if len(approach.path_m) == 1 or len(set(approach.path_m)) < len(approach.path_m):
            yield f"approach {approach.id}: path_m needs two points or more, and no point twice"
        if all(group.bay_lanes >= group.lanes for group in approach.lane_groups):
            yield f"approach {approach.id}: every lane is a turn bay, so no lane leads to it"
        for group in approach.lane_groups:
            yield from (
                f"lane group {group.id}: {fault}" for fault in _group_faults(signal, approach, group, links)
            )


def _vehicle_phases(signal: Signal) -> list[Phase]:
    moves = [move for _, group in signal.lane_groups() for move in group.movements]
    serving = {number for move in moves for number in move.phases + move.permitted_phases}
    return [phase for phase in signal.phases if phase.number in serving]


def _group_faults(
    signal: Signal, approach: Approach, group: LaneGroup, links: set[tuple[int | None, int]]
) -> Iterator[str]:
    if group.bay_lanes > group.lanes:
        yield f"bay_lanes is {group.bay_lanes}, but there are only {group.lanes} lanes"
    if group.bay_lanes and not group.bay_length_m:
        yield "a turn bay needs bay_length_m"
    named = {phase for move in group.movements for phase in move.phases + move.permitted_phases}
    named |= {phase for detector in group.detectors for phase in detector.phases}
    yield from (f"phase {phase} does not exist" for phase in sorted(named - signal.phase_table().keys()))
    for move in group.movements:
        if move.to_node is not None and (signal.node_of(approach), move.to_node) not in links:
            yield f"to_node is {move.to_node}, but no approach there has from_node {signal.node_of(approach)}"
    for detector in group.detectors:
        if detector.other_phases and detector.phase is None:
            yield f"detector {detector.channel} has other_phases but no phase"
        if detector.lane >= group.lanes:
            yield f"detector {detector.channel} is in lane {detector.lane}; lanes count from 0 to {group.lanes - 1}"
        if detector.setback_m + detector.length_m > approach.length_m:
            yield f"detector {detector.channel} lies beyond the start of the approach"


def assumed_loops_note(corridor: Corridor) -> str:
    """Empty if every detector is the street's own."""
    if count := corridor.assumed_loops():
        return (
            f"{count} counting loops are assumed: the importer added them, and the street may not have them. "
            "Delete those that do not exist, and take `assumed = true` off those that do."
        )
    return ""


def sent_vph(corridor: Corridor, signal: Signal, approach: Approach) -> float:
    """What the node upstream sends into an approach, by its own counts."""
    if approach.from_node is None:
        return 0.0
    upstream = corridor.node_owners()[approach.from_node]
    return sum(
        move.volume_vph
        for source, group in upstream.lane_groups()
        if upstream.node_of(source) == approach.from_node
        for move in group.movements
        if move.to_node == signal.node_of(approach)
    )


def corridor_doubts(corridor: Corridor) -> Iterator[str]:
    """What an engineer should look at in a valid corridor."""
    plans = ({s.id: s.plan for s in line.signals if s.coordinated} for line in lines(corridor))
    yield from dict.fromkeys(fault for each in plans for fault in common_cycle_faults(each))
    yield from network_doubts(corridor)
    for signal in corridor.signals:
        doubts = (*_safety_doubts(signal), *_signal_doubts(corridor, signal))
        yield from (f"signal {signal.id}: {doubt}" for doubt in doubts)


def _safety_doubts(signal: Signal) -> Iterator[str]:
    yield from protected_conflicts(signal)
    for phase in _vehicle_phases(signal):
        if phase.yellow_s < _MIN_YELLOW_S:
            yield f"phase {phase.number} has a yellow of {phase.yellow_s:g} s, less than {_MIN_YELLOW_S:g} s"
        if not phase.min_green_s:
            yield f"phase {phase.number} serves vehicles, but has no minimum green"
    for name in sorted(yellow_traps(signal, signal.plan.sequence)):
        yield f"the phase order makes a yellow trap for {name}; if it has a flashing yellow arrow, set display"


def _signal_doubts(corridor: Corridor, signal: Signal) -> Iterator[str]:
    phases = signal.phase_table()
    if not any(approach.volume_vph for approach in signal.approaches):
        yield "every volume is zero"
        return
    for approach in signal.approaches:
        sent, counted = sent_vph(corridor, signal, approach), approach.volume_vph
        if approach.from_node is not None and abs(sent - counted) > max(
            IMBALANCE_SHARE * max(sent, counted), _IMBALANCE_VPH
        ):
            yield f"{approach.id} counts {counted:.0f} veh/h, but node {approach.from_node} sends it {sent:.0f}"
    called = {p for _, group in signal.lane_groups() for d in group.detectors if d.calls for p in d.phases}
    called |= {number for number, phase in phases.items() if phase.recall != "none"}
    called |= set(signal.plan.coordinated_phases)
    for _, group in signal.lane_groups():
        if group.volume_vph > group.sat_flow_vph:
            yield f"{group.id} counts {group.volume_vph:.0f} veh/h, more than its lanes carry with constant green"
        if group.served_by and called.isdisjoint(group.served_by):
            yield f"no detector or recall calls a phase for {group.id}"
    for number in sequence_phases(signal.plan.sequence):
        phase, split_s = phases[number], signal.plan.splits_s[number]
        if (
            signal.coordinated
            and phase.ped_calls_per_h
            and split_s + 0.5 < phase.ped_time_s + phase.clearance_s
        ):
            yield f"phase {number} is too short for its pedestrian time, so each call upsets coordination"
