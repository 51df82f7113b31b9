"""One controller, as a manager sees it: GET, GETNEXT and SET, with no network and no clock of its own."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

from corridor.model import Signal
from protocols.ntcip import objects as ntcip
from protocols.transport import Oid, RefusedError, Value
from sim.emulator import status
from sim.emulator.detectors import TICKS_PER_S
from sim.emulator.options import EmulatorOptions
from sim.emulator.unit import Unit, ticks
from sim.wiring import Indications

_DEFAULTS = EmulatorOptions()
_PREPARED_REQUESTS = 64
_USE_TIME_BASE = 255  # of systemSyncControl


class Controller(Unit):
    """It starts in step, with the file's plan as pattern 1. `on_change` hears each change of indication."""

    def __init__(
        self,
        signal: Signal,
        start_s: float,
        options: EmulatorOptions = _DEFAULTS,
        on_change: Callable[[float, Indications], None] = lambda _time_s, _shown: None,
    ) -> None:
        super().__init__(signal, start_s, options, on_change)
        self.max_objects = options.max_objects
        self.unreadable: set[Oid] = set()  # a fault: a read of these gives genErr
        self._indexed: set[int] | None = None
        self._found: dict[Oid, status.Reader] = {}
        self._order: list[Oid] = []
        self._prepared: dict[int, tuple[Sequence[Oid], list[status.Reader]]] = {}

    @property
    def _readers(self) -> dict[Oid, status.Reader]:
        """Made when first needed, as most controllers on the bench are never asked anything."""
        if self._indexed is None:
            self._indexed, self._order = self.counting, []
            self._found = {
                oid: partial(values.__getitem__, oid)
                for values in (self.database.values, status.constants(self))
                for oid in values
            }
            self._found.update(status.readers(self))
        return self._found

    @property
    def indications(self) -> Indications:
        return self.rings.shown

    @property
    def answering(self) -> bool:
        """False while it reboots."""
        return self.now >= self.awake_at

    def has(self, oid: Oid) -> bool:
        return oid in self._readers

    def following(self, oid: Oid) -> Oid | None:
        readers = self._readers
        self._order = self._order or sorted(readers)
        place = bisect_right(self._order, oid)
        return self._order[place] if place < len(self._order) else None

    def get(self, oids: Sequence[Oid]) -> list[Value]:
        if self.max_objects:
            self.check_size(len(oids))
        if self.unreadable and (failing := self.unreadable.intersection(oids)):
            raise RefusedError("genErr", min(map(oids.index, failing)) + 1)
        # A poll sends the same tuple each time, and looking its objects up costs more than reading them.
        known = self._prepared.get(id(oids))
        if known is None:
            readers = self._readers
            try:
                known = oids, [readers[oid] for oid in oids]
            except KeyError as error:
                raise RefusedError("noSuchName", oids.index(error.args[0]) + 1) from None
            if isinstance(oids, tuple):
                if len(self._prepared) >= _PREPARED_REQUESTS:
                    self._prepared.clear()
                self._prepared[id(oids)] = known
        return [read() for read in known[1]]

    def check_size(self, objects: int) -> None:
        if self.max_objects and objects > self.max_objects:
            raise RefusedError("tooBig")

    def set(self, pairs: Sequence[tuple[Oid, Value]], community: bytes = b"public") -> None:
        """All or nothing. Raises SetError."""
        database = self.database
        self.check_size(len(pairs))
        database.check(pairs, community, self._readers)
        if database.write(pairs, community):
            self.reconfigure()
            if self.counting != self._indexed:
                self._indexed, self._prepared = None, {}
        controls = []
        for oid, value in pairs:
            if (
                database.rules[oid].kind != "control"
                or oid == ntcip.DB_CREATE_TRANSACTION
                or not isinstance(value, int)
            ):
                continue
            if oid == ntcip.GLOBAL_TIME:
                self.clock.error_s += value - self.clock.utc_s(self.now / TICKS_PER_S)
                continue
            controls.append(oid)
            if oid == ntcip.SYSTEM_SYNC_CONTROL:
                self.system_zero = None if value == _USE_TIME_BASE else self.now - ticks(value)
            elif oid[:-1] == ntcip.PHASE_CONTROL_GROUP_FORCE_OFF:
                inputs, shift = self.rings.inputs, 8 * (oid[-1] - 1)
                inputs.force_off = inputs.force_off & ~(0xFF << shift) | value << shift
        if controls:
            self.on_control(controls)
