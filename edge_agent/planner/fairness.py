"""Withdraws the arterial's priority while the side streets queue longer than under the agency's plan."""

from collections.abc import Mapping

from corridor.model import Signal
from edge_agent.observations import Outlook

MEMORY_S = 400.0
MAX_STEP_S = 15.0
FAIR_SHARE = 0.8  # of the uniform delay at the programmed splits, which actuation and right on red undercut
STEEPNESS = 4.0
MAX_LEAD = 1.4  # of the side streets' weight over the arterial's


class SideStreetGuard:
    def __init__(self, signal: Signal) -> None:
        plan, phases = signal.plan, signal.phase_table()
        self._cycle_s = plan.cycle_s
        self._reds_s = {
            group.id: max(
                plan.cycle_s - sum(plan.splits_s[n] - phases[n].clearance_s for n in group.served_by), 0
            )
            for approach, group in signal.lane_groups()
            if not approach.major and group.served_by and group.main_movement.turn != "right"
        }
        self._queue_veh_s = self._agency_veh_s = self._last_s = 0.0

    def minor_weight(self, outlook: Mapping[str, Outlook], major: float, minor: float, now_s: float) -> float:
        elapsed_s, self._last_s = min(now_s - self._last_s, MAX_STEP_S), now_s
        queue_veh = agency_veh = 0.0
        for name, red_s in self._reds_s.items():
            seen = outlook[name]
            ratio = min(seen.flow_vph / max(seen.sat_flow_vph, 1.0), 1 - red_s / self._cycle_s, 0.9)
            queue_veh += seen.queue_veh
            agency_veh += seen.flow_vph / 3600 * red_s**2 / (2 * self._cycle_s * (1 - ratio))  # Webster
        kept = 1 - elapsed_s / MEMORY_S
        self._queue_veh_s = kept * self._queue_veh_s + queue_veh * elapsed_s
        self._agency_veh_s = kept * self._agency_veh_s + agency_veh * elapsed_s
        excess = self._queue_veh_s / (FAIR_SHARE * self._agency_veh_s + 1.0)
        return max(min(minor * float(excess**STEEPNESS), MAX_LEAD * major), minor)
