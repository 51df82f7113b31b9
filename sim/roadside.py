"""Virtual roadside units: what each signal's radio hears of the connected vehicles around it."""

import random
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from corridor.geo import LocalPlane
from corridor.model import Corridor
from corridor.plan import Record
from protocols.j2735 import bsm
from sim.wiring import VehicleFix

_CELL_M = 100  # of the grid that finds the units near a vehicle
_BATCH = 1024  # random numbers drawn at a time
_GONE_S = 60
_HALF_TURN = 180 * bsm.UNITS_PER_DEGREE


class RoadsideOptions(Record, frozen=True, kw_only=True):
    """Errors are standard deviations. Those of position apply to each axis."""

    range_m: Annotated[float, Meta(gt=0, le=5000)] = 460.0
    loss: Annotated[float, Meta(ge=0, le=1)] = 0.05  # of each message at each unit
    position_error_m: Annotated[float, Meta(ge=0, le=100)] = 1.5  # new for every message
    position_bias_m: Annotated[float, Meta(ge=0, le=100)] = 0.0  # drawn once for each vehicle
    speed_error_mps: Annotated[float, Meta(ge=0, le=10)] = 0.1
    heading_error_deg: Annotated[float, Meta(ge=0, le=90)] = 1.0
    id_lifetime_s: Annotated[float, Meta(ge=1)] = 300.0  # as SAE J2945/1
    clock_offset_s: Annotated[float, Meta(ge=-30, le=30)] = 0.0  # the vehicles' clock less the cabinets'


_DEFAULTS = RoadsideOptions()


class _Sender:
    __slots__ = ("bias_x_m", "bias_y_m", "count", "renew_s", "sent_s", "temporary_id")

    def __init__(self, chance: random.Random, time_s: float, options: RoadsideOptions) -> None:
        self.bias_x_m = chance.gauss(0, options.position_bias_m)
        self.bias_y_m = chance.gauss(0, options.position_bias_m)
        self.sent_s = time_s
        self.renew(chance, time_s + chance.random() * options.id_lifetime_s)  # Its trip began elsewhere.

    def renew(self, chance: random.Random, until_s: float) -> None:
        self.temporary_id = chance.getrandbits(32)
        self.count = chance.getrandbits(7)
        self.renew_s = until_s


class Roadside:
    """A unit at each signal of a corridor. The same seed and fixes give the same bytes."""

    def __init__(self, corridor: Corridor, seed: int, options: RoadsideOptions = _DEFAULTS) -> None:
        self.options = options
        self.counters: Counter[str] = Counter()  # `datagrams` delivered
        self._plane = LocalPlane(corridor.latitude_deg, corridor.longitude_deg)
        self._units = [(signal.id, signal.x_m, signal.y_m) for signal in corridor.signals]
        self._near: dict[tuple[float, float], list[tuple[int, float, float]]] = {}
        self._senders: dict[int, _Sender] = {}
        self._swept_s = 0.0
        self._chance = random.Random(f"roadside {seed}")
        self._errors = self._draw_errors(np.random.default_rng(self._chance.getrandbits(64)))

    def _draw_errors(self, generator: np.random.Generator) -> Iterator[list[float]]:
        options = self.options
        position_m = options.position_error_m
        scales = (position_m, position_m, options.speed_error_mps, options.heading_error_deg)
        while True:
            yield from (generator.standard_normal((_BATCH, len(scales))) * scales).tolist()

    def _units_near(self, cell: tuple[float, float]) -> list[tuple[int, float, float]]:
        x_m, y_m = (cell[0] + 0.5) * _CELL_M, (cell[1] + 0.5) * _CELL_M
        reach_m = self.options.range_m + _CELL_M
        self._near[cell] = [u for u in self._units if (u[1] - x_m) ** 2 + (u[2] - y_m) ** 2 <= reach_m**2]
        return self._near[cell]

    def step(self, time_s: float, fixes: Iterable[VehicleFix]) -> dict[int, list[bytes]]:
        """Each vehicle sends one BSM. Gives the datagrams that each signal's unit forwards."""
        heard: dict[int, list[bytes]] = {signal: [] for signal, _, _ in self._units}
        options, plane, near, senders = self.options, self._plane, self._near, self._senders
        range_squared, loss, draw = options.range_m**2, options.loss, self._chance.random
        sec_mark = round((time_s + options.clock_offset_s) * 1000) % 60_000
        # Half a unit is added to each, so that flooring rounds.
        latitude_0 = plane.latitude_deg * bsm.UNITS_PER_DEGREE + 0.5
        longitude_0 = plane.longitude_deg * bsm.UNITS_PER_DEGREE + 0.5 + _HALF_TURN - 1
        per_north_m = bsm.UNITS_PER_DEGREE / plane.north_m_per_deg
        per_east_m = bsm.UNITS_PER_DEGREE / plane.east_m_per_deg
        for fix, error in zip(fixes, self._errors, strict=False):
            vehicle, x_m, y_m, speed_mps, heading_deg, length_m = fix
            units = near.get(cell := (x_m // _CELL_M, y_m // _CELL_M))
            if units is None:
                units = self._units_near(cell)
            sender = senders.get(vehicle)
            if sender is None:
                sender = senders[vehicle] = _Sender(self._chance, time_s, options)
            elif time_s >= sender.renew_s:
                sender.renew(self._chance, time_s + options.id_lifetime_s)
            sender.sent_s = time_s
            sender.count = sender.count + 1 & 0x7F
            datagram = b""
            for signal, unit_x_m, unit_y_m in units:
                east_m, north_m = x_m - unit_x_m, y_m - unit_y_m
                if east_m * east_m + north_m * north_m > range_squared or draw() < loss:
                    continue
                if not datagram:
                    speed_mps = speed_mps + error[2] if speed_mps > 0.0 else 0.0  # Wheels know a standstill.
                    longitude = int(longitude_0 + (x_m + error[0] + sender.bias_x_m) * per_east_m)
                    datagram = bsm.write_bsm(
                        sender.count,
                        sender.temporary_id,
                        sec_mark,
                        int((latitude_0 + (y_m + error[1] + sender.bias_y_m) * per_north_m) // 1),
                        longitude % (2 * _HALF_TURN) - _HALF_TURN + 1,
                        int(speed_mps / bsm.SPEED_UNIT_MPS + 0.5) if speed_mps > 0.0 else 0,
                        int((heading_deg + error[3] + 360) / bsm.HEADING_UNIT_DEG + 0.5) % bsm.NO_HEADING,
                        int(length_m * 100 + 0.5),
                    )
                heard[signal].append(datagram)
        self.counters["datagrams"] += sum(map(len, heard.values()))
        if abs(time_s - self._swept_s) > _GONE_S:
            self._swept_s = time_s
            self._senders = {key: each for key, each in senders.items() if each.sent_s > time_s - _GONE_S}
        return heard
