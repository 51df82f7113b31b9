"""What the API says of corridors and signals. What is not known is null, and what is old has its age."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from coordinator.operations.recorder import GUIDED, Recorder
from coordinator.operations.rows import Alarm
from coordinator.operations.supervision import Supervisor
from coordinator.operations.timeline import fits
from corridor.arterial import stations_m, through_phases
from corridor.geo import LocalPlane
from corridor.model import Corridor, Signal
from corridor.network import lines, neighbours
from corridor.plan import Plan, split_starts_s

STALE_FORECAST_S = 300.0  # longer than any cycle
_UNHEARD = {
    False: ("silent", "no status from the edge agent"),
    True: ("agency", "the corridor file leaves it to the agency, so it has no edge agent"),
}

Json = dict[str, Any]


def alarm_views(supervisor: Supervisor, alarms: Iterable[Alarm]) -> list[Json]:
    """Those that nobody has acknowledged first, and then the newest."""
    ordered = sorted(alarms, key=lambda alarm: (alarm.acknowledged_s is not None, -alarm.id))
    return [each._asdict() | {"ending": supervisor.alarms.ending(each)} for each in ordered]


def _open_alarms(supervisor: Supervisor, name: str, signal_id: int | None = None) -> list[Json]:
    alarms = supervisor.alarms.open.values()
    own = (each for each in alarms if each.corridor in ("", name))
    return alarm_views(
        supervisor, (each for each in own if signal_id is None or each.signal in (None, signal_id))
    )


def _state(supervisor: Supervisor, name: str, signal: Signal, now_s: float) -> Json:
    recorder = supervisor.recorders[name]
    status, scheme = recorder.status(signal.id, now_s), recorder.control.scheme_of(signal.id)
    guided = status is not None and status.mode == "adaptive" and scheme in GUIDED
    silence_s = recorder.control.silence_s(signal.id, now_s)
    mode, reason = (status.mode, recorder.reason(status)) if status else _UNHEARD[signal.control == "agency"]
    directive = recorder.control.orders.directives.get(signal.id, supervisor.default)
    return {
        "id": signal.id,
        "name": signal.name,
        "control": signal.control,
        "mode": mode,
        "reason": reason,
        "delivery": status.delivery if status else None,
        "directive": directive if signal.control == "adaptive" else "agency",
        "scheme": scheme,
        "cycle_s": status.running.plan.cycle_s if status and status.running else None,
        "keeps_cycle": not (guided and scheme == "cycle-free"),
        "plan_is_guide": guided,
        "status_age_s": round(silence_s, 1) if math.isfinite(silence_s) else None,
    }


def glances(supervisor: Supervisor, names: Collection[str]) -> list[Json]:
    """`alarms` says what is wrong at this moment, however briefly; `alarm_count` counts those that were raised."""
    of_corridor, of_signal = defaultdict[str, list[str]](list), defaultdict[object, list[str]](list)
    for each in supervisor.conditions(names):
        of_corridor[each.corridor].append(
            each.text if each.signal is None else f"signal {each.signal}: {each.text}"
        )
        of_signal[each.corridor, each.signal].append(each.text)
    by_signal = Counter(key[:2] for key in supervisor.alarms.open)
    by_corridor = Counter(key[0] for key in supervisor.alarms.open)
    now_s, found = supervisor.clock(), []
    for name in names:
        corridor, alarms = supervisor.recorders[name].control.corridor, of_corridor[""] + of_corridor[name]
        signals: list[Json] = [
            _state(supervisor, name, signal, now_s)
            | {"alarms": of_signal[name, signal.id], "alarm_count": by_signal[name, signal.id]}
            for signal in corridor.signals
        ]
        found.append(
            {
                "id": name,
                "name": corridor.name or name,
                "modes": dict(Counter(each["mode"] for each in signals)),
                "healthy": not alarms,
                "alarms": alarms,
                "alarm_count": by_corridor[name],
                "cycle_s": max((each["cycle_s"] for each in signals if each["cycle_s"]), default=None),
                "signals": signals,
            }
        )
    return found


def map_view(supervisor: Supervisor) -> list[Json]:
    """Metres east and north. Corridors whose files give an origin share the plane of the first of them."""
    common, found = None, []
    for glance in glances(supervisor, supervisor.recorders):
        corridor = supervisor.recorders[glance["id"]].control.corridor
        located = bool(corridor.latitude_deg or corridor.longitude_deg)
        own = LocalPlane(corridor.latitude_deg, corridor.longitude_deg)
        common = common or (own if located else None)
        signals = []
        for signal, state in zip(corridor.signals, glance["signals"], strict=True):
            x_m, y_m = signal.x_m, signal.y_m
            if common and located:
                x_m, y_m = common.to_xy_m(
                    own.latitude_deg + y_m / own.north_m_per_deg, own.longitude_deg + x_m / own.east_m_per_deg
                )
            shown = {key: state[key] for key in ("id", "name", "mode", "alarm_count")}
            signals.append(shown | {"x_m": round(x_m), "y_m": round(y_m)})
        links = [(a, b) for a, others in neighbours(corridor.signals).items() for b in others if a < b]
        found.append(
            {
                "id": corridor.id,
                "name": glance["name"],
                "located": located,
                "signals": signals,
                "links": links,
            }
        )
    return found


def _queues(supervisor: Supervisor, name: str, signal: Signal) -> Json:
    recorder, now_s = supervisor.recorders[name], supervisor.clock()
    forecast, heard = recorder.control.forecasts.get(signal.id), recorder.status(signal.id, now_s) is not None
    groups = {each.group: each for each in forecast.groups} if forecast else {}
    fresh = heard and forecast is not None and abs(now_s - forecast.time_s) < STALE_FORECAST_S
    approaches = [
        {
            "id": approach.id,
            "major": approach.major,
            "queue_veh": round(sum(each.queue_veh for each in own), 1),
            "flow_vph": round(sum(each.flow_vph for each in own)),
            "valid": fresh and all(each.valid for each in own),
        }
        for approach in signal.approaches
        if (own := [groups[group.id] for group in approach.lane_groups if group.id in groups])
    ]
    return {"approaches": approaches, "forecast_time_s": forecast.time_s if forecast else None}


def _arterial(recorder: Recorder, line: Corridor) -> Json:
    """What one time-space diagram needs."""
    stations, rows = stations_m(line), []
    for signal in line.signals:
        timeline = recorder.timelines[signal.id]
        row: Json = {"id": signal.id, "station_m": round(stations[signal.id])}
        for key, way in (("forward", 1), ("backward", -1)):
            phases = through_phases(line, signal, way)
            row[f"{key}_greens"] = timeline.greens(phases)
            row[f"{key}_planned"] = timeline.planned(phases, signal.phase_table())
        rows.append(row)
    speeds_mps = [a.speed_mps for signal in line.signals for a in signal.approaches if a.major]
    speed_mps = round(sum(speeds_mps) / len(speeds_mps), 1) if speeds_mps else None
    return {"name": line.name, "speed_mps": speed_mps, "signals": rows}


def corridor_view(supervisor: Supervisor, name: str) -> Json:
    recorder, (view,) = supervisor.recorders[name], glances(supervisor, [name])
    corridor, last = recorder.control.corridor, recorder.last
    arterials = [_arterial(recorder, line) for line in lines(corridor)]
    on_first = {row["id"]: row for each in reversed(arterials) for row in each["signals"]}
    on_none: Json = {"station_m": None, "forward_greens": [], "backward_greens": []}
    for signal, state in zip(corridor.signals, view["signals"], strict=True):
        timeline, status = recorder.timelines[signal.id], recorder.control.statuses.get(signal.id)
        state |= _queues(supervisor, name, signal) | {
            "status_time_s": status.time_s if status else None,
            "seen": timeline.seen,
        }
        state |= {key: on_first.get(signal.id, on_none)[key] for key in on_none}
    return view | {
        "time_s": supervisor.clock(),
        "local_time": supervisor.local_time().isoformat(timespec="seconds"),
        "speed_mps": arterials[0]["speed_mps"] if arterials else None,
        "arterials": arterials,
        "orders": supervisor.orders(name),
        "orders_stored": supervisor.stored(name),
        "default_directive": supervisor.default,
        "scheme": recorder.control.scheme,
        "cycle_range_s": supervisor.cycle_range_s(name),
        "last_stage": last and {"time_s": last.time_s, "stage": last.stage, "reason": last.reason},
        "open_alarms": _open_alarms(supervisor, name),
    }


def _rings(signal: Signal, plan: Plan | None) -> Json | None:
    phases = signal.phase_table()
    if plan is None or not fits(plan, phases):
        return None
    starts_s = split_starts_s(plan)
    rings = [
        [
            {
                "phase": number,
                "start_s": starts_s[number],
                "split_s": plan.splits_s[number],
                "yellow_s": phases[number].yellow_s,
                "red_s": phases[number].red_s,
                "coordinated": number in plan.coordinated_phases,
            }
            for group in ring
            for number in group
        ]
        for ring in plan.sequence
    ]
    barriers_s = sorted({starts_s[group[0]] for ring in plan.sequence for group in ring if group})
    return {"cycle_s": plan.cycle_s, "offset_s": plan.offset_s, "rings": rings, "barriers_s": barriers_s}


def _layout(signal: Signal) -> Json:
    """What the live view needs to draw the intersection."""
    groups = [
        {
            "id": group.id,
            "approach": approach.id,
            "heading_deg": approach.heading_deg,
            "turn": group.main_movement.turn,
            "phases": group.main_movement.phases,
            "permitted_phases": group.main_movement.permitted_phases,
        }
        for approach, group in signal.lane_groups()
    ]
    return {"lane_groups": groups, "major_phases": sorted(signal.major_phases())}


def signal_view(supervisor: Supervisor, name: str, signal: Signal) -> Json:
    recorder, now_s, (glance,) = supervisor.recorders[name], supervisor.clock(), glances(supervisor, [name])
    state: Json = next(each for each in glance["signals"] if each["id"] == signal.id)
    status, timeline = recorder.status(signal.id, now_s), recorder.timelines[signal.id]
    sensing, phases = status.sensing if status else None, signal.phase_table()
    polled = status is not None and (status.observed is None or status.time_s - status.observed.to_s < 30)
    advised = [
        each.after.plan
        for each in (recorder.last.signals if recorder.last else ())
        if each.signal == signal.id
    ]
    detectors: list[Json] = [
        {
            "channel": each.channel,
            "lane_group": group.id,
            "setback_m": each.setback_m,
            "health": sensing.detector_faults.get(each.channel, "ok") if sensing and polled else "unknown",
        }
        for _, group in signal.lane_groups()
        for each in group.detectors
    ]
    timed = supervisor.orders(name).timed.get(signal.id)
    return (
        state
        | _queues(supervisor, name, signal)
        | _layout(signal)
        | {
            "corridor": name,
            "time_s": now_s,
            "order": supervisor.orders(name).signals.get(signal.id),
            "timed_order": timed if timed and now_s < timed.until_s else None,
            "base_plan": _rings(signal, signal.plan),
            "current_plan": _rings(signal, status.running.plan if status and status.running else None),
            "shadow_plan": _rings(signal, advised[0]) if advised and state["mode"] == "shadow" else None,
            "seen": timeline.seen,
            "phases": [
                {"phase": n, "greens": timeline.greens((n,)), "planned": timeline.planned((n,), phases)}
                for n in sorted(phases)
            ],
            "detectors": sorted(detectors, key=lambda each: each["channel"]),
            "bsm_per_s": sensing and sensing.bsm_per_s,
            "penetration": sensing and sensing.penetration,
            "clock_offset_s": sensing and sensing.clock_offset_s,
            "open_alarms": _open_alarms(supervisor, name, signal.id),
        }
    )
