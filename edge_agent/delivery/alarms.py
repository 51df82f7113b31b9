"""What needs a person at the cabinet. Each alarm holds in every mode, shadow included."""

import math
from collections.abc import Iterator

from edge_agent.controller.ledger import DAMAGED_NAME, Ledger
from edge_agent.controller.polling import channels, phase_groups, volume_period_s
from edge_agent.controller.view import ControllerView
from edge_agent.sensing.persistence import LearnedFile
from edge_agent.settings import AgentSettings
from edge_agent.store import Store
from protocols.messages.status import EdgeAlarm

REVIEW_INTERVAL_S = 5.0
STUCK_PREEMPT_S = 600.0  # longer than nearly every train
NO_VOLUMES_S = 60.0  # or three periods
ROADSIDE_SILENCE_S = 120.0  # or three times the longest silence that has ended by itself
MAX_ROADSIDE_SILENCE_S = 6 * 3600.0
LOW_DISK_BYTES = 50_000_000
_CYCLE_SLACK_S = 30.0


class Alarms:
    def __init__(
        self,
        view: ControllerView,
        ledger: Ledger,
        learned: LearnedFile,
        store: Store,
        settings: AgentSettings,
    ) -> None:
        self.roadside_heard = False  # since the last review
        self._view, self._ledger, self._store, self._settings = view, ledger, store, settings
        self._learned = learned
        self._raised: tuple[EdgeAlarm, ...] = ()
        self._reviewed_s = -math.inf
        self._preempted_s: float | None = None
        self._answering_s: float | None = None
        self._heard_s: float | None = None
        self._patience_s = ROADSIDE_SILENCE_S

    def review(self, answering: bool, now_s: float) -> tuple[EdgeAlarm, ...]:
        if not self._view.unit.preempt:
            self._preempted_s = None
        if not 0 <= now_s - self._reviewed_s < REVIEW_INTERVAL_S:
            self._reviewed_s = now_s
            answering = answering and self._view.ready
            self._answering_s = (self._answering_s or now_s) if answering else None
            found = [*self._of_edge(now_s), *(self._of_controller(now_s) if answering else ())]
            self._raised = tuple(EdgeAlarm(kind=kind, text=text[:500]) for kind, text in found)
        return self._raised

    def _of_controller(self, now_s: float) -> Iterator[tuple[str, str]]:
        view, settings = self._view, self._settings
        number, waited_s = view.waits.longest()
        if waited_s > max(settings.max_wait_s, view.cycle_s + _CYCLE_SLACK_S):
            yield "long-wait", f"A call on phase {number} has waited {waited_s:.0f} s"
        if view.unit.preempt:
            self._preempted_s = self._preempted_s or now_s
            if (length_s := now_s - self._preempted_s) > STUCK_PREEMPT_S:
                yield "stuck-preempt", f"A preempt has lasted {length_s // 60:.0f} minutes"
        delivery = "phase-control" if settings.delivery == "shadow" else settings.delivery
        if unfit := view.unfit_for(delivery):
            yield "unfit", f"The controller is not fit for {delivery} delivery: {unfit}"
        if settings.holds and not view.holds:
            why = view.backup.objection_to_holds(phase_groups(view.signal))
            yield "unsafe-setting", f"Holds are set, and calls are used in their place: {why}"
        quiet_s = now_s - max(view.counted_s or 0.0, self._answering_s or now_s)
        if quiet_s > max(NO_VOLUMES_S, 3 * volume_period_s(view.database.tables)) and channels(view.signal):
            yield "no-volumes", "The controller gives no detector volumes; run tscs probe"

    def _of_edge(self, now_s: float) -> Iterator[tuple[str, str]]:
        if self._ledger.recently_damaged(now_s):
            place = self._store.place(DAMAGED_NAME)
            yield (
                "damaged-state",
                f"The ledger was damaged and is kept as {place}. No download is made for a day",
            )
        elif self._learned.problem:
            yield "damaged-state", self._learned.problem
        silent_s = now_s - (self._heard_s or now_s)
        if self.roadside_heard:
            self.roadside_heard, self._heard_s = False, now_s
            self._patience_s = min(max(self._patience_s, 3 * silent_s), MAX_ROADSIDE_SILENCE_S)
        elif silent_s > self._patience_s:
            yield "roadside-silent", f"The roadside unit has sent nothing for {silent_s // 60:.0f} minutes"
        if (free := self._store.free_bytes()) is not None and free < LOW_DISK_BYTES:
            yield "disk-full", f"The state directory's disk has {free // 1_000_000} MB left"
