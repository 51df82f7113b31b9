"""Tracks of connected vehicles. A track is matched over several fixes, by position and heading together."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from corridor.geometry import bearing_deg, moved
from corridor.model import Corridor
from edge_agent.radio.lanes import FAN, ApproachLine, Geometry, file_geometry, map_geometry
from edge_agent.radio.parts import MapParts
from edge_agent.radio.settings import RadioSettings
from protocols import j2735
from protocols.j2735 import bsm
from protocols.j2735.describe import unwrap_or_map

REPORT_INTERVAL_S = 0.45  # A queue needs no more, though vehicles send ten messages a second.
# Messages are passed over, unread, for as long as they can tell nothing new.
_APPROACHING_S = 1.9
_DISTANT_S = 2.9  # far back, or standing
_ELSEWHERE_S = 3.9  # on another street, or beyond the signal upstream
_LEAVING_S = 14.9
_FAR_M = 150.0
_NEAR_ENTRY_M = 70.0
SILENT_S = 5.0
_STILL_THERE_S = 2.5  # A vehicle that is silent for longer has probably changed its id.
MAX_AGE_S = 10.0  # A secMark further than this from the time of receipt is no time of day.
_MATCH_DEG = 35
_FIXES_TO_MATCH = 2
_FIXES_TO_LOSE = 3
_CROSSED_M = 2.0  # past the stop line; position error alone must not carry a standing car over it
AT_LINE_M = 0.1  # the least distance that is reported before that
_MOVING_MPS = 2.0
_EXIT_M = 22.0  # beyond the far side of the junction's centre, a vehicle has made its turn
_DEFAULT_LENGTH_M = 5.0
_MAP_NEAR_M = 80.0
_MAPS_PER_S = 5  # new ones; each takes milliseconds to decode
_KNOWN_MAPS = 64
_DEFAULTS = RadioSettings()


class VehicleFix(NamedTuple):
    """A vehicle on an approach. Its last has a distance of 0 or less; then one more may tell where it went."""

    track: int  # a number of our own
    approach: str
    time_s: float  # on the vehicle's clock
    received_s: float
    distance_m: float  # from its front bumper to the stop line
    speed_mps: float
    group_odds: Sequence[float]
    lane: int
    exit_heading_deg: float | None = None


class _Track:
    __slots__ = (
        *("back_m", "born_s", "crossed", "doubts", "fixes", "heard_s", "line", "number", "right_m"),
        *("rest_s", "sec_mark", "speed_mps", "time_s", "used_s", "x_m", "y_m"),
    )

    def __init__(self, number: int, received_s: float) -> None:
        self.number = number
        self.born_s = self.heard_s = self.used_s = received_s
        self.rest_s = 0.0  # from `used_s` until another message is of use
        self.time_s = -math.inf
        self.sec_mark = -1
        self.line: ApproachLine | None = None
        self.fixes = self.doubts = 0
        self.crossed = False
        self.x_m = self.y_m = math.nan
        self.back_m = self.right_m = self.speed_mps = 0.0


class Tracker:
    def __init__(self, corridor: Corridor, signal_id: int, settings: RadioSettings = _DEFAULTS) -> None:
        self._counters: Counter[str] = Counter()
        self._bsms = 0
        self.map_id: int | None = None  # of the MAP in use
        self._corridor, self._signal, self._settings = corridor, corridor.signal(signal_id), settings
        self._unwrap = unwrap_or_map if settings.map_bodies else j2735.unwrap
        self._tracks: dict[int, _Track] = {}
        self._fixes: list[VehicleFix] = []
        self._numbered = 0
        self._second = self._swept_s = 0.0
        self._allowance = self._map_allowance = 0
        self._known_maps: set[bytes] = set()
        self._parts = MapParts()
        self._mapped: j2735.Intersection | None = None
        self._use(file_geometry(corridor, self._signal))

    @property
    def counters(self) -> Counter[str]:
        self._counters["bsms"] = self._bsms
        return self._counters

    def _use(self, geometry: Geometry) -> None:
        plane, self._lines = geometry
        self._latitude, self._longitude = (
            d * bsm.UNITS_PER_DEGREE for d in (plane.latitude_deg, plane.longitude_deg)
        )
        self._north_m, self._east_m = (
            m / bsm.UNITS_PER_DEGREE for m in (plane.north_m_per_deg, plane.east_m_per_deg)
        )
        self._entries = [
            moved(line.pieces[0][:2], line.approach.heading_deg, -line.length_m) for line in self._lines
        ]
        stops = [line.pieces[0][:2] for line in self._lines]
        self._centre = sum(x_m for x_m, _ in stops) / len(stops), sum(y_m for _, y_m in stops) / len(stops)
        # A vehicle that heads away, from further out than this, is on no approach, however that bends.
        self._reach_m = 20 + max(
            math.dist(self._centre, piece[:2]) for line in self._lines for piece in line.pieces
        )
        self._tracks.clear()

    def on_datagram(self, data: bytes, received_s: float) -> None:
        """Never raises: what cannot be used is counted."""
        if not 0 <= received_s - self._second < 1:
            self._second = received_s
            self._allowance, self._map_allowance = self._settings.max_datagrams_per_s, _MAPS_PER_S
        self._allowance -= 1
        if self._allowance < 0 or len(data) > self._settings.max_datagram_bytes:
            self._counters["datagrams_shed" if self._allowance < 0 else "datagrams_too_long"] += 1
            return
        try:
            kind, body, start, end = self._unwrap(data)
            if kind == j2735.BSM:
                track = self._tracks.get(int.from_bytes(body[start + 1 : start + 6]) >> 6 & 0xFFFF_FFFF)
                if track is not None and 0 <= received_s - track.used_s < track.rest_s:
                    track.heard_s = received_s
                else:
                    self._on_bsm(j2735.read_motion(body, start, end), received_s)
                self._bsms += 1
            elif kind == j2735.MAP:
                self._on_map(body[start:end])
            else:
                self._counters["other_messages"] += 1
        except j2735.MalformedError:
            self._counters["bad_datagrams"] += 1

    def _on_map(self, body: bytes) -> None:
        if self._settings.use_map and body not in self._known_maps:
            self._map_allowance -= 1
            if self._map_allowance < 0:
                self._counters["datagrams_shed"] += 1
                return
            message = j2735.decode_map(body)
            for each in j2735.intersections(message):
                if self.is_ours(each):
                    self._use_map(each, message.get("layerID"))
            if len(self._known_maps) >= _KNOWN_MAPS:
                self._known_maps.clear()
            self._known_maps.add(body)
        self._counters["maps"] += 1

    def is_ours(self, intersection: j2735.Intersection) -> bool:
        signal, origin_deg = self._signal, intersection.origin_deg
        if self._settings.intersection_id is not None:
            return intersection.id == self._settings.intersection_id
        if origin_deg and (self._corridor.latitude_deg or self._corridor.longitude_deg):
            position = file_geometry(self._corridor, signal).plane.to_xy_m(*origin_deg)
            return math.dist(position, (signal.x_m, signal.y_m)) < _MAP_NEAR_M
        return intersection.id == signal.id

    def _use_map(self, part: j2735.Intersection, layer: int | None) -> None:
        whole = self._parts.add(part, layer)
        if whole != self._mapped and (geometry := map_geometry(self._corridor, self._signal, whole)):
            self._mapped, self.map_id = whole, whole.id
            self._use(geometry)

    def _on_bsm(self, motion: bsm.Motion, received_s: float) -> None:
        _, sender, sec_mark, latitude, longitude, speed, heading, length = motion
        counters = self._counters
        if latitude == bsm.NO_LATITUDE or longitude == bsm.NO_LONGITUDE:
            counters["bsms_without_position"] += 1
            return
        track = self._tracks.get(sender)
        if track is None:
            if len(self._tracks) >= self._settings.max_tracks:
                counters["bsms_past_track_limit"] += 1
                return
            self._numbered += 1
            track = self._tracks[sender] = _Track(self._numbered, received_s)
        lead_s = (sec_mark / 1000 - received_s + 30) % 60 - 30
        timed = sec_mark < bsm.FIRST_RESERVED_SEC_MARK and -MAX_AGE_S < lead_s < MAX_AGE_S
        # Some senders count milliseconds within the second, or repeat one mark, and would never seem to move on.
        stuck = received_s - track.used_s > 1.5 and (sec_mark < 1000 or sec_mark == track.sec_mark)
        time_s = received_s + lead_s if timed and not stuck else received_s
        elapsed_s = time_s - track.time_s
        if -SILENT_S < elapsed_s < REPORT_INTERVAL_S:
            if elapsed_s <= 0:
                counters["bsms_repeated_or_late"] += 1
            return
        x_m, y_m = (longitude - self._longitude) * self._east_m, (latitude - self._latitude) * self._north_m
        speed_mps, heading_deg = speed * bsm.SPEED_UNIT_MPS, heading * bsm.HEADING_UNIT_DEG
        if speed == bsm.NO_SPEED or heading == bsm.NO_HEADING:
            step_m = math.hypot(x_m - track.x_m, y_m - track.y_m)  # nan at the first fix
            if speed == bsm.NO_SPEED:
                speed_mps = min(step_m / abs(elapsed_s), 60.0) if step_m > 2 else 0.0
            if heading == bsm.NO_HEADING:
                heading_deg = bearing_deg((track.x_m, track.y_m), (x_m, y_m)) if step_m > 4 else math.nan
        track.x_m, track.y_m, track.time_s, track.sec_mark = x_m, y_m, time_s, sec_mark
        track.heard_s = track.used_s = received_s
        track.rest_s = 0.0
        self._follow(track, elapsed_s, speed_mps, heading_deg, (length / 100 or _DEFAULT_LENGTH_M) / 2)

    def _follow(
        self, track: _Track, elapsed_s: float, speed_mps: float, heading_deg: float, front_m: float
    ) -> None:
        line = track.line
        if line is None:
            self._find_line(track, speed_mps, heading_deg, front_m)
            return
        back_m, right_m, line_deg = line.locate(track.x_m, track.y_m)
        if track.crossed:
            track.speed_mps = speed_mps
            if math.hypot(back_m + line.approach.stop_line_m, right_m) > _EXIT_M or back_m > front_m + 10:
                self._report(track, line, 0.0, None if math.isnan(heading_deg) else heading_deg)
                track.line, track.crossed = None, False
            return
        back_m -= front_m
        fan_m = FAN * (back_m - line.drawn_m) if back_m > line.drawn_m else 0.0
        astray = speed_mps > _MOVING_MPS and _MATCH_DEG < (heading_deg - line_deg) % 360 < 360 - _MATCH_DEG
        if back_m > 0 and (astray or not line.left_m - fan_m < right_m < line.right_m + fan_m):
            track.doubts += 1
            if track.doubts >= _FIXES_TO_LOSE or track.fixes < _FIXES_TO_MATCH:
                track.line = None
            return
        # Speed is known far better than position, so the fix only corrects dead reckoning.
        track.fixes, track.doubts = track.fixes + 1, 0
        reckoned_m = track.back_m - (track.speed_mps + speed_mps) / 2 * elapsed_s
        gain = 1.0 if abs(back_m - reckoned_m) > 8 else max(1 / track.fixes, 0.3 if speed_mps else 0.1)
        track.back_m = reckoned_m + gain * (back_m - reckoned_m)
        track.right_m += (0.5 if speed_mps else 0.15) * (right_m - track.right_m)
        track.speed_mps = speed_mps
        if track.fixes == _FIXES_TO_MATCH:
            self._inherit(track)
        track.crossed = speed_mps > _MOVING_MPS / 2 and track.back_m < -_CROSSED_M
        if track.fixes > _FIXES_TO_MATCH and track.back_m > 2 * speed_mps:
            distant = track.back_m > _FAR_M or (not speed_mps and track.back_m > 10)
            track.rest_s = _DISTANT_S if distant else _APPROACHING_S
        self._report(track, line, track.back_m if track.crossed else max(track.back_m, AT_LINE_M), None)

    def _report(self, track: _Track, line: ApproachLine, distance_m: float, exit_deg: float | None) -> None:
        if exit_deg is not None or distance_m:
            lane, odds = line.match(track.back_m, track.right_m)
            self._fixes.append(
                VehicleFix(
                    track.number,
                    line.approach.id,
                    track.time_s,
                    track.heard_s,
                    distance_m,
                    track.speed_mps,
                    odds,
                    lane,
                    exit_deg,
                )
            )

    def _find_line(self, track: _Track, speed_mps: float, heading_deg: float, front_m: float) -> None:
        east_m, north_m = track.x_m - self._centre[0], track.y_m - self._centre[1]
        angle = math.radians(heading_deg)
        away_m = east_m * math.sin(angle) + north_m * math.cos(angle)
        if away_m > self._reach_m and speed_mps > _MOVING_MPS:
            track.rest_s = _LEAVING_S
            return
        for line in self._lines:
            if 60 < (heading_deg - line.approach.heading_deg) % 360 < 300 and len(line.pieces) == 1:
                continue
            back_m, right_m, line_deg = line.locate(track.x_m, track.y_m)
            fan_m = FAN * max(back_m - line.drawn_m, 0.0)
            if (
                -_CROSSED_M < back_m - front_m < line.length_m
                and line.left_m - fan_m < right_m < line.right_m + fan_m
                and abs(math.remainder(heading_deg - line_deg, 360)) < _MATCH_DEG
            ):
                track.line, track.fixes, track.doubts = line, 1, 0
                track.back_m, track.right_m, track.speed_mps = back_m - front_m, right_m, speed_mps
                return
        if not math.isnan(heading_deg):
            entry_m = min([math.dist(entry, (track.x_m, track.y_m)) for entry in self._entries])
            track.rest_s = _APPROACHING_S if speed_mps and entry_m < _NEAR_ENTRY_M else _ELSEWHERE_S

    def _inherit(self, track: _Track) -> None:
        """A new id that appears where an old one has just gone silent is the same vehicle."""
        if track.heard_s - track.born_s > SILENT_S:
            return
        for sender, old in self._tracks.items():
            if (
                old.line is track.line
                and 0 < track.born_s - old.heard_s <= SILENT_S
                and old.fixes >= _FIXES_TO_MATCH
                and not old.crossed
            ):
                reckoned_m = old.back_m - (old.speed_mps + track.speed_mps) / 2 * (track.time_s - old.time_s)
                if abs(reckoned_m - track.back_m) < 5 and abs(old.right_m - track.right_m) < 4:
                    track.number = old.number
                    del self._tracks[sender]
                    self._counters["id_changes"] += 1
                    return

    def advance(self, now_s: float) -> None:
        if abs(now_s - self._swept_s) >= 4:
            self._swept_s = now_s
            self._tracks = {
                key: each for key, each in self._tracks.items() if abs(now_s - each.heard_s) <= SILENT_S
            }

    def waiting_inside(self, approach: str, now_s: float) -> int:
        """The vehicles from this approach that have crossed its stop line, and stand or creep in the junction."""
        return sum(
            each.speed_mps < _MOVING_MPS and now_s - each.heard_s <= _STILL_THERE_S
            for each in self._tracks.values()
            if each.crossed and each.line and each.line.approach.id == approach
        )

    def drain(self) -> list[VehicleFix]:
        fixes, self._fixes = self._fixes, []
        return fixes
