"""Runs many corridors' control on one event loop, so that none waits for another.

A wide search of cycles and offsets costs several ordinary stages, and at start every corridor wants one.
So half of the workers may make them, for half of the time, and none begins while solves are queuing,
unless a minute has passed without one: a corridor whose stages always come last would never get its turn.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import structlog

from coordinator.solvers import SolveError, Solver
from coordinator.stages.control import SILENT_S, CorridorControl
from coordinator.stages.decisions import Decision
from coordinator.stages.job import StageJob, StageResult, solve_stage
from protocols import messages
from protocols.messages import StageCall
from protocols.service import Metric, counter_metrics
from protocols.transport import Clock, Publication

RIVAL_MEMORY_S = 300.0  # longer than the gap between two calls at the longest cycle
_QUEUE_PATIENCE_S = 60.0
_OWN_CALLS_KEPT = 8
_COUNTERS = ("stages", "wide_searches", "deadlines_missed", "bad_messages", "solves_failed", "faults")

log = structlog.get_logger()


@dataclass
class _Corridor:
    control: CorridorControl
    solving: asyncio.Task[None] | None = None
    own_calls: deque[Publication] = field(default_factory=lambda: deque(maxlen=_OWN_CALLS_KEPT))
    rivals: frozenset[str] = frozenset()
    failure: str = ""  # of the last stage
    last: Decision | None = None
    last_latency_s: float = math.nan


class Runner:
    def __init__(
        self,
        coordinator_id: str,
        controls: Mapping[str, CorridorControl],
        solver: Solver,
        publish: Callable[[Publication], None],
        on_decision: Callable[[Decision], None],
        clock: Clock = time.time,
    ) -> None:
        self.stray_messages = 0
        self._id = coordinator_id
        self._corridors = {name: _Corridor(control) for name, control in controls.items()}
        self._solver = solver
        self._publish = publish
        self._on_decision = on_decision
        self._clock = clock
        self._solving = 0
        self._searches: list[tuple[float, float]] = []  # wide ones: their start, and the end of their rest
        for control in controls.values():
            control.counters.update(dict.fromkeys(_COUNTERS, 0))

    def on_message(self, publication: Publication) -> None:
        name = publication.topic.removeprefix(f"{messages.ROOT}/").partition("/")[0]
        corridor = self._corridors.get(name)
        if corridor is None:
            self.stray_messages += 1
            return
        try:
            corridor.control.on_message(publication, self._clock())
            if publication.topic == messages.topic(StageCall, name):
                self._look_for_twin(corridor, publication)
            else:
                self._step(corridor)  # The last forecast of a stage starts its solve at once.
        except Exception as error:
            self._fault(corridor, error)

    def tick(self) -> None:
        for corridor in self._corridors.values():
            try:
                self._step(corridor)
                self._report_rivals(corridor)
            except Exception as error:
                self._fault(corridor, error)

    async def close(self) -> None:
        tasks = [corridor.solving for corridor in self._corridors.values() if corridor.solving]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def problems(self) -> Iterator[str]:
        return (text for name in self._corridors for text in self.problems_of(name))

    def problems_of(self, name: str) -> Iterator[str]:
        corridor = self._corridors[name]
        if corridor.rivals:
            yield f"corridor {name} is also claimed by: {', '.join(sorted(corridor.rivals))}"
        if corridor.failure:
            yield f"corridor {name}: the last stage failed: {corridor.failure}"

    def metrics(self) -> Iterator[Metric]:
        yield Metric("tscs_coordinator_stray_messages_total", self.stray_messages)
        for name, corridor in self._corridors.items():
            control, last = corridor.control, corridor.last
            yield from counter_metrics("tscs_coordinator", control.counters, corridor=name)
            heard = [s for s in control.statuses.values() if abs(self._clock() - s.time_s) <= SILENT_S]
            gauges = [
                ("signals", len(control.corridor.signals), "Signals in the corridor file"),
                ("signals_heard", len(heard), "Signals with a recent status"),
                ("signals_adaptive", sum(s.mode == "adaptive" for s in heard), "Signals under control"),
                ("rivals", len(corridor.rivals), "Other coordinators that call this corridor"),
            ]
            yield from (Metric(f"tscs_coordinator_{n}", v, {"corridor": name}, h) for n, v, h in gauges)
            if last is not None:
                times = [
                    ("solve", last.solve_s, "Processor time of the last solve"),
                    ("latency", corridor.last_latency_s, "From the last stage's forecasts to its plans"),
                    ("stage_time", last.time_s, "When the last stage ended"),
                ]
                for n, v, h in times:
                    yield Metric(f"tscs_coordinator_last_{n}_seconds", v, {"corridor": name}, h)

    def _step(self, corridor: _Corridor) -> None:
        now_s = self._clock()
        corridor.control.hurried = self._busy(now_s)
        calls, job = corridor.control.tick(now_s)
        for call in calls:
            corridor.own_calls.append(call)
            self._publish(call)
        if job is not None:
            if corridor.solving is not None:
                corridor.solving.cancel()  # Its stage is over.
            corridor.solving = asyncio.create_task(self._solve(corridor, job))
            self._count(corridor.solving, job, corridor.control, now_s)

    def _busy(self, now_s: float) -> bool:
        workers = self._solver.workers
        searching = sum(start_s <= now_s < end_s for start_s, end_s in self._searches)
        recent = any(start_s <= now_s < end_s + _QUEUE_PATIENCE_S for start_s, end_s in self._searches)
        return (self._solving > workers and recent) or searching >= max(workers // 2, 1)

    def _count(self, task: asyncio.Task[None], job: StageJob, control: CorridorControl, now_s: float) -> None:
        wide = any(each.explore and each.stage != "minor" for each in job.problems)
        self._solving += 1
        if wide:
            control.counters["wide_searches"] += 1
            self._searches = [each for each in self._searches if each[1] > now_s] + [(now_s, math.inf)]

        def ended(_: object) -> None:
            self._solving -= 1
            if wide:
                self._searches.remove((now_s, math.inf))
                self._searches.append((now_s, 2 * self._clock() - now_s))

        task.add_done_callback(ended)

    async def _solve(self, corridor: _Corridor, job: StageJob) -> None:
        began_s = self._clock()
        control = corridor.control
        result: StageResult | None = None
        try:
            try:
                result = await self._solver.run(solve_stage, job, job.deadline_s - began_s)
                corridor.failure = ""
            except SolveError as error:
                control.counters["solves_failed"] += 1
                corridor.failure = str(error).strip().rpartition("\n")[2]
                log.error("solve_failed", corridor=control.corridor.id, serial=job.serial, cause=str(error))
            orders, decision = control.finish(job, result, self._clock())
            for order in orders:
                self._publish(order)
            if decision is not None:
                corridor.last, corridor.last_latency_s = decision, self._clock() - began_s
                _log_decision(decision)
                self._on_decision(decision)
        except Exception as error:
            self._fault(corridor, error)

    def _look_for_twin(self, corridor: _Corridor, publication: Publication) -> None:
        """A call in our name that we did not send: someone has copied the settings file."""
        if publication not in corridor.own_calls:
            try:
                call = messages.decode(publication)
            except messages.BadMessageError:
                return
            if isinstance(call, StageCall) and call.coordinator == self._id:
                corridor.control.rivals[self._id] = self._clock()

    def _report_rivals(self, corridor: _Corridor) -> None:
        now_s, seen = self._clock(), corridor.control.rivals
        rivals = frozenset(name for name, when_s in seen.items() if abs(now_s - when_s) <= RIVAL_MEMORY_S)
        name = corridor.control.corridor.id
        for rival in sorted(rivals - corridor.rivals):
            log.error("rival_coordinator", corridor=name, rival=rival, same_id=rival == self._id)
        for rival in sorted(corridor.rivals - rivals):
            log.info("rival_gone", corridor=name, rival=rival)
        corridor.rivals = rivals

    def _fault(self, corridor: _Corridor, error: Exception) -> None:
        """A bug of ours. It is loud, but it costs only this corridor, whose edges fall back by themselves."""
        corridor.control.counters["faults"] += 1
        if corridor.failure != repr(error):
            corridor.failure = repr(error)
            log.error("corridor_fault", corridor=corridor.control.corridor.id, exc_info=error)


def _log_decision(decision: Decision) -> None:
    log.info(
        "stage_solved",
        corridor=decision.corridor,
        stage=decision.stage,
        serial=decision.serial,
        reason=decision.reason,
        changed=[each.signal for each in decision.signals if each.after != each.before],
        solve_s=round(decision.solve_s, 3),
        timed_out=decision.timed_out,
    )
