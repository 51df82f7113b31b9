"""What the API says of corridors and signals."""

from collections import Counter
from typing import Any

import msgspec

from coordinator.operations.supervision import Supervisor
from corridor.arterial import stations_m, through_phases
from corridor.model import Signal
from corridor.plan import Plan, sequence_phases, split_starts_s

Json = dict[str, Any]


def _alarms(supervisor: Supervisor, name: str, signal: Signal) -> list[str]:
    status = supervisor.recorders[name].status(signal.id, supervisor.clock())
    if status is None:
        return ["its edge agent is silent"]
    faults = [f"detector {channel} is {fault}" for channel, fault in status.sensing.detector_faults.items()]
    return [status.reason, *faults] if status.mode == "fallback" else faults


def _state(supervisor: Supervisor, name: str, signal: Signal) -> Json:
    recorder = supervisor.recorders[name]
    status = recorder.status(signal.id, supervisor.clock())
    timed_by_edge = status and status.mode == "adaptive" and status.delivery == "phase-control"
    return {
        "id": signal.id,
        "name": signal.name,
        "mode": status.mode if status else "silent",
        "reason": status.reason if status else "no status from the edge agent",
        "delivery": status.delivery if status else None,
        "directive": recorder.control.orders.directives.get(signal.id, supervisor.default),
        "cycle_s": status.running.plan.cycle_s if status and status.running else None,
        "keeps_cycle": not timed_by_edge or recorder.control.keeps_cycle(),
        "alarms": _alarms(supervisor, name, signal),
    }


def glance(supervisor: Supervisor, name: str) -> Json:
    corridor = supervisor.recorders[name].control.corridor
    signals = [_state(supervisor, name, signal) for signal in corridor.signals]
    alarms = [
        *supervisor.alarms_of(name),
        *(f"signal {s['id']}: {text}" for s in signals for text in s["alarms"]),
    ]
    return {
        "id": name,
        "name": corridor.name or name,
        "modes": Counter(each["mode"] for each in signals),
        "healthy": not alarms,
        "alarms": alarms,
        "cycle_s": max((each["cycle_s"] for each in signals if each["cycle_s"]), default=None),
        "signals": signals,
    }


def _queues(supervisor: Supervisor, name: str, signal: Signal) -> Json:
    forecast = supervisor.recorders[name].control.forecasts.get(signal.id)
    groups = {each.group: each for each in forecast.groups} if forecast else {}
    approaches = [
        {
            "id": approach.id,
            "major": approach.major,
            "queue_veh": round(sum(each.queue_veh for each in own), 1),
            "flow_vph": round(sum(each.flow_vph for each in own)),
            "valid": all(each.valid for each in own),
        }
        for approach in signal.approaches
        if (own := [groups[group.id] for group in approach.lane_groups if group.id in groups])
    ]
    return {"approaches": approaches, "forecast_time_s": forecast.time_s if forecast else None}


def corridor_view(supervisor: Supervisor, name: str) -> Json:
    recorder, view = supervisor.recorders[name], glance(supervisor, name)
    corridor, last = recorder.control.corridor, recorder.last
    stations = stations_m(corridor)
    for signal, state in zip(corridor.signals, view["signals"], strict=True):
        greens = recorder.greens.get(signal.id, {})
        status = recorder.control.statuses.get(signal.id)
        state |= _queues(supervisor, name, signal) | {
            "station_m": round(stations[signal.id]),
            "status_time_s": status.time_s if status else None,
        }
        for key, way in (("forward_greens", 1), ("backward_greens", -1)):
            phases = through_phases(corridor, signal, way)
            state[key] = sorted((start_s, end_s) for (n, start_s), end_s in greens.items() if n in phases)
    speeds_mps = [a.speed_mps for signal in corridor.signals for a in signal.approaches if a.major]
    return view | {
        "time_s": supervisor.clock(),
        "local_time": supervisor.local_time().isoformat(timespec="seconds"),
        "speed_mps": round(sum(speeds_mps) / len(speeds_mps), 1) if speeds_mps else None,
        "orders": msgspec.to_builtins(supervisor.orders(name)),
        "default_directive": supervisor.default,
        "cycle_range_s": supervisor.cycle_range_s(name),
        "last_stage": last and {"time_s": last.time_s, "stage": last.stage, "reason": last.reason},
    }


def _rings(signal: Signal, plan: Plan | None) -> Json | None:
    phases = signal.phase_table()
    if (
        plan is None
        or plan.splits_s.keys() != phases.keys()
        or set(sequence_phases(plan.sequence)) != phases.keys()
    ):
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


def signal_view(supervisor: Supervisor, name: str, signal: Signal) -> Json:
    recorder, state = supervisor.recorders[name], _state(supervisor, name, signal)
    status = recorder.status(signal.id, supervisor.clock())
    sensing = status.sensing if status else None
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
            "health": sensing.detector_faults.get(each.channel, "ok") if sensing else "unknown",
        }
        for _, group in signal.lane_groups()
        for each in group.detectors
    ]
    return (
        state
        | _queues(supervisor, name, signal)
        | {
            "corridor": name,
            "order": supervisor.orders(name).signals.get(signal.id),
            "base_plan": _rings(signal, signal.plan),
            "current_plan": _rings(signal, status.running.plan if status and status.running else None),
            "shadow_plan": _rings(signal, advised[0]) if advised and state["mode"] == "shadow" else None,
            "detectors": sorted(detectors, key=lambda each: each["channel"]),
            "bsm_per_s": sensing and sensing.bsm_per_s,
            "penetration": sensing and sensing.penetration,
            "clock_offset_s": sensing and sensing.clock_offset_s,
        }
    )
