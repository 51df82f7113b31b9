"""What the planner knows of a signal's lane groups, a row each."""

from typing import NamedTuple

from corridor.capacity import stop_loss_s
from corridor.model import Approach, LaneGroup, Signal


class GroupService(NamedTuple):
    approach: Approach
    group: LaneGroup
    protected: tuple[int, ...]  # the phases in which it flows freely
    yielding: tuple[int, ...]  # and those in which it must find gaps
    opposing: tuple[str, ...]
    right_on_red: bool
    stop_s: float
    dilemma: bool  # a yellow can catch its drivers in a dilemma zone

    @property
    def own_phase(self) -> int:
        """The one that its queue calls; 0 if it has no signal."""
        return (*self.protected, *self.yielding, 0)[0]


def signal_lanes(signal: Signal) -> list[GroupService]:
    """Those that yield come last, as their capacity depends on the others."""
    rows = []
    for approach, group in signal.lane_groups():
        movement = group.main_movement
        opposing = tuple(each.id for each in signal.opposing_groups(approach))
        yielding = movement.permitted_phases if opposing and movement.turn in ("left", "u-turn") else ()
        protected = tuple(number for number in group.served_by if number not in yielding)
        on_red = movement.turn == "right" and movement.right_on_red
        rows.append(
            GroupService(
                approach,
                group,
                protected,
                yielding,
                opposing,
                on_red,
                stop_loss_s(approach.speed_mps),
                movement.turn == "through",
            )
        )
    return sorted(rows, key=lambda row: bool(row.yielding))


def spare_arrows(signal: Signal) -> dict[int, tuple[int, ...]]:
    """The left arrows whose traffic could all turn without them, each with the phases in which it would."""
    rows, arrows = signal_lanes(signal), {}
    for phase in signal.phases:
        served = [row for row in rows if phase.number in row.group.served_by]
        lefts = [row for row in served if row.yielding and phase.number in row.protected]
        rights = [row for row in served if row.group.main_movement.turn == "right" and len(row.protected) > 1]
        if lefts and len(lefts) + len(rights) == len(served) and phase.recall == "none" and not phase.walk_s:
            arrows[phase.number] = tuple({number for row in lefts for number in row.yielding})
    return arrows
