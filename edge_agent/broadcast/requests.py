"""Reads a signal request (SRM) as real senders write it, and follows its vehicle along an approach.

Senders repeat a request in place of updating it, name another lane while they stand still, leave out the time of
arrival, and never cancel. So the vehicle's own position is believed before its lane, and its first approach is kept.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edge_agent.broadcast.groups import SiteMap
from edge_agent.planner.terms import WeightedArrival
from edge_agent.radio.lanes import FAN, ApproachLine
from protocols.j2735 import bsm
from protocols.j2735.spat import time_stamp

MAX_ARRIVAL_S = 100.0
_MATCH_DEG = 45
_PAST_M = 12.0  # beyond the stop line; a bus that waits there may creep, and its position wanders
_STANDING_MPS = 1.4
_VEHICLE_M = 7.5  # of a standing queue
_PULLING_AWAY_MPS2 = 1.2
_OVERDUE_S = 3.0  # after its stated arrival, in green, a vehicle that gives no position has gone


class Fix(NamedTuple):
    x_m: float
    y_m: float
    heading_deg: float | None
    speed_mps: float | None


class Ask(NamedTuple):
    """One request of one SRM."""

    sender: tuple[str, Any]
    role: str
    sequence: int
    package: Mapping[str, Any]  # as it was sent
    fix: Fix | None
    arrival_s: float | None  # from now, by its own account

    @property
    def cancels(self) -> bool:
        return bool(self.package["request"]["requestType"] == "priorityCancellation")


def asks(message: Mapping[str, Any], site: SiteMap, utc_s: float) -> Iterator[Ask]:
    """Those for this intersection. A vehicle has one request at a signal, so the first that stands is taken."""
    vehicle, ours = message["requestor"], site.intersection
    packages = [
        each
        for each in message.get("requests", ())
        if ours
        and each["request"]["id"]["id"] == ours.id
        and (not ours.region or each["request"]["id"].get("region") in (None, 0, ours.region))
    ]
    packages.sort(key=lambda each: each["request"]["requestType"] == "priorityCancellation")
    for package in packages[:1]:
        yield Ask(
            next(iter(vehicle["id"].items())),
            vehicle.get("type", {}).get("role") or "none-unknown",
            message.get("sequenceNumber", 0),
            package,
            _fix(vehicle.get("position"), site),
            _stated_arrival_s(package, utc_s),
        )


def _fix(place: Mapping[str, Any] | None, site: SiteMap) -> Fix | None:
    if (
        place is None
        or place["position"]["lat"] >= bsm.NO_LATITUDE
        or place["position"]["long"] >= bsm.NO_LONGITUDE
    ):
        return None
    degrees = (place["position"][name] / bsm.UNITS_PER_DEGREE for name in ("lat", "long"))
    heading, speed = place.get("heading", bsm.NO_HEADING), place.get("speed", {}).get("speed", bsm.NO_SPEED)
    return Fix(
        *site.geometry.plane.to_xy_m(*degrees),
        heading * bsm.HEADING_UNIT_DEG if heading < bsm.NO_HEADING else None,
        speed * bsm.SPEED_UNIT_MPS if speed < bsm.NO_SPEED else None,
    )


def _stated_arrival_s(package: Mapping[str, Any], utc_s: float) -> float | None:
    minute, millisecond = time_stamp(utc_s)
    if "second" not in package:
        return None
    if package.get("minute") == 0 and minute > 2 and package["second"] <= MAX_ARRIVAL_S:
        return float(package["second"])  # Some send the whole seconds to go.
    arrival_s = (package["second"] - millisecond) / 1000
    arrival_s = (
        arrival_s + 60 * (package["minute"] - minute) if "minute" in package else (arrival_s + 5) % 60 - 5
    )
    return arrival_s if -MAX_ARRIVAL_S < arrival_s < 3 * MAX_ARRIVAL_S else None


def _back_m(line: ApproachLine, fix: Fix) -> float | None:
    """From the stop line; None if it is not on this approach."""
    back_m, right_m, line_deg = line.locate(fix.x_m, fix.y_m)
    fan_m = FAN * max(back_m - line.drawn_m, 0.0)
    astray = fix.heading_deg is not None and abs(math.remainder(fix.heading_deg - line_deg, 360)) > _MATCH_DEG
    if astray and (fix.speed_mps is None or fix.speed_mps > _STANDING_MPS):  # A standing heading wanders.
        return None
    return back_m if back_m > -_PAST_M and line.left_m - fan_m < right_m < line.right_m + fan_m else None


@dataclass(slots=True)
class Approaching:
    """Where a vehicle is on its way in."""

    place: int  # among the signal's approaches
    group: int
    back_m: float | None = None
    arrival_s: float = 0.0  # an instant
    stopped: bool | None = None
    gone: bool = False
    _green_s: float = field(default=math.inf, repr=False)

    @classmethod
    def found(cls, ask: Ask, site: SiteMap) -> "Approaching | None":
        named = site.lanes.get((ask.package["request"]["inBoundLane"] or {}).get("lane", -1))
        if ask.fix is None:
            return cls(*named) if named else None
        on = {
            place: back_m
            for place, line in enumerate(site.geometry.lines)
            if (back_m := _back_m(line, ask.fix)) is not None and back_m > 0
        }
        if named and named[0] in on:
            return cls(*named)
        if not on:
            return None
        place = min(on, key=on.__getitem__)
        groups = site.geometry.lines[place].approach.lane_groups
        busiest = max(groups, key=lambda each: (each.main_movement.turn == "through", each.volume_vph))
        return cls(place, groups.index(busiest))

    def follow(self, ask: Ask, site: SiteMap, now_s: float) -> None:
        line, fix = site.geometry.lines[self.place], ask.fix
        named = site.lanes.get((ask.package["request"]["inBoundLane"] or {}).get("lane", -1))
        standing = fix is not None and fix.speed_mps is not None and fix.speed_mps < _STANDING_MPS
        if named and named[0] == self.place and not standing:
            self.group = named[1]
        if fix is None:
            self.arrival_s = self.arrival_s or now_s if ask.arrival_s is None else now_s + ask.arrival_s
            return
        back_m = _back_m(line, fix)
        if back_m is None:
            self.gone = True
            return
        if fix.speed_mps is not None:
            self.stopped = bool(self.stopped or standing)
        self.back_m, free_mps = max(back_m, 0.0), line.approach.speed_mps
        slower_mps = max(free_mps - (free_mps if fix.speed_mps is None else fix.speed_mps), 0.0)
        travel_s = self.back_m / free_mps + min(
            slower_mps**2 / (2 * _PULLING_AWAY_MPS2 * free_mps), self.back_m / 5
        )
        # Only the vehicle knows of a stop that it has still to make.
        self.arrival_s = now_s + max(travel_s, min(ask.arrival_s or 0.0, MAX_ARRIVAL_S))

    def note_green(self, green: bool, now_s: float) -> None:
        self._green_s = min(self._green_s, now_s) if green else math.inf
        if self.back_m is None and now_s > max(self.arrival_s, self._green_s) + _OVERDUE_S:
            self.gone = True

    def weighted(self, site: SiteMap, weight: float, now_s: float) -> WeightedArrival:
        group = site.geometry.lines[self.place].approach.lane_groups[self.group]
        room_veh = math.inf if self.back_m is None else group.lanes * self.back_m / _VEHICLE_M
        return WeightedArrival(
            group.id, min(max(self.arrival_s - now_s, 0.0), MAX_ARRIVAL_S), room_veh, weight
        )
