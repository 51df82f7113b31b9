"""What one solve is given."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from coordinator.optimizer.tuning import Tuning
from corridor.model import Signal
from protocols.messages import GroupForecast, Stage, TimedPlan


class GroupDemand(NamedTuple):
    flow_vps: float
    sat_flow_vps: float
    queue_veh: float = 0.0
    arrivals_vps: tuple[float, ...] = ()  # forecast for each coming second


class SignalState(Struct, frozen=True, kw_only=True):
    signal: Signal
    timing: TimedPlan  # the plan to improve on
    demand: dict[str, GroupDemand]
    pinned: bool = False  # it keeps this plan, and the others coordinate with it
    keeps_order: bool = False  # phase control cannot change which left turn leads
    early_end: bool = False  # the edge ends greens that maximum recall would hold


class Problem(Struct, frozen=True, kw_only=True):
    """Signals in street order. A signal that is left out sends its neighbours an even stream."""

    signals: tuple[SignalState, ...]
    tuning: Tuning
    stage: Stage = "joint"
    now_s: float = 0.0
    live: bool = True  # False: a one-off retiming, with no queues, transition or step limits
    hold_coordination: bool = False  # keep cycle and offsets, and move only splits
    fixed_cycle_s: int | None = None
    turn: int = 0  # counts stages, so that each signal's phase order is reviewed in turn


def demand_of(signal: Signal, forecasts: Mapping[str, GroupForecast]) -> dict[str, GroupDemand]:
    """Each lane group's forecast, held to what its lanes could carry, or else the file's volume."""
    demand = {}
    for _, group in signal.lane_groups():
        sat_flow_vph = group.sat_flow_vph
        forecast = forecasts.get(group.id)
        if forecast is None:
            demand[group.id] = GroupDemand(group.volume_vph / 3600, sat_flow_vph / 3600)
            continue
        demand[group.id] = GroupDemand(
            flow_vps=min(forecast.flow_vph, 1.5 * sat_flow_vph) / 3600,
            sat_flow_vps=min(max(forecast.sat_flow_vph, 0.5 * sat_flow_vph), 1.25 * sat_flow_vph) / 3600,
            queue_veh=min(forecast.queue_veh, 100.0 * group.lanes),
            arrivals_vps=tuple(
                min(count / 100, group.lanes) for count in forecast.arrivals_hundredths_veh[:64]
            ),
        )
    return demand
