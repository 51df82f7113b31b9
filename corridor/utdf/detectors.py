"""Detector channels for one approach. UTDF gives zones by lane group, with no channel numbers."""

from collections.abc import Iterator, Mapping

from msgspec import structs

from corridor.model import Approach, Detector, LaneGroup
from corridor.plan import Phase
from corridor.utdf.tables import Records
from corridor.utdf.timing import Warn

DEFAULT_ZONE_M = 15.2  # 50 ft
ADVANCE_LOOP_M = 1.8
ADVANCE_LEAD_S = 8.0
_MAX_ZONES = 5
_MAX_ZONE_M = 100.0
_MIN_ADVANCE_M = 25.0
_ADVANCE_LINK_SHARE = 0.55  # of a link; the rest is left for the exit of the junction upstream
_CALLS, _EXTENDS = 1, 2


def with_detectors(
    approach: Approach,
    rows: Records,
    phases: Mapping[int, Phase],
    channels: Iterator[int],
    advance_loops: bool,
    warn: Warn,
) -> Approach:
    """One channel for each zone in each lane."""
    room_m = approach.length_m - 2 * approach.stop_line_m  # from the stop line to the junction upstream
    longest_bay_m = max(group.bay_length_m for group in approach.lane_groups)
    setback_m = round(
        min(max(ADVANCE_LEAD_S * approach.speed_mps, longest_bay_m + 10), _ADVANCE_LINK_SHARE * room_m)
    )
    groups = []
    for group in approach.lane_groups:
        zones = _zones(rows, group, phases, room_m, warn)
        detectors = [
            structs.replace(zone, channel=next(channels), lane=lane)
            for zone in zones
            for lane in range(group.lanes)
        ]
        if advance_loops and setback_m >= _MIN_ADVANCE_M:
            # A bay's lanes lie on the outside of their group.
            full = range(group.lanes - group.bay_lanes)
            first = group.bay_lanes if group.main_movement.turn in ("left", "u-turn") else 0
            lanes = range(group.lanes) if group.bay_length_m > setback_m else [first + lane for lane in full]
            detectors += [
                Detector(
                    channel=next(channels),
                    lane=lane,
                    setback_m=setback_m,
                    length_m=ADVANCE_LOOP_M,
                    assumed=True,
                )
                for lane in lanes
            ]
        groups.append(structs.replace(group, detectors=tuple(detectors)))
    return structs.replace(approach, lane_groups=tuple(groups))


def _zones(
    rows: Records, group: LaneGroup, phases: Mapping[int, Phase], room_m: float, warn: Warn
) -> list[Detector]:
    column, metres = group.id, rows.utdf.metres
    named = dict.fromkeys(rows.whole(f"DetectPhase{index}", column) for index in range(1, 5))
    called = [number for number in named if number in phases]
    count = rows.whole("numDetects", column)
    for number in named if count > 0 else ():
        if number > 0 and number not in phases:
            warn(f"{column}'s detectors name phase {number}, which has no timing; it is left out")
    if count > _MAX_ZONES:
        warn(f"{column} has {count} detectors; those past {_MAX_ZONES} are left out")
    zones = []
    for index in range(1, min(count, _MAX_ZONES) + 1):
        near_m = metres(rows.number(f"DetectPos{index}", column))
        far_m = near_m + metres(rows.number(f"DetectSize{index}", column))
        if near_m < 0:
            near_m = 0.0
            warn("the parts of zones that lie past the stop line are left out")
        if far_m - near_m < 0.5:
            far_m = near_m + (ADVANCE_LOOP_M if near_m > DEFAULT_ZONE_M else DEFAULT_ZONE_M)
            warn(f"zones of length 0 are taken to be {DEFAULT_ZONE_M} m long at the stop line, else 1.8 m")
        if near_m + ADVANCE_LOOP_M > room_m:
            warn(f"{column}'s detector {index} is too far back for its link; it is left out")
            continue
        length_m = round(min(far_m - near_m, _MAX_ZONE_M, room_m - near_m), 1)
        if length_m < far_m - near_m - 0.1:
            warn(f"{column}'s detector {index} is cut from {far_m - near_m:.1f} m to {length_m} m")
        flags = rows.whole(f"DetectType{index}", column, _CALLS | _EXTENDS)
        zones.append(
            Detector(
                channel=1,
                setback_m=round(near_m, 1),
                length_m=length_m,
                phase=called[0] if called else None,
                other_phases=tuple(called[1:]),
                calls=bool(flags & _CALLS),
                extends=bool(flags & _EXTENDS),
                delay_s=rows.number(f"DetectDelay{index}", column),
                extend_s=rows.number(f"DetectExtend{index}", column),
            )
        )
    served = group.served_by
    recalled = any(phases[number].recall != "none" for number in served)
    if served and not recalled and not any(zone.calls and set(zone.phases) & set(served) for zone in zones):
        warn(f"nothing calls a phase for {column}; it is given a stop-line zone on phase {served[0]}")
        zones.append(Detector(channel=1, length_m=DEFAULT_ZONE_M, phase=served[0]))
    return zones
