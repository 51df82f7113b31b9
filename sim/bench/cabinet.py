"""What stands at each signal on the bench: a controller, emulated or real, and a monitor that watches it."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AsyncExitStack

from msgspec import structs

from corridor.errors import InputError
from corridor.model import Signal
from corridor.plan import mask_members, phase_mask
from edge_agent.controller.polling import channels, phase_groups
from protocols.ntcip import objects as ntcip
from protocols.ntcip.client import SnmpLink
from protocols.ntcip.credentials import Community
from protocols.transport import ControllerLink, LinkError, LinkTimeoutError, Oid, RefusedError
from sim.bench.spec import Hardware, RunSpec
from sim.emulator import HOLD_TIMER, Controller, MemoryLink
from sim.emulator.server import LOOPBACK, SnmpServer
from sim.safety import SafetyMonitor
from sim.wiring import Actuation, Indications

SLOTS_PER_S = 5  # exchanges with a real controller
MAX_SILENCE_S = 10.0
_LOCKSTEP_TIMEOUT_S = 30.0  # A busy machine must not turn into a lost packet.
_STATUS = (
    ntcip.PHASE_STATUS_GROUP_GREENS,
    ntcip.PHASE_STATUS_GROUP_YELLOWS,
    ntcip.PHASE_STATUS_GROUP_WALKS,
    ntcip.PHASE_STATUS_GROUP_PED_CLEARS,
    ntcip.PHASE_STATUS_GROUP_PHASE_NEXTS,
    ntcip.PHASE_STATUS_GROUP_PHASE_ONS,
)


class Cabinet(ABC):
    def __init__(self, signal: Signal, measured_from_s: float, tolerance_s: float = 0.05) -> None:
        self.signal = signal
        self.shown = Indications()
        self.actuations: Sequence[Actuation] = ()  # still to come in this second, in time order
        self.monitor = SafetyMonitor(signal, tolerance_s)
        self.greens: list[tuple[int, float, float]] = []  # the phase, start and end of each that has ended
        self.changes: list[tuple[float, Indications]] | None = None  # give it a list to keep every one
        self._green_since_s: dict[int, float] = {}
        self.green_s: dict[int, float] = dict.fromkeys(signal.phase_table(), 0.0)  # in the measured time
        self._changed_s = self._measured_from_s = measured_from_s

    @property
    def preempted(self) -> bool:
        return False

    def show(self, time_s: float, shown: Indications) -> None:
        self.monitor.observe(time_s, shown, self.preempted)
        if self.changes is not None:
            self.changes.append((time_s, shown))
        if shown.green != self.shown.green:
            self._green_since_s |= dict.fromkeys(mask_members(shown.green & ~self.shown.green), time_s)
            ended = mask_members(self.shown.green & ~shown.green)
            self.greens += [(number, self._green_since_s[number], time_s) for number in ended]
        if time_s > self._measured_from_s:
            for number in mask_members(self.shown.green):
                self.green_s[number] = self.green_s.get(number, 0.0) + time_s - self._changed_s
            self._changed_s = time_s
        self.shown = shown

    async def open(self, stack: AsyncExitStack) -> None:  # noqa: B027
        """Get ready to run."""

    @abstractmethod
    async def link(self, stack: AsyncExitStack) -> ControllerLink:
        """A link for the edge agent."""

    @abstractmethod
    async def advance(self, time_s: int, ped_calls: Sequence[int]) -> None:
        """Run to the end of the second whose detections are in `actuations`."""


class EmulatedCabinet(Cabinet):
    def __init__(self, signal: Signal, spec: RunSpec) -> None:
        super().__init__(signal, spec.scenario.measured_from_s)
        options = (
            structs.replace(spec.emulator, **HOLD_TIMER) if spec.holds and spec.has_edges else spec.emulator
        )
        self.controller = Controller(signal, spec.scenario.start_s, options, self.show)
        self._wire = spec.transport == "wire"

    @property
    def preempted(self) -> bool:
        return hasattr(self, "controller") and bool(
            self.controller.preempt
        )  # It shows a green as it is made.

    async def link(self, stack: AsyncExitStack) -> ControllerLink:
        if not self._wire:
            return MemoryLink(self.controller)
        server = await stack.enter_async_context(SnmpServer(self.controller))
        return await stack.enter_async_context(SnmpLink(LOOPBACK, server.port, timeout_s=_LOCKSTEP_TIMEOUT_S))

    def run_to(self, time_s: float) -> None:
        """Run to an instant within the second, at which a request arrives."""
        actuations, due = self.actuations, 0
        while due < len(actuations) and actuations[due].time_s <= time_s:
            due += 1
        self.actuations = actuations[due:]
        self.controller.advance(time_s, actuations[:due])

    async def advance(self, time_s: int, ped_calls: Sequence[int]) -> None:
        self.controller.advance(time_s, self.actuations, ped_calls)
        self.actuations = ()


class HardwareCabinet(Cabinet):
    """Each second of SUMO's detections is played into the controller during the same second of the wall clock."""

    _link: ControllerLink

    def __init__(self, signal: Signal, hardware: Hardware, measured_from_s: float) -> None:
        super().__init__(signal, measured_from_s, tolerance_s=2.5 / SLOTS_PER_S)
        self._hardware = hardware
        self._groups = phase_groups(signal)
        self._status = [
            *((*column, group) for column in _STATUS for group in self._groups),
            ntcip.UNIT_FLASH_STATUS,
        ]
        self._by_detector = True
        self._on: set[int] = set()
        self._written: list[tuple[Oid, int]] = []
        self._answered_s = time.time()

    async def link(self, stack: AsyncExitStack) -> ControllerLink:
        host, port, community = self._hardware.host, self._hardware.port, self._hardware.community
        return await stack.enter_async_context(SnmpLink(host, port, Community(community), timeout_s=0.5))

    async def open(self, stack: AsyncExitStack) -> None:
        try:
            self._link = await self.link(stack)
            await self._read()
            try:
                await self._link.get([(*ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, 1)])
            except RefusedError:
                self._by_detector = False  # Before v03 there are only phase calls, which give no counts.
        except LinkError as error:
            raise InputError(f"the controller for signal {self.signal.id}: {error}") from error
        stack.push_async_callback(self._exchange, set(), ())

    async def advance(self, time_s: int, ped_calls: Sequence[int]) -> None:
        for slot in range(1, SLOTS_PER_S + 1):
            end_s = time_s - 1 + slot / SLOTS_PER_S
            seen = set()  # A pulse within one slot is stretched to fill it.
            for each in self.actuations:
                if end_s - 1 / SLOTS_PER_S < max(each.time_s, time_s - 0.999) <= end_s + 1e-6:
                    (self._on.add if each.on else self._on.discard)(each.channel)
                    seen |= {each.channel} if each.on else set()
            await asyncio.sleep(end_s - time.time())
            await self._exchange(self._on | seen, ped_calls if slot == SLOTS_PER_S else ())
        if time.time() - self._answered_s > MAX_SILENCE_S:
            raise InputError(
                f"the controller for signal {self.signal.id} has not answered for {MAX_SILENCE_S:.0f} s"
            )

    async def _exchange(self, on: set[int], pressed: Sequence[int]) -> None:
        if self._by_detector:
            groups = sorted({(channel + 7) // 8 for channel in channels(self.signal)})
            masks = [
                (ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, groups, phase_mask(on)),
                (ntcip.PEDESTRIAN_DETECTOR_CONTROL_GROUP_ACTUATION, self._groups, phase_mask(pressed)),
            ]
        else:
            detectors = (each for _, group in self.signal.lane_groups() for each in group.detectors)
            called = phase_mask(phase for each in detectors if each.channel in on for phase in each.phases)
            masks = [
                (ntcip.PHASE_CONTROL_GROUP_VEH_CALL, self._groups, called),
                (ntcip.PHASE_CONTROL_GROUP_PED_CALL, self._groups, phase_mask(pressed)),
            ]
        pairs: list[tuple[Oid, int]] = [
            ((*column, g), mask >> 8 * (g - 1) & 0xFF) for column, rows, mask in masks for g in rows
        ]
        try:
            if pairs != self._written or round(time.time() * SLOTS_PER_S) % SLOTS_PER_S == 0:
                await self._link.set(pairs)
                self._written = pairs
            await self._read()
        except LinkTimeoutError:
            return
        except LinkError as error:
            raise InputError(f"the controller for signal {self.signal.id} refuses calls: {error}") from error

    async def _read(self) -> None:
        *values, flash = (
            value if isinstance(value, int) else 0 for value in await self._link.get(self._status)
        )
        rows = iter(values)
        green, yellow, walk, clear, following, timing = (
            sum(next(rows) << 8 * (group - 1) for group in self._groups) for _ in _STATUS
        )
        self._answered_s = time.time()
        shown = Indications(
            green, yellow, walk, clear, following, flash != ntcip.NOT_FLASH, timing & ~(green | yellow)
        )
        if shown != self.shown:
            self.show(self._answered_s, shown)
