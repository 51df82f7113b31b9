"""One run: street, cabinets and control take turns, one simulated second at a time."""

import asyncio
import gc
import logging
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Container, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import fmean
from typing import Self

import structlog
from msgspec import structs

from coordinator.optimizer.retime import retime
from corridor.errors import InputError
from corridor.model import Signal
from corridor.network import lines
from corridor.rules import yellow_traps
from protocols.eventlog import EventLog
from sim.bench.cabinet import Cabinet, EmulatedCabinet, HardwareCabinet
from sim.bench.failures import installed
from sim.bench.faults import FaultInjector
from sim.bench.observers import RedEnds, Tracer
from sim.bench.result import ControlResult, QueueReading, RunResult
from sim.bench.spec import RunSpec
from sim.bench.system import AdaptiveSystem
from sim.comparators.actuated import fully_actuated
from sim.comparators.max_pressure import MaxPressure, Pressures, estimated_pressures, true_pressures
from sim.comparators.nema import nema_programs
from sim.comparators.stage_choice import RULES, StageChoice
from sim.comparators.sumo_programs import actuated_programs, free_nema_programs, own_programs
from sim.comparators.webster import webster_programs
from sim.imported.traffic import ImportedTraffic
from sim.options import FAULTS_OF_BOTH_ARMS
from sim.traffic.simulation import Programs, Traffic

_PROGRESS_STEP_S = 30
_GC_ALLOCATIONS = 50_000
_HARDWARE_LEAD_S = 4  # for building the network, before the wall clock starts to count
_STANDING_HORIZON_S = 30
# In these, SUMO times the signals itself and there are no cabinets.
_SUMO_ARMS: dict[str, Programs] = {"webster": webster_programs, "nema": nema_programs}
_SCENARIO_ARMS = {"sumo": own_programs, "sumo-actuated": actuated_programs, "sumo-free": free_nema_programs}


def _programmed(spec: RunSpec) -> Sequence[Signal]:
    """The signals, with the plans that their controllers hold."""
    signals = [installed(signal, spec.failures) for signal in spec.scenario.corridor.signals]
    if spec.arm == "free":
        return [fully_actuated(signal) if signal.control == "adaptive" else signal for signal in signals]
    if spec.arm.startswith("max-pressure"):
        return [structs.replace(s, coordinated=False) if s.control == "adaptive" else s for s in signals]
    if spec.arm != "retimed":
        return signals
    plans = spec.plans or [each.plan for each in retime(spec.scenario.told(), spec.tuning).corridor.signals]
    return [
        structs.replace(signal, plan=plan, coordinated=True) if signal.control == "adaptive" else signal
        for signal, plan in zip(signals, plans, strict=True)
    ]


def _agency_traps(spec: RunSpec, signal_id: int) -> set[str]:
    """The lane groups that the file's own plan traps. In the baseline it is the only plan there is."""
    signal = spec.scenario.corridor.signal(signal_id)
    if spec.arm == "baseline" or signal.control == "agency":
        return {group.id for _, group in signal.lane_groups()}
    return yellow_traps(signal, signal.plan.sequence, backing_up=not signal.coordinated)


def _unread_loops(spec: RunSpec) -> set[tuple[int, int]]:
    """The signal and channel of each detector that neither calls a phase nor is known to an edge or a log."""
    if spec.event_folder or spec.hardware:
        return set()
    return {
        (signal.id, each.channel)
        for signal in spec.scenario.corridor.signals
        for _, group in signal.lane_groups()
        for each in group.detectors
        if not each.phases and (not spec.has_edges or (each.assumed and spec.detectors == "as-built"))
    }


def open_traffic(
    spec: RunSpec, folder: Path, unread: Container[tuple[int, int]] = ()
) -> Traffic | ImportedTraffic:
    scenario, arm, penetration = spec.scenario, spec.arm, spec.penetration if spec.has_edges else 0.0
    if scenario.corridor.sumo:
        if arm in _SUMO_ARMS:
            raise InputError(f"--arm {arm} is not for an imported scenario; try {', '.join(_SCENARIO_ARMS)}")
        return ImportedTraffic(scenario, folder, penetration, _SCENARIO_ARMS.get(arm), unread)
    if arm in (*_SCENARIO_ARMS, "greedy"):
        raise InputError(f"--arm {arm} needs a file that import-sumo wrote")
    return Traffic(scenario, folder, penetration, programs=_SUMO_ARMS.get(arm), unread=unread)


class Bench:
    """Use with `async with`."""

    traffic: Traffic | ImportedTraffic

    def __init__(self, spec: RunSpec) -> None:
        if spec.hardware:
            start_s = int(time.time()) + _HARDWARE_LEAD_S
            spec = structs.replace(spec, scenario=structs.replace(spec.scenario, start_s=start_s))
        self.spec, self.scenario = spec, spec.scenario
        self.system = AdaptiveSystem(spec) if spec.has_edges else None
        self.cabinets: dict[int, Cabinet] = {}
        self._choice: StageChoice | None = None
        self._stack = AsyncExitStack()
        self._fault: FaultInjector | None = None
        self._pressure: MaxPressure | None = None
        self._tracers: list[Tracer] = []
        self._queues: list[QueueReading] = []
        self._began_s = time.process_time()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            await self._open(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def _open(self, stack: AsyncExitStack) -> None:
        spec, scenario = self.spec, self.scenario
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.traffic = open_traffic(spec, folder, _unread_loops(spec))
        if scenario.corridor.sumo and spec.arm in RULES:
            ours = [signal for signal in scenario.corridor.signals if signal.control == "adaptive"]
            self._choice = StageChoice(ours, RULES[spec.arm], scenario.start_s)
        self._red_ends = RedEnds(self.traffic)
        hardware = {each.signal: each for each in spec.hardware}
        for signal in () if self._choice or spec.arm in (*_SUMO_ARMS, *_SCENARIO_ARMS) else _programmed(spec):
            cabinet: Cabinet
            if signal.id in hardware:
                cabinet = HardwareCabinet(signal, hardware[signal.id], scenario.measured_from_s)
            else:
                cabinet = EmulatedCabinet(signal, spec)
                cabinet.controller.events = [] if spec.event_folder else None
            cabinet.monitor.agency_traps = _agency_traps(spec, signal.id)
            await cabinet.open(stack)
            self.cabinets[signal.id] = cabinet
        if self.system:
            await self.system.open(self._ours(), stack)
            stack.push_async_callback(self.system.stop)
        if spec.fault and (self.system or (self.cabinets and spec.fault in FAULTS_OF_BOTH_ARMS)):
            self._fault = FaultInjector(spec, self._ours(), self.system)
        if spec.arm.startswith("max-pressure") and not self._choice:
            self._pressure = MaxPressure(
                [each.controller for each in self._emulated() if each.signal.control == "adaptive"],
                self._pressures,
            )
        if spec.record and self.cabinets:
            self._tracers = [Tracer(scenario, self.traffic, line) for line in lines(scenario.corridor)]

    def _pressures(self, time_s: int) -> Pressures:
        if self.system is None:
            assert isinstance(self.traffic, Traffic)
            return true_pressures(self.traffic)
        return estimated_pressures((edge.agent for edge in self.system.edges.values() if edge.agent), time_s)

    def _ours(self) -> dict[int, Cabinet]:
        """The others have no edge agent, and run the agency's plan in every arm."""
        return {key: each for key, each in self.cabinets.items() if each.signal.control != "agency"}

    def _emulated(self) -> list[EmulatedCabinet]:
        return [each for each in self.cabinets.values() if isinstance(each, EmulatedCabinet)]

    @property
    def done(self) -> bool:
        return self.traffic.time_s >= self.scenario.end_s

    async def step(self) -> None:
        cabinets = self.cabinets
        time_s, actuations, ped_calls, fixes = self.traffic.step(
            self._choice.step(self.traffic.time_s)
            if self._choice
            else {key: each.shown for key, each in cabinets.items()}
        )
        for failure in self.spec.failures:
            elapsed_s = time_s - self.scenario.start_s
            actuations[failure.signal] = failure.applied(time_s, elapsed_s, actuations[failure.signal])
        for key, each in cabinets.items():
            each.actuations = actuations[key]
        if self.system:
            await self.system.catch_up(time_s)
        moves = [each.advance(time_s, ped_calls.get(key, ())) for key, each in cabinets.items()]
        if self.spec.hardware:
            await asyncio.gather(*moves)
        else:
            for move in moves:
                await move
        if self._fault:
            await self._fault.step(time_s)
        if self.system:
            buses = (
                self.traffic.bus_routes() if self.spec.priority and isinstance(self.traffic, Traffic) else {}
            )
            await self.system.step(time_s, fixes, buses)
            if time_s > self.scenario.measured_from_s:
                self._read_queues(self.system, time_s)
        if self._pressure:
            self._pressure.step(time_s)
        for tracer in self._tracers:
            tracer.step(time_s, {key: each.shown for key, each in cabinets.items()})

    def _read_queues(self, system: AdaptiveSystem, time_s: int) -> None:
        for signal_id, groups in self._red_ends.step(
            {key: each.shown for key, each in self.cabinets.items()}
        ):
            if (edge := system.edges.get(signal_id)) and (agent := edge.agent):
                standing = agent.estimator.standing_veh(_STANDING_HORIZON_S)
                self._queues += [
                    QueueReading(
                        time_s, signal_id, group.id, true_veh / group.lanes, standing[group.id] / group.lanes
                    )
                    for group, true_veh in groups
                ]

    async def finish(self) -> RunResult:
        scenario, greens_s = self.scenario, {}
        for signal_id, cabinet in self.cabinets.items():
            cabinet.show(self.traffic.time_s, cabinet.shown)
            cycles = scenario.measured_s / cabinet.signal.plan.cycle_s
            greens_s[signal_id] = {
                number: total_s / cycles for number, total_s in sorted(cabinet.green_s.items())
            }
        for cabinet in self._emulated() if self.spec.event_folder else ():
            log = EventLog(Path(self.spec.event_folder or ""), cabinet.signal.id)
            log.write(cabinet.controller.events or ())
        return RunResult(
            traffic=self.traffic.finish(),
            violations=[text for cabinet in self.cabinets.values() for text in cabinet.monitor.violations],
            file_traps=[name for cabinet in self.cabinets.values() for name in cabinet.monitor.file_traps],
            greens={key: each.greens for key, each in self.cabinets.items() if self.spec.record},
            mean_greens_s=greens_s,
            control=await self._control_result(self.system) if self.system else None,
            traces=[tracer.trace() for tracer in self._tracers],
            cpu_s=time.process_time() - self._began_s,
        )

    async def _control_result(self, system: AdaptiveSystem) -> ControlResult:
        await system.stop()
        counters = sum((edge.counters for edge in system.edges.values()), Counter[str]())
        counters.update(system.control.counters if system.control else {})
        # The centralized variant carries every datagram to the centre, in place of the forecasts.
        sent_bytes = (
            system.radio_bytes if self.spec.tuning.variant == "centralized" else counters["uplink_bytes"]
        )
        return ControlResult(
            plans=system.plans,
            queue_mae_veh=fmean([abs(each.true_veh - each.estimated_veh) for each in self._queues] or [0.0]),
            queues=self._queues if self.spec.record else [],
            uplink_bytes_per_s=sent_bytes / len(system.edges) / (self.scenario.end_s - self.scenario.start_s),
            solves_s=[decision.solve_s for decision in system.decisions],
            timed_out=sum(decision.timed_out for decision in system.decisions),
            counters=dict(counters),
            spat=system.check_spat(),
            recovery=self._fault.recovery if self._fault else None,
        )


def quiet_logs() -> None:
    """The bench counts what the daemons would log."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))


def run(spec: RunSpec, progress: Callable[[float], None] = lambda _: None) -> RunResult:
    """In this process, which can then make no other run."""

    async def go() -> RunResult:
        async with Bench(spec) as bench:
            gc.freeze()  # The trips would otherwise be looked over again at every collection.
            scenario = bench.scenario
            while not bench.done:
                await bench.step()
                if spec.hardware or bench.traffic.time_s % _PROGRESS_STEP_S == 0:
                    progress((bench.traffic.time_s - scenario.start_s) / (scenario.end_s - scenario.start_s))
            return await bench.finish()

    quiet_logs()
    gc.freeze()
    gc.set_threshold(_GC_ALLOCATIONS)
    return asyncio.run(go())
