"""Turns a plan and the outlook into holds and force-offs. The controller times every safety interval."""

import math
from collections.abc import Mapping

import numpy as np

from corridor.model import Signal
from edge_agent.observations import ControllerSample, Outlook, PhaseCommands
from edge_agent.phase_control.cycle import CycleClock
from edge_agent.phase_control.holding import HOLDS_S, HoldingCosts
from edge_agent.phase_control.rings import Ending, RingWatch, bit
from protocols.messages import PlanOrder

MAX_GAP_S = 5.0  # after a longer break in polling, what was known of the rings is void
EARLY_S = 6.0  # how far a coordinated green may end before its yield point
LATE_S = 6.0  # and any green after its force-off
PULL = 0.5
MAX_WAIT_S = 110.0


class PhaseTimer:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._last_s = -math.inf
        self._restart()

    def _restart(self) -> None:
        self._watch = RingWatch(self._signal)
        self._clock = CycleClock(self._watch)
        self._costs = HoldingCosts(self._signal, self._watch)

    def commands(
        self, sample: ControllerSample, order: PlanOrder, outlook: Mapping[str, Outlook], now_s: float
    ) -> PhaseCommands:
        elapsed_s, self._last_s = now_s - self._last_s, now_s
        if not 0 <= elapsed_s <= MAX_GAP_S:
            self._restart()
            elapsed_s = 0.0
        watch = self._watch
        watch.observe(sample, order.timing.plan.sequence, now_s)
        self._clock.advance(order.timing, now_s)
        self._costs.observe(outlook, order, elapsed_s)
        weighing = order.early_end and all(seen.valid for seen in outlook.values())
        hold = sum(bit(number) for number in watch.phases)
        force_off = 0
        for ending in watch.endings(now_s):
            mask = sum(bit(number) for number in ending.phases)
            if self._worth_ending(ending, order, outlook, now_s) if weighing else self._due(ending, now_s):
                force_off |= mask
            elif not weighing and self._may_gap_out(ending, order, outlook):
                hold &= ~mask
        return PhaseCommands(hold=hold & ~force_off, force_off=force_off)

    def longest_wait_s(self, now_s: float) -> float:
        return now_s - min(self._watch.called_since_s.values(), default=now_s)

    def _force_off_s(self, ending: Ending) -> float:
        return max(self._clock.force_off_s(number) for number in ending.phases)

    def _due(self, ending: Ending, now_s: float) -> bool:
        return now_s + 0.5 >= self._force_off_s(ending)

    def _may_gap_out(self, ending: Ending, order: PlanOrder, outlook: Mapping[str, Outlook]) -> bool:
        """An actuated phase is left to its own passage timer once its queue has gone."""
        return all(
            self._watch.phases[number].recall != "max"
            and number not in order.timing.plan.coordinated_phases
            and self._costs.queue_veh(number, outlook) < 1
            for number in ending.phases
        )

    def _worth_ending(
        self, ending: Ending, order: PlanOrder, outlook: Mapping[str, Outlook], now_s: float
    ) -> bool:
        watch = self._watch
        if now_s + 1 < max(watch.earliest_end_s(number) for number in ending.phases):
            return False
        due_in_s = self._force_off_s(ending) - now_s
        anchored = order.coordinated and not set(ending.phases).isdisjoint(
            order.timing.plan.coordinated_phases
        )
        if anchored and due_in_s > EARLY_S:
            return False
        if order.coordinated:
            left_s = due_in_s + LATE_S
        else:
            left_s = min(watch.called_since_s.values()) + MAX_WAIT_S - now_s
        # However late the signal is, a phase may use its planned green.
        plan = order.timing.plan
        for number in ending.phases:
            planned_s = plan.splits_s[number] - watch.phases[number].clearance_s
            left_s = max(left_s, watch.green_since_s[number] + 0.8 * planned_s - now_s)
        if left_s < 1:
            return True
        costs = self._costs.costs_veh_s(ending, outlook, now_s)
        if anchored:
            costs = costs + PULL * (HOLDS_S - due_in_s) ** 2
        return int(np.argmin(costs[: int(left_s) + 1])) == 0
