"""A stand-in junction for a log that comes with a detector table and no corridor file."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError
from corridor.model import FORMAT_VERSION, Approach, Corridor, Detector, LaneGroup, Movement, Signal
from corridor.plan import Phase, Plan
from corridor.text import ENCODING_ADVICE, decode_file
from edge_agent.replay.timeline import MAX_PHASE
from protocols.eventlog.cells import (
    DEVICE_NAMES,
    Warnings,
    device_id,
    find_columns,
    plain_name,
    trimmed,
    whole_number,
)
from protocols.eventlog.csvrows import MAX_LINE, SEPARATORS, split_cells

MAX_BYTES = 10_000_000
SIGNAL_ID = 0
SPEED_MPS, ZONE_M, LOOP_M, SAT_FLOW_VPH = 15.0, 15.0, 1.8, 1800
_NAMES = {
    "device": DEVICE_NAMES,
    "phase": ("phase", "phasenumber", "callphase", "protectedphasenumber"),
    "channel": ("parameter", "channel", "detectorchannel", "detchannel", "detector"),
    "function": ("function", "detectiontype", "type"),
}
_MAX_LANES = 8
_MAX_CHANNEL = 255


class TableRow(NamedTuple):
    line: int
    phase: str
    channel: str
    function: str


class PhaseDetectors(NamedTuple):
    zones: list[int]  # channels
    loops: list[int]


def read_table(path: Path, encoding: str | None, warnings: Warnings) -> dict[str, list[TableRow]]:
    """By device, which is empty if the table has no column for it. Raises InputError."""
    text, _, doubt = decode_file(path, MAX_BYTES, encoding)
    if doubt:
        warnings.add("encodings", f"{doubt}. {ENCODING_ADVICE}")
    devices = defaultdict(list)
    for device, row in _rows(path, text):
        devices[device].append(row)
    if not devices:
        raise InputError(f"{path}: no rows under a header such as DeviceId, Phase, Parameter, Function")
    return dict(devices)


def _rows(path: Path, text: str) -> Iterator[tuple[str, TableRow]]:
    columns: dict[str, int] = {}
    separator = ","
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}: line {number} is longer than the limit of {MAX_LINE:,} characters")
        if not line.strip(f'{SEPARATORS} "-') or line.startswith("#"):
            continue
        headers = ((each, find_columns(split_cells(line, each), _NAMES)) for each in SEPARATORS)
        named = "phase" in line.lower() and next(
            (h for h in headers if h[1].keys() >= _NAMES.keys() - {"device"}), None
        )
        if named:
            separator, columns = named
        elif columns:
            cells = split_cells(line, separator)
            own = {key: trimmed(cells[place]) if place < len(cells) else "" for key, place in columns.items()}
            if own["phase"] or own["channel"]:
                yield (
                    device_id(own.get("device", "")),
                    TableRow(number, own["phase"], own["channel"], own["function"]),
                )


def phase_detectors(path: Path, rows: list[TableRow], warnings: Warnings) -> dict[int, PhaseDetectors]:
    """One device's presence zones and advance loops. Raises InputError."""
    phases: dict[int, PhaseDetectors] = defaultdict(lambda: PhaseDetectors([], []))
    is_loop: dict[int, bool] = {}
    for row in rows:
        place, function = f"{path}: line {row.line}", plain_name(row.function)
        loop = function in ("advance", "advanced", "advancecount", "advancedcount", "advanceloop")
        if not (loop or function in ("presence", "stopbar", "stopbarpresence", "stoplinepresence")):
            cause = f"its function is {row.function[:40]!r}"
            warnings.add("unused channels", f"{place}: channel {row.channel[:40]} is not used; {cause}")
            continue
        phase, channel = whole_number(row.phase), whole_number(row.channel)
        if not row.phase or phase == 0:
            warnings.add(
                "unused channels", f"{place}: channel {row.channel[:40]} is not used; it has no phase"
            )
            continue
        if phase is None or channel is None or not (1 <= phase <= MAX_PHASE and 1 <= channel <= _MAX_CHANNEL):
            raise InputError(
                f"{place}: phase {row.phase[:40]!r}, channel {row.channel[:40]!r}: "
                f"phases run from 1 to {MAX_PHASE}, and channels from 1 to {_MAX_CHANNEL}"
            )
        if is_loop.setdefault(channel, loop) != loop:
            raise InputError(f"{place}: channel {channel} is listed both as Advance and as Presence")
        own = phases[phase].loops if loop else phases[phase].zones
        if channel not in own:
            own.append(channel)
        if len(own) > _MAX_LANES:
            raise InputError(
                f"{place}: phase {phase} has more than {_MAX_LANES} lanes, one for each {row.function}"
            )
    if not phases:
        raise InputError(f"{path}: the device has no Presence or Advance detector")
    return dict(sorted(phases.items()))


def _volume_vph(own: PhaseDetectors, lanes: int, flow_vph: Callable[[int], float]) -> float:
    """The flow to start from. A silent or chattering detector says nothing, and a zone counts too few."""
    for channels in (own.loops, own.zones):
        if flows_vph := [vph for vph in map(flow_vph, channels) if 0 < vph <= SAT_FLOW_VPH]:
            return sum(flows_vph) / len(flows_vph) * (len(channels) if channels is own.zones else lanes)
    return 0.0


def stand_in(
    phases: dict[int, PhaseDetectors], flow_vph: Callable[[int], float], advance_m: float
) -> Corridor:
    """One lane group for each phase, with a lane for each presence zone or advance loop, whichever are more."""
    approaches = []
    for phase, own in phases.items():
        lanes, name = max(len(own.zones), len(own.loops)), f"phase {phase}"
        detectors = (
            *(
                Detector(channel=n, lane=i, length_m=ZONE_M, phase=phase)
                for i, n in enumerate(sorted(own.zones))
            ),
            *(
                Detector(channel=n, lane=i, length_m=LOOP_M, setback_m=advance_m)
                for i, n in enumerate(sorted(own.loops))
            ),
        )
        volume_vph = _volume_vph(own, lanes, flow_vph)
        movement = Movement(turn="through", volume_vph=volume_vph, exit_heading_deg=0, phases=(phase,))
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
    timing = tuple(Phase(number=n, min_green_s=0, max_green_s=0, yellow_s=0, red_s=0) for n in phases)
    plan = Plan(cycle_s=1, offset_s=0, coordinated_phases=(), sequence=(), splits_s={})
    signal = Signal(id=SIGNAL_ID, x_m=0, y_m=0, plan=plan, phases=timing, approaches=tuple(approaches))
    return Corridor(format=FORMAT_VERSION, id="log", signals=(signal,))
