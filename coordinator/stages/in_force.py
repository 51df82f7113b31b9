"""Which plan each signal runs: the last that we ordered, or the agency's own."""

from collections import deque
from collections.abc import Collection

from corridor.model import Corridor, Signal
from corridor.rules import plan_faults
from protocols.messages import PlanOrder, Status, TimedPlan

_PLANS_REMEMBERED = 8


def running_plan(signal: Signal, status: Status, now_s: float) -> TimedPlan:
    """What the controller reports, if that is a valid plan, and else the file's."""
    if status.running and not plan_faults(status.running.plan, signal.phase_table(), signal.plan):
        return status.running
    return TimedPlan(plan=signal.plan, zero_s=now_s - now_s % 86_400)


class PlansInForce:
    def __init__(self, corridor: Corridor) -> None:
        self.agency: dict[int, TimedPlan] = {}  # as each controller was last seen to run by itself
        self._signals = {signal.id: signal for signal in corridor.signals}
        self._sent: dict[int, PlanOrder] = {}
        self._ours = {
            signal_id: deque[dict[int, int]](maxlen=_PLANS_REMEMBERED) for signal_id in self._signals
        }

    def note_sent(self, order: PlanOrder) -> None:
        self._sent[order.signal] = order
        ours, plan = self._ours[order.signal], order.timing.plan
        agency = self.agency.get(order.signal) or self._signals[order.signal]
        if plan.splits_s != agency.plan.splits_s and plan.splits_s not in ours:
            ours.append(plan.splits_s)

    def note_status(self, status: Status) -> None:
        """The agency may run another plan than the file's. One of ours runs on for a while after we let go."""
        running, signal = status.running, self._signals[status.signal]
        if (
            running
            and status.mode != "adaptive"
            and not status.in_transition
            and running != self.agency.get(signal.id)
            and running.plan.splits_s not in self._ours[signal.id]
            and not plan_faults(running.plan, signal.phase_table(), signal.plan)
        ):
            self.agency[signal.id] = running

    def ordered(self, now_s: float) -> set[int]:
        """The signals whose last order has not expired."""
        return {signal_id for signal_id, order in self._sent.items() if order.expires_s > now_s}

    def forget(self, signal_id: int) -> bool:
        """True if the signal had an order."""
        return self._sent.pop(signal_id, None) is not None

    def forget_all_but(self, signal_ids: Collection[int]) -> None:
        self._sent = {signal_id: order for signal_id, order in self._sent.items() if signal_id in signal_ids}

    def timing(self, signal: Signal, status: Status, now_s: float) -> TimedPlan:
        """The plan to improve on: our last order while that stands, else what the controller runs."""
        order = self._sent.get(signal.id)
        if order and order.expires_s > now_s and order.serial != status.rejected_serial:
            return self.agency.get(signal.id, order.timing) if order.directive == "agency" else order.timing
        return running_plan(signal, status, now_s)
