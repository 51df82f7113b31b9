"""Protected movements whose paths meet, and that a controller could show together."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

from corridor.model import Approach, Movement, Signal
from corridor.plan import may_run_together

_LANE_DEG = (
    1.0  # Seen from the centre, a leg's inbound lanes lie this far to one side, and its exit to the other.
)


class _Path(NamedTuple):
    name: str
    approach: Approach
    movement: Movement

    @property
    def ends_deg(self) -> tuple[float, float]:
        """Where it enters and leaves a circle round the junction."""
        return self.approach.heading_deg + 180 - _LANE_DEG, self.movement.exit_heading_deg + _LANE_DEG


def _meet(first: _Path, second: _Path) -> bool:
    (start_deg, end_deg), others_deg = first.ends_deg, second.ends_deg
    if abs((others_deg[1] - end_deg + 180) % 360 - 180) < _LANE_DEG:
        # They merge. Files commonly give a right turn or U-turn the phase of its lane, though it must yield.
        return not {first.movement.turn, second.movement.turn} & {"right", "u-turn"}
    between = [(each - start_deg) % 360 < (end_deg - start_deg) % 360 for each in others_deg]
    return between[0] != between[1]


def protected_conflicts(signal: Signal) -> Iterator[str]:
    """The plan's sequence must be sound."""
    paths = {
        (approach.id, move.exit_heading_deg, move.phases): _Path(_name(approach, move), approach, move)
        for approach, group in signal.lane_groups()
        for move in group.movements
        if move.phases
    }
    for first, second in combinations(paths.values(), 2):
        same_node = signal.node_of(first.approach) == signal.node_of(second.approach)
        if first.approach is second.approach or not same_node or not _meet(first, second):
            continue
        together = (
            f"phase {one}" if one == other else f"phases {one} and {other}, which run together"
            for one in first.movement.phases
            for other in second.movement.phases
            if one == other or may_run_together(signal.plan.sequence, one, other)
        )
        if when := next(together, ""):
            yield f"unsafe: the paths of {first.name} and {second.name} cross, but both are protected in {when}"


def _name(approach: Approach, movement: Movement) -> str:
    return approach.id + movement.turn[0].upper()
