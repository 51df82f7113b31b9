"""A stand-in junction for a log that comes with a detector table and no corridor file."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from corridor.errors import InputError
from corridor.model import FORMAT_VERSION, Approach, Corridor, Detector, LaneGroup, Movement, Signal
from corridor.plan import Phase, Plan
from protocols.eventlog import Code, Event, table_rows, whole_number

SPEED_MPS, ZONE_M, LOOP_M, SAT_FLOW_VPH = 15.0, 15.0, 1.8, 1800
_COLUMNS = {
    "DeviceId": ("deviceid", "signalid"),
    "Phase": ("phase",),
    "Parameter": ("parameter", "channel"),
    "Function": ("function",),
}
_MAX_LANES = 8


def corridor_from_table(
    path: Path, device: int, events: Sequence[Event], advance_m: float, warn: Callable[[str], None]
) -> Corridor:
    """One lane group for each phase, with a lane for each presence zone, or else for each advance loop."""
    kinds: dict[int, dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
    for line, (*numbers, function) in table_rows(path, _COLUMNS):
        owner, phase, channel = (whole_number(text, path, line) for text in numbers)
        if owner == device and function.lower() not in ("presence", "advance"):
            warn(f"{path}: line {line}: channel {channel} is not used; its function is {function[:40]!r}")
        elif owner == device:
            if not (1 <= phase <= 32 and 1 <= channel <= 255):
                raise InputError(f"{path}: line {line}: phases run from 1 to 32, and channels from 1 to 255")
            kinds[phase][function.lower()].add(channel)
    if not kinds:
        raise InputError(f"{path}: no Presence or Advance detector of device {device}")
    counts = Counter(each.parameter for each in events if each.code == Code.DETECTOR_ON)
    hours = max(events[-1].time_s - events[0].time_s, 1.0) / 3600
    approaches = []
    for phase, own in sorted(kinds.items()):
        lanes = min(len(own["presence"] or own["advance"]), _MAX_LANES)
        zones, loops = (
            sorted(own[kind], key=lambda n: (-counts[n], n))[:lanes] for kind in ("presence", "advance")
        )
        detectors = (
            *(Detector(channel=n, lane=i, length_m=ZONE_M, phase=phase) for i, n in enumerate(zones)),
            *(Detector(channel=n, lane=i, length_m=LOOP_M, setback_m=advance_m) for i, n in enumerate(loops)),
        )
        volume_vph = sum(counts[channel] for channel in loops or zones) / hours
        movement = Movement(turn="through", volume_vph=volume_vph, exit_heading_deg=0, phases=(phase,))
        name = f"phase {phase}"
        group = LaneGroup(
            id=name,
            lanes=lanes,
            sat_flow_vph=SAT_FLOW_VPH * lanes,
            movements=(movement,),
            detectors=detectors,
        )
        approaches.append(
            Approach(
                id=name, heading_deg=0, length_m=advance_m + 300, speed_mps=SPEED_MPS, lane_groups=(group,)
            )
        )
    # The estimator takes its greens from the log, and never reads this timing.
    phases = tuple(Phase(number=n, min_green_s=0, max_green_s=0, yellow_s=0, red_s=0) for n in kinds)
    plan = Plan(cycle_s=1, offset_s=0, coordinated_phases=(), sequence=(), splits_s={})
    signal = Signal(id=device, x_m=0, y_m=0, plan=plan, phases=phases, approaches=tuple(approaches))
    return Corridor(format=FORMAT_VERSION, id="log", signals=(signal,))
