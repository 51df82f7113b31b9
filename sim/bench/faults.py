"""Things that go wrong on the street, done to the adaptive arm of a run and then repaired."""

from corridor.errors import InputError
from protocols.ntcip import objects as ntcip
from sim.bench.cabinet import EmulatedCabinet
from sim.bench.result import Recovery
from sim.bench.system import AdaptiveSystem
from sim.emulator.unit import REBOOT_S
from sim.options import Fault

LENGTH_S = 300  # or a third of the measured time, if that is less
EDGE_CLOCK_STEP_S, CONTROLLER_CLOCK_STEP_S = 37.0, -23.0
_SHORT_S: dict[Fault, int] = {"controller-reboot": REBOOT_S, "preemption": 60}


class FaultInjector:
    """A fault that strikes one signal strikes the middle one. It begins a sixth of the way into the measured time."""

    def __init__(self, fault: Fault, system: AdaptiveSystem) -> None:
        scenario = system.spec.scenario
        signal = scenario.corridor.signals[len(scenario.corridor.signals) // 2]
        self._fault, self._system, self._edge = fault, system, system.edges[signal.id]
        if not isinstance(self._edge.cabinet, EmulatedCabinet):
            raise InputError(f"--fault strikes signal {signal.id}, which must be emulated")
        self._controller = self._edge.cabinet.controller
        began_s = scenario.measured_from_s + scenario.measured_s // 6
        length_s = _SHORT_S.get(fault, min(LENGTH_S, scenario.measured_s // 3))
        self.recovery = Recovery(
            fault=fault, signal=signal.id, began_s=began_s, repaired_s=began_s + length_s
        )

    async def step(self, time_s: int) -> None:
        recovery, edges = self.recovery, self._system.edges.values()
        if time_s == recovery.began_s:
            ours = (change.timing.plan.cycle_s for change in self._system.plans[-len(edges) :])
            recovery.cycle_s = max(self._controller.signal.plan.cycle_s, *ours, 0)
        if time_s in (recovery.began_s, recovery.repaired_s):
            await self._set(time_s == recovery.began_s)
        if (
            time_s >= recovery.began_s
            and recovery.agency_after_s is None
            and recovery.adaptive_after_s is None
        ) and self._controller.get([ntcip.SYSTEM_PATTERN_CONTROL]) == [ntcip.NO_PATTERN]:
            recovery.agency_after_s = time_s - recovery.began_s
        running = all(
            edge.agent and edge.agent.mode == "adaptive" and edge.agent.authority.confirmed for edge in edges
        )
        if running and time_s > recovery.repaired_s and recovery.adaptive_after_s is None:
            recovery.adaptive_after_s = time_s - recovery.repaired_s

    async def _set(self, broken: bool) -> None:
        system, edge, controller = self._system, self._edge, self._controller
        match self._fault:
            case "coordinator-crash":
                system.control = None if broken else system.start_coordinator()
            case "broker-restart":
                await (system.bus.stop() if broken else system.bus.start())
            case "edge-crash":
                (edge.kill if broken else edge.start)()
            case "partition":
                system.bus.cut = {edge.name} if broken else set()
            case "snmp-loss":
                edge.cable.unplugged = broken
            case "controller-reboot" if broken:
                controller.reboot()
            case "clock-step":
                edge.clock_error_s = EDGE_CLOCK_STEP_S * broken
                controller.clock.error_s += CONTROLLER_CLOCK_STEP_S * (1 if broken else -1)
            case "rsu-silent":
                for each in system.edges.values():
                    each.radio_on = not broken
            case "detector-stuck":
                calling = [
                    (not approach.major, group.volume_vph, detector.channel)
                    for approach, group in controller.signal.lane_groups()
                    for detector in group.detectors
                    if detector.phase
                ]
                controller.rack.force(
                    max(calling, default=(0, 0, 1))[2], True if broken else None, controller.now
                )
            case "preemption":
                controller.set_preempt(2 if broken else 0)
