"""What makes a plan valid: Eq. 11 to 18 of Zhang and Zhang (2024), with minimum and pedestrian times."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from corridor.model import Signal
from corridor.plan import (
    MAX_CYCLE_S,
    Phase,
    Plan,
    Sequence,
    barrier_groups,
    may_run_together,
    sequence_phases,
)


def _whole_s(time_s: float) -> int:
    return math.ceil(round(time_s, 1))


def minimum_split_s(phase: Phase, base_split_s: int | None = None) -> int:
    """The shortest split that a new plan may give a phase.

    It covers minimum green and pedestrian time. NTCIP 1202 wants a split *longer* than the service that the
    phase always gets, hence the extra second. Where the agency's own split is shorter than that, it is the
    limit instead, but never below minimum green and clearance.
    """
    always_s = max(phase.min_green_s, phase.ped_time_s if phase.ped_recall else 0.0) + phase.clearance_s
    wanted_s = max(math.floor(round(always_s, 1)) + 1, _whole_s(phase.ped_time_s + phase.clearance_s))
    if base_split_s is not None:
        wanted_s = min(wanted_s, base_split_s)
    return max(wanted_s, _whole_s(phase.min_green_s + phase.clearance_s))


def minimum_splits_s(phases: Mapping[int, Phase], base: Plan | None = None) -> dict[int, int]:
    base_splits_s = base.splits_s if base else {}
    return {number: minimum_split_s(phase, base_splits_s.get(number)) for number, phase in phases.items()}


def minimum_cycle_s(sequence: Sequence, minimums_s: Mapping[int, int]) -> int:
    """The longest path through the rings when every phase has its minimum split."""
    return sum(
        max(sum(minimums_s[phase] for phase in ring) for ring in rings) for rings in barrier_groups(sequence)
    )


def plan_faults(plan: Plan, phases: Mapping[int, Phase], base: Plan | None = None) -> list[str]:
    """Why a plan must not run at a signal; empty if it may. `base` is the agency's plan."""
    faults = _structure_faults(plan, phases)
    if faults:
        return faults
    if not 0 < plan.cycle_s <= MAX_CYCLE_S:
        faults.append(f"cycle of {plan.cycle_s} s is outside 1 to {MAX_CYCLE_S} s")
    if not 0 <= plan.offset_s < plan.cycle_s:
        faults.append(f"offset of {plan.offset_s} s is not within the cycle of {plan.cycle_s} s")
    minimums_s = minimum_splits_s(phases, base)
    faults += [
        f"phase {number} has a split of {split_s} s and needs {minimums_s[number]} s"
        for number, split_s in plan.splits_s.items()
        if split_s < minimums_s[number]
    ]
    total_s = 0
    for index, rings in enumerate(barrier_groups(plan.sequence), start=1):
        sums_s = [sum(plan.splits_s[phase] for phase in ring) for ring in rings if ring]
        if len(set(sums_s)) > 1:
            faults.append(f"rings reach barrier {index} at different times: {_listed(sums_s)} s")
        total_s += max(sums_s, default=0)
    if total_s != plan.cycle_s:
        faults.append(f"splits add up to {total_s} s, not the cycle of {plan.cycle_s} s")
    return faults


def common_cycle_faults(plans: Mapping[int, Plan]) -> list[str]:
    """Eq. 11: the signals, keyed by id, share one cycle. A signal may run it twice, at half the length."""
    common_s = max((plan.cycle_s for plan in plans.values()), default=0)
    return [
        f"signal {signal_id} has a cycle of {plan.cycle_s} s, neither {common_s} s nor half of it"
        for signal_id, plan in plans.items()
        if common_s not in (plan.cycle_s, 2 * plan.cycle_s)
    ]


def yellow_traps(signal: Signal, sequence: Sequence, *, backing_up: bool = False) -> set[str]:
    """The lane groups whose permitted left turn would see yellow while opposing traffic keeps its green.

    That happens when another phase follows the left turn's permitted phase in its ring and barrier group,
    and so runs beside the opposing through phase. With `backing_up`, an earlier phase may follow it too,
    as in free running with no call across the barrier, unless the signal has backup prevention.
    """
    backs_up = backing_up and not signal.backup_prevention
    followers = {
        phase: ring[index + 1 :] + (ring[:index] if backs_up else ())
        for rings in barrier_groups(sequence)
        for ring in rings
        for index, phase in enumerate(ring)
    }
    return {
        group.id
        for approach, group in signal.lane_groups()
        for movement in group.movements
        if movement.turn in ("left", "u-turn") and movement.display == "circular"
        for permitted in movement.permitted_phases
        for follower in followers.get(permitted, ())
        for opposing in signal.opposing_groups(approach)
        for phase in opposing.served_by
        if follower == phase or may_run_together(sequence, follower, phase)
    }


def _structure_faults(plan: Plan, phases: Mapping[int, Phase]) -> list[str]:
    if len({len(ring) for ring in plan.sequence}) != 1:
        return ["every ring needs the same number of barrier groups; write [] where a ring is empty"]
    counts = Counter(sequence_phases(plan.sequence))
    suspects = {
        "is in the sequence twice": {number for number, count in counts.items() if count > 1},
        "is in the sequence but has no timing": counts.keys() - phases.keys(),
        "is missing from the sequence": phases.keys() - counts.keys(),
        "has no split": counts.keys() - plan.splits_s.keys(),
        "has a split but is not in the sequence": plan.splits_s.keys() - counts.keys(),
    }
    faults = [f"phase {number} {cause}" for cause, numbers in suspects.items() for number in sorted(numbers)]
    coordinated = set(plan.coordinated_phases)
    in_one_group = any(
        [len(coordinated.intersection(ring)) for ring in rings].count(1) == len(plan.coordinated_phases)
        for rings in barrier_groups(plan.sequence)
    )
    if not coordinated:
        faults.append("there is no coordinated phase")
    elif not in_one_group:
        faults.append(
            f"coordinated phases {_listed(plan.coordinated_phases)} must share a barrier group, one per ring"
        )
    return faults


def _listed(numbers: Iterable[int]) -> str:
    return " and ".join(map(str, numbers))
