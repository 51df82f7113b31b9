"""The pattern of cycle 0 in which phase control runs. It is what the signal is left with if the edge dies."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Phase, Sequence, barrier_groups
from corridor.rules import yellow_traps
from edge_agent.controller.database import Database
from edge_agent.controller.schedule import Scheduled
from edge_agent.controller.spares import FREE_MARK_S, pattern_objects
from edge_agent.planner import maximum_greens_s
from protocols.ntcip.objects import SplitMode
from protocols.transport import Oid

_RECALLS: dict[int, str] = {
    SplitMode.MIN_RECALL: "min",
    SplitMode.MAX_RECALL: "max",
    SplitMode.NON_ACTUATED: "max",
    SplitMode.PED_RECALL: "ped",
    SplitMode.MAX_AND_PED_RECALL: "ped",
}


class FreePattern(NamedTuple):
    signal: (
        Signal  # as the planner should see it: the controller's phases and recalls, and the scheduled plan
    )
    max_greens_s: dict[int, float]
    modes: dict[int, int]

    def values(self, database: Database, spare: int) -> dict[Oid, int]:
        """With a cycle of 0 the controller runs free, and the splits are its maximum greens (NTCIP 1202, 5.5.7.2)."""
        numbers = [0, FREE_MARK_S, database.sequence_number(self.signal.plan.sequence)]
        for phase in database.phases:
            numbers += [round(self.max_greens_s[phase]), int(self.modes[phase]), 0]
        return dict(zip(pattern_objects(database.tables, spare), numbers, strict=True))


def free_pattern(
    database: Database, scheduled: Scheduled, sequence: Sequence, chosen_s: Mapping[int, float]
) -> FreePattern:
    """`chosen_s` are the maximum greens that the engineer has set."""
    filed, modes = database.signal, dict(scheduled.modes)
    plan = structs.replace(scheduled.plan or filed.plan, sequence=sequence)
    # In coordination these phases are served, and never gap out, with or without a detector.
    extended = {
        n for _, group in filed.lane_groups() for each in group.detectors if each.extends for n in each.phases
    }
    for number in plan.coordinated_phases:
        if number not in extended:
            modes[number] = (
                SplitMode.MAX_AND_PED_RECALL if _RECALLS.get(modes[number]) == "ped" else SplitMode.MAX_RECALL
            )
        elif modes[number] == SplitMode.NONE:
            modes[number] = SplitMode.MIN_RECALL
    recalled = {n for n, phase in database.phases.items() if phase.recall != "none" or modes[n] in _RECALLS}
    modes.update(dict.fromkeys(recalls_against_traps(filed, sequence, recalled), SplitMode.MIN_RECALL))
    phases = tuple(_recalled(phase, modes[number]) for number, phase in database.phases.items())
    signal = structs.replace(filed, phases=phases, plan=plan)
    limits_s = {
        number: chosen_s.get(number) or min(green_s, scheduled.max_greens_s.get(number, green_s))
        for number, green_s in maximum_greens_s(signal, filed.plan).items()
    }
    # A split of 0 would leave the phase's own maximum in force.
    floors_s = {number: max(phase.min_green_s, 1) for number, phase in database.phases.items()}
    return FreePattern(
        signal, {n: float(min(round(max(s, floors_s[n])), 255)) for n, s in limits_s.items()}, modes
    )


def _recalled(phase: Phase, mode: int) -> Phase:
    recall = _RECALLS.get(mode)
    return (
        structs.replace(phase, recall=recall)
        if recall == "ped" or (recall and phase.recall == "none")
        else phase
    )


def recalls_against_traps(signal: Signal, sequence: Sequence, recalled: set[int]) -> Iterator[int]:
    """A ring backs up to a leading arrow only when nothing is called across the barrier. These phases see to that."""
    traps = yellow_traps(signal, sequence, backing_up=True)
    groups = [group for _, group in signal.lane_groups()]
    permitted = {
        n for group in groups if group.id in traps for each in group.movements for n in each.permitted_phases
    }
    for rings in barrier_groups(sequence):
        members = set(sum(rings, ()))
        across = signal.phase_table().keys() - members
        if members & permitted and across and not across & recalled:
            yield max(
                sorted(across), key=lambda n: sum(each.volume_vph for each in groups if n in each.served_by)
            )
