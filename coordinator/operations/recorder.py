"""Turns one corridor's decisions and statuses into entries for the history."""

import math
from collections.abc import Iterator

import msgspec

from coordinator.operations.rows import Entry, EventRow, Outcome, PlanRow, RequestRow
from coordinator.operations.timeline import Timeline
from coordinator.stages.control import SILENT_S, CorridorControl
from coordinator.stages.decisions import Decision
from protocols.messages import Scheme, Status, TimedPlan

# In these the edge times each green, so no plan is run as it stands.
GUIDED: tuple[Scheme, ...] = ("in-step", "cycle-free")
_RUNNING_PLAN = "running the coordinator's plan"


def describe_change(before: TimedPlan, after: TimedPlan) -> str:
    old, new, words = before.plan, after.plan, []
    shift_s = round(math.remainder(after.zero_s + new.offset_s - before.zero_s - old.offset_s, new.cycle_s))
    if old.cycle_s != new.cycle_s:
        words.append(f"cycle {old.cycle_s} to {new.cycle_s} s")
    elif shift_s:
        words.append(f"offset {shift_s:+d} s")
    if old.sequence != new.sequence:
        words.append("phase order")
    moves_s = {
        number: split_s - old.splits_s.get(number, 0) for number, split_s in sorted(new.splits_s.items())
    }
    if splits := [
        f"\N{GREEK SMALL LETTER PHI}{number} {by_s:+d}" for number, by_s in moves_s.items() if by_s
    ]:
        words.append(f"splits {', '.join(splits)} s")
    return "; ".join(words) or "no change"


class Recorder:
    def __init__(self, control: CorridorControl) -> None:
        self.control = control
        self.with_edges = [each.id for each in control.corridor.signals if each.control != "agency"]
        self.timelines = {signal.id: Timeline() for signal in control.corridor.signals}
        self.last: Decision | None = None
        self._seen: dict[int, Status] = {}
        self._said: dict[int, str] = {}
        self._awaited: dict[int, int] = {}  # by signal: the serial of the last new plan, until it is answered
        self._listed: dict[int, tuple[TimedPlan, bool, Scheme]] = {}
        self._handed_back: dict[int, str] = {}  # by signal: why the coordinator chose the agency's plan

    def reason(self, status: Status) -> str:
        """An edge cannot tell the operator's choice of the agency's plan from the coordinator's."""
        if status.reason == _RUNNING_PLAN and self.control.scheme_of(status.signal) in GUIDED:
            return "timing its own greens, with the coordinator's plan as a guide"
        if status.mode != "manual" or not status.available:
            return status.reason
        if self.control.corridor.signal(status.signal).control == "pinned":
            return "the corridor file pins it to the agency's plan"
        return self._handed_back.get(status.signal) or status.reason

    def on_decision(self, decision: Decision) -> Iterator[Entry]:
        """An order that only renews the plan before it makes no entry."""
        self.last = decision
        for each in decision.signals:
            advice = each.directive == "shadow" or self.control.statuses[each.signal].delivery == "shadow"
            listing = each.after, advice, self.control.scheme_of(each.signal)
            if each.directive == "agency":
                self._listed.pop(each.signal, None)
                ordered = self.control.orders.directives.get(each.signal) == "agency"
                self._handed_back[each.signal] = (
                    "" if ordered else self._handed_back.get(each.signal) or decision.reason
                )
                continue
            self._handed_back.pop(each.signal, None)
            if self._listed.get(each.signal) == listing:
                continue
            self._listed[each.signal] = listing
            if awaited := self._awaited.pop(each.signal, None):
                yield Outcome("replaced before it ran", decision.corridor, awaited, each.signal)
            if not advice:
                self._awaited[each.signal] = decision.serial
            yield PlanRow(
                corridor=decision.corridor,
                time_s=decision.time_s,
                serial=decision.serial,
                signal=each.signal,
                stage=decision.stage,
                change=describe_change(each.before, each.after),
                reason=decision.reason,
                delay_before_s=round(decision.delay_before_s, 2),
                delay_after_s=round(decision.delay_after_s, 2),
                solve_s=round(decision.solve_s, 3),
                outcome="shadow" if advice else "sent",
                timing=msgspec.json.encode(each.after).decode(),
                scheme=listing[2],
            )

    def status(self, signal_id: int, now_s: float) -> Status | None:
        """None if the edge is silent."""
        return (
            self.control.statuses[signal_id] if self.control.silence_s(signal_id, now_s) <= SILENT_S else None
        )

    def review(self, now_s: float) -> Iterator[Entry]:
        name = self.control.corridor.id
        for signal_id, status in self.control.statuses.items():
            words = (
                f"{status.mode}: {self.reason(status)}"
                if self.status(signal_id, now_s)
                else "the edge is silent"
            )
            if words != self._said.get(signal_id):
                self._said[signal_id] = words
                yield EventRow(name, now_s, signal_id, "", words)
            if status is (before := self._seen.get(signal_id)):
                continue
            for request in status.requests:
                if before is None or request not in before.requests:
                    named = {key: getattr(request, key) for key in RequestRow._fields[3:]}
                    yield RequestRow(name, request.start_s, signal_id, **named)
            self._seen[signal_id] = status
            self.timelines[signal_id].add(status, now_s)
            if awaited := self._awaited.get(signal_id):
                rejected = status.rejected_serial >= awaited
                if rejected or status.confirmed_serial >= awaited:
                    del self._awaited[signal_id]
                    taken = "used as a guide" if self.control.scheme_of(signal_id) in GUIDED else "confirmed"
                    outcome = f"rejected: {status.rejection}" if rejected else taken
                    yield Outcome(outcome, name, awaited, signal_id)
