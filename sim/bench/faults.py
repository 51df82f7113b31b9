"""Things that go wrong on the street. Most are done to the adaptive arm of a run, and then repaired."""

from collections.abc import Mapping

from corridor.errors import InputError
from corridor.rules import yellow_traps
from edge_agent.store import MemoryStore
from protocols.ntcip import objects as ntcip
from sim.bench.cabinet import Cabinet, EmulatedCabinet
from sim.bench.result import Recovery
from sim.bench.spec import RunSpec
from sim.bench.system import AdaptiveSystem
from sim.emulator import Controller
from sim.emulator.database import SEQUENCES
from sim.emulator.unit import REBOOT_S
from sim.options import Fault

LENGTH_S = 300  # or a third of the measured time, if that is less
EDGE_CLOCK_STEP_S, CONTROLLER_CLOCK_STEP_S = 37.0, -23.0
CENTRAL_INTERVAL_S = 5
SLOW_REPLY_S, SLOW_OBJECTS = 0.2, 8
_SHORT_S: dict[Fault, int] = {
    "controller-reboot": REBOOT_S,
    "preemption": 60,
    "central-flash": 60,
    "scheduled-flash": 60,
    "state-lost": 30,
}
_NO_PREEMPT = ((*ntcip.PREEMPT_CONTROL_STATE, 2), 0)  # It changes nothing, and restarts the backup timer.
_FLASH_ACTION = 2


def other_sequence(controller: Controller) -> int:
    """A stored order that makes no new yellow trap, and moves the arterial's phases least; 0 if there is none."""
    signal = controller.signal
    own, coordinated = signal.plan.sequence, set(signal.plan.coordinated_phases)
    found = []
    for number in range(2, SEQUENCES + 1):
        order = controller.database.sequence(number)
        moved = [new for old, new in zip(sum(own, ()), sum(order, ()), strict=True) if old != new]
        if moved and yellow_traps(signal, order) <= yellow_traps(signal, own):
            found.append((sum(not coordinated.isdisjoint(group) for group in moved), -len(moved), number))
    return min(found)[2] if found else 0


class FaultInjector:
    """A fault that strikes one signal strikes the middle one. It begins a sixth of the way into the measured time."""

    def __init__(self, spec: RunSpec, cabinets: Mapping[int, Cabinet], system: AdaptiveSystem | None) -> None:
        assert spec.fault is not None
        scenario, self._fault, self._system = spec.scenario, spec.fault, system
        self._controller = self._struck(list(cabinets.values()))
        began_s = scenario.measured_from_s + scenario.measured_s // 6
        length_s = _SHORT_S.get(self._fault, min(LENGTH_S, scenario.measured_s // 3))
        self.recovery = Recovery(
            fault=self._fault,
            signal=self._controller.signal.id,
            began_s=began_s,
            repaired_s=scenario.end_s + 1 if self._fault == "central-system" else began_s + length_s,
        )
        if self._fault == "scheduled-flash":
            self._controller.set([((*ntcip.TIMEBASE_ASC_PATTERN, _FLASH_ACTION), ntcip.FLASH_PATTERN)])

    def _struck(self, cabinets: list[Cabinet]) -> Controller:
        middle = len(cabinets) // 2
        for _, cabinet in sorted(enumerate(cabinets), key=lambda each: abs(each[0] - middle)):
            if not isinstance(cabinet, EmulatedCabinet):
                raise InputError(f"--fault strikes signal {cabinet.signal.id}, which must be emulated")
            if self._fault != "sequence-mismatch" or other_sequence(cabinet.controller):
                return cabinet.controller
        raise InputError(
            "--fault sequence-mismatch needs a signal whose phases can safely run in another order"
        )

    async def step(self, time_s: int) -> None:
        recovery, system = self.recovery, self._system
        if time_s < recovery.began_s:
            return
        if time_s in (recovery.began_s, recovery.repaired_s):
            self._set_controller(time_s == recovery.began_s)
            if system:
                await self._set_system(system, time_s == recovery.began_s)
        if (time_s - recovery.began_s) % CENTRAL_INTERVAL_S == 0:
            if self._fault in ("central-system", "state-lost"):
                self._controller.set([_NO_PREEMPT])
            elif self._fault == "central-flash" and time_s < recovery.repaired_s:
                self._controller.set([(ntcip.SYSTEM_PATTERN_CONTROL, ntcip.FLASH_PATTERN)])
        if system:
            self._watch(system, time_s)

    def _watch(self, system: AdaptiveSystem, time_s: int) -> None:
        recovery, edges = self.recovery, system.edges.values()
        if time_s == recovery.began_s:
            ours = (change.timing.plan.cycle_s for change in system.plans[-len(edges) :])
            recovery.cycle_s = max(self._controller.signal.plan.cycle_s, *ours, 0)
        if recovery.adaptive_after_s is not None:
            return
        command = self._controller.database.number(ntcip.SYSTEM_PATTERN_CONTROL)
        if recovery.agency_after_s is None and command in (ntcip.NO_PATTERN, ntcip.FLASH_PATTERN):
            recovery.agency_after_s = time_s - recovery.began_s
        if time_s > recovery.repaired_s and all(
            edge.agent and edge.agent.mode == "adaptive" and edge.agent.authority.confirmed for edge in edges
        ):
            recovery.adaptive_after_s = time_s - recovery.repaired_s

    def _set_controller(self, broken: bool) -> None:
        controller = self._controller
        match self._fault:
            case "controller-reboot" if broken:
                controller.reboot()
            case "clock-step":
                controller.clock.error_s += CONTROLLER_CLOCK_STEP_S * (1 if broken else -1)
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
            case "central-flash" if not broken:
                controller.set([(ntcip.SYSTEM_PATTERN_CONTROL, ntcip.NO_PATTERN)])
            case "scheduled-flash":
                controller.set_action(_FLASH_ACTION if broken else 1)
            case "slow-controller":
                controller.max_objects = SLOW_OBJECTS if broken else controller.options.max_objects
            case "sequence-mismatch":
                # The agency changes its pattern's order, and the firmware runs free in the old one.
                number = other_sequence(controller) if broken else 1
                controller.set([((*ntcip.PATTERN_SEQUENCE_NUMBER, 1), number)])
                controller.set_stray_sequence(controller.signal.plan.sequence if broken else None)

    async def _set_system(self, system: AdaptiveSystem, broken: bool) -> None:
        edge = system.edges[self.recovery.signal]
        match self._fault:
            case "coordinator-crash":
                system.control = None if broken else system.start_coordinator()
            case "broker-restart":
                await (system.bus.stop() if broken else system.bus.start())
            case "edge-crash" | "central-system":
                (edge.kill if broken else edge.start)()
            case "state-lost":
                edge.store = MemoryStore()
                (edge.kill if broken else edge.start)()
            case "partition":
                system.bus.cut = {edge.name} if broken else set()
            case "snmp-loss":
                edge.cable.unplugged = broken
            case "clock-step":
                edge.clock_error_s = EDGE_CLOCK_STEP_S * broken
            case "rsu-silent":
                for each in system.edges.values():
                    each.radio_on = not broken
            case "slow-controller":
                usual_s = system.spec.scenario.imperfections.snmp_latency_s
                edge.cable.latency_s = SLOW_REPLY_S if broken else usual_s
