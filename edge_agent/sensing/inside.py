"""Left turners from a shared lane, who have crossed the stop line and wait inside the junction for a gap.

A large junction holds several, and no detector sees them. If their arrow is left out, the cross street starts while
they are still there, and each blocks the other.

For example, a quarter of a lane's traffic turns left, and twelve vehicles leave it while the queue opposite is still
flowing. Three are then taken to be inside. On an empty road they would all be gone in 8 s.
"""

from collections.abc import Sequence

from corridor.capacity import permitted_flow_vps
from corridor.model import Signal
from corridor.plan import phase_mask
from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.queue import GroupQueue

_ROOM_VEH = 4.0  # Any more would stand over the detectors.


class TurnersInside:
    """`expected_veh` goes by the turning shares and the gaps alone."""

    def __init__(self, model: ApproachModel, index: int, rivals: Sequence[GroupQueue]) -> None:
        self._model, self._index, self._rivals = model, index, rivals
        turns = model.groups[index].group.shared_lefts()
        self._turns = [model.groups[index].group.movements.index(each) for each in turns]
        self._permitted = phase_mask(number for each in turns for number in each.permitted_phases)
        self.expected_veh = 0.0

    def step(self, now_s: float, greens: int) -> None:
        """After the lane group's own step."""
        if not greens & self._permitted:
            self.expected_veh = 0.0
            return
        share = sum(self._model.turns.within[self._index][at] for at in self._turns)
        inside_veh = self.expected_veh + share * self._model.groups[self._index].leaving_veh
        if all(rival.cleared or not rival.flowing for rival in self._rivals):
            inside_veh -= permitted_flow_vps(sum(rival.recent_per_s(now_s) for rival in self._rivals))
        self.expected_veh = min(max(inside_veh, 0.0), _ROOM_VEH)


def turners_inside(signal: Signal, models: Sequence[ApproachModel]) -> dict[GroupQueue, TurnersInside]:
    queues = {queue.group.id: queue for model in models for queue in model.groups}
    return {
        queue: TurnersInside(
            model, index, [queues[each.id] for each in signal.opposing_groups(model.approach)]
        )
        for model in models
        for index, queue in enumerate(model.groups)
        if queue.group.shared_lefts()
    }
