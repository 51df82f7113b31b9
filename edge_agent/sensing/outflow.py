"""What leaves the signal for each neighbouring node."""

from collections import deque
from collections.abc import Sequence

from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.queue import GroupQueue

REPORT_INTERVAL_S = 2
_REPORTED_S = 4  # each second is sent twice, so that one lost message leaves no hole


class Outflow:
    def __init__(self, models: Sequence[ApproachModel]) -> None:
        self._models = models
        self._sources: dict[int, list[tuple[GroupQueue, float]]] = {}
        self.share_out()
        self.recent: dict[int, deque[float]] = {node: deque(maxlen=_REPORTED_S) for node in self._sources}

    def share_out(self) -> None:
        self._sources = {}
        for model in self._models:
            for queue, shares in zip(model.groups, model.turns.within, strict=True):
                for movement, share in zip(queue.group.movements, shares, strict=True):
                    if movement.to_node is not None:
                        self._sources.setdefault(movement.to_node, []).append((queue, share))

    def step(self) -> None:
        for node, sources in self._sources.items():
            vehicles = 0.0
            for queue, share in sources:
                vehicles += (queue.leaving_veh if queue.line.prompt else queue.supposed_veh) * share
            self.recent[node].append(vehicles)

    def restart(self) -> None:
        for recent in self.recent.values():
            recent.clear()
