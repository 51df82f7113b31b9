"""The state of the intersection, sent only while somebody watches it."""

from collections.abc import Mapping

from corridor.plan import mask_members
from edge_agent.observations import ControllerSample
from edge_agent.sensing import TrafficEstimator
from protocols.messages import Live

LIVE_INTERVAL_S = 0.5
_HORIZON_S = 30


def live_state(
    corridor_id: str,
    signal_id: int,
    sample: ControllerSample,
    flash: bool,
    green_since_s: Mapping[int, float],
    last_greens: Mapping[int, tuple[float, str]],
    estimator: TrafficEstimator,
    now_s: float,
) -> Live:
    outlook = estimator.outlook(now_s, 1)
    return Live(
        corridor=corridor_id,
        signal=signal_id,
        time_s=round(sample.time_s, 2),
        greens=tuple(mask_members(sample.greens)),
        yellows=tuple(mask_members(sample.yellows)),
        calls=tuple(mask_members(sample.vehicle_calls)),
        ped_calls=tuple(mask_members(sample.ped_calls)),
        walks=tuple(mask_members(sample.walks)),
        ped_clears=tuple(mask_members(sample.ped_clears)),
        detectors_on=tuple(mask_members(sample.detectors_on)),
        flash=flash,
        green_since_s=dict(green_since_s),
        last_greens=dict(last_greens),
        queues_veh={
            group: round(max(queue_veh, 0.0), 1)
            for group, queue_veh in estimator.standing_veh(_HORIZON_S).items()
            if outlook[group].valid
        },
        connected_vehicles=estimator.connected_vehicles(now_s),
    )
