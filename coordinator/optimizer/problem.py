"""What one solve is given."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from coordinator.optimizer.tuning import Tuning
from corridor.model import Signal
from protocols.messages import GroupForecast, Stage, TimedPlan

USUAL_DOUBT, MOST_DOUBT = 0.08, 0.2


class GroupDemand(NamedTuple):
    flow_vps: float
    sat_flow_vps: float
    queue_veh: float = 0.0
    arrivals_vps: tuple[float, ...] = ()  # forecast for each coming second
    doubt: float = 0.0  # the standard deviation of the flow's error, as a share of it


class Route(NamedTuple):
    """One direction of one arterial of a network."""

    name: str
    groups: tuple[tuple[int, str], ...]  # the signal and the lane group, wherever it passes one


class SignalState(Struct, frozen=True, kw_only=True):
    signal: Signal
    timing: TimedPlan  # the plan to improve on
    demand: dict[str, GroupDemand]
    pinned: bool = False  # it keeps this plan, and the others coordinate with it
    keeps_order: bool = False  # phase control cannot change which left turn leads
    early_end: bool = False  # the edge ends greens that maximum recall would hold
    max_greens_s: dict[int, float] = {}  # by phase, where the controller would cut a longer green
    agency: TimedPlan | None = None  # what runs when we do not; None: what the corridor file says


class Problem(Struct, frozen=True, kw_only=True):
    """Signals that share a cycle. A signal that is left out sends its neighbours an even stream."""

    signals: tuple[SignalState, ...]
    tuning: Tuning
    stage: Stage = "joint"
    now_s: float = 0.0
    live: bool = True  # False: a one-off retiming, with no queues, transition or step limits
    hold_coordination: bool = False  # keep cycle and offsets, and move only splits
    fixed_cycle_s: int | None = None
    explore: bool = True  # False: only refine the running plan, with no scan of cycles and offsets
    restarts: int = 0  # further tries from shaken offsets, where a better plan is worth the time
    turn: int = 0  # counts stages, so that each signal's phase order is reviewed in turn
    routes: tuple[Route, ...] = ()

    @property
    def flow_vps(self) -> float:
        return sum(each.flow_vps for state in self.signals for each in state.demand.values())


def demand_of(signal: Signal, forecasts: Mapping[str, GroupForecast]) -> dict[str, GroupDemand]:
    """Each lane group's forecast, held to what its lanes could carry, or else the file's volume."""
    demand = {}
    for _, group in signal.lane_groups():
        sat_flow_vph = group.sat_flow_vph
        forecast = forecasts.get(group.id)
        if forecast is None:
            demand[group.id] = GroupDemand(group.volume_vph / 3600, sat_flow_vph / 3600)
            continue
        flow_vph = min(forecast.flow_vph, 1.5 * sat_flow_vph)
        sat_flow_vps = min(max(forecast.sat_flow_vph, 0.5 * sat_flow_vph), 1.25 * sat_flow_vph) / 3600
        if not forecast.valid:
            # Nothing sees this traffic. It is unknown, not gone, so it must not lose its green.
            demand[group.id] = GroupDemand(
                max(flow_vph, group.volume_vph) / 3600, sat_flow_vps, doubt=MOST_DOUBT
            )
            continue
        sd_vph, most = forecast.flow_sd_vph, 100 * group.lanes
        demand[group.id] = GroupDemand(
            flow_vps=flow_vph / 3600,
            sat_flow_vps=sat_flow_vps,
            queue_veh=min(forecast.queue_veh, 100.0 * group.lanes),
            arrivals_vps=tuple(
                [
                    count / 100 if count < most else group.lanes
                    for count in forecast.arrivals_hundredths_veh[:64]
                ]
            ),
            doubt=USUAL_DOUBT if sd_vph is None else min(sd_vph / max(flow_vph, 1.0), MOST_DOUBT),
        )
    return demand
