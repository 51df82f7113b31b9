"""The arrivals of all of a signal's lane groups in each coming second, as one table."""

from collections.abc import Sequence

import numpy as np

from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.connected import ConnectedVehicles
from protocols.messages import MAX_STEPS

RADIO_RANGE_M = 460.0
_TRACKING_S = 2.0  # from a vehicle's entry to an approach until it is known to be there


class ArrivalTable:
    """Call `refresh` when a flow, a share or the sources in use have changed."""

    def __init__(self, approaches: Sequence[tuple[ApproachModel, ConnectedVehicles]]) -> None:
        self._approaches = approaches
        self._stale = True
        count, groups = len(approaches), sum(len(model.groups) for model, _ in approaches)
        # Each approach has two streams: what its loops cannot count, and what they can.
        self._shares = np.zeros((groups, 2 * count))
        self._unknown = np.ones((count, MAX_STEPS))  # the share of traffic that is not known singly
        self._steady = np.zeros((2 * count, MAX_STEPS))

    def refresh(self) -> None:
        self._stale = True

    def _build(self) -> None:
        self._stale, row = False, 0
        for index, (model, _) in enumerate(self._approaches):
            for queue, counted in zip(model.groups, model.counted_shares, strict=True):
                self._shares[row, 2 * index] = queue.share * (1 - counted)
                self._shares[row, 2 * index + 1] = queue.share * counted
                row += 1
            range_m = min(model.length_m, RADIO_RANGE_M - model.approach.stop_line_m)
            unknown = self._unknown[index]
            unknown.fill(1.0)
            unknown[: max(round(range_m / model.speed_mps - _TRACKING_S), 0)] = 1 - model.connected_share
            self._steady[2 * index : 2 * index + 2] = model.flow_per_s * unknown

    def rows(self, now_s: int, horizon_s: int) -> np.ndarray:
        """A row for each group: those that would reach the stop line, had they no queue to join."""
        if self._stale:
            self._build()
        horizon_s = min(max(horizon_s, 1), MAX_STEPS)
        streams = self._steady[:, :horizon_s].copy()
        for index, (model, _) in enumerate(self._approaches):
            if model.feed and (rates := model.feed.rates(now_s, horizon_s, model.flow_per_s)) is not None:
                rates *= self._unknown[index, :horizon_s]
                streams[2 * index : 2 * index + 2] = rates
            if model.coverage:
                counted = [each / model.coverage for each in model.forming][:horizon_s]
                streams[2 * index + 1, : len(counted)] = counted
        rows: np.ndarray = self._shares.dot(streams)
        first = 0
        for model, probes in self._approaches:
            probes.add_arrivals(rows, first, now_s)
            first += len(model.groups)
        return rows
