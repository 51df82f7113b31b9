"""Where an imported signal differs from the file, found by holding the two side by side."""

import math
from collections.abc import Iterator, Mapping

from corridor.plan import Phase, Plan, phase_windows
from corridor.utdf.tables import Records, Utdf
from corridor.utdf.timing import (
    PHASE_COLUMN,
    PRETIMED,
    RECALLS,
    REFERENCES,
    is_coordinated,
    offset_in_file_s,
    reference_phases,
)

_ROUNDING_S = 1.5  # the most by which whole splits and a whole offset can move an instant
_CONTROL_TYPES = range(4)
_CONVERTED_REFERENCES = {2: "the end of red", 4: "flashing don't walk"}
_STEEP_PCT = 3


def timing_remarks(utdf: Utdf, controller: int, phases: Mapping[int, Phase], plan: Plan) -> Iterator[str]:
    rows, timeplan = utdf.records("Phases", controller), utdf.records("Timeplans", controller)
    if not timeplan.text("Control Type") or timeplan.whole("Control Type") == PRETIMED:
        yield "it is taken as pretimed, so every phase is put on maximum recall"
    elif timeplan.whole("Control Type") not in _CONTROL_TYPES:
        yield f"Control Type {timeplan.whole('Control Type')} is unknown; the signal is taken to run free"
    yield from _phase_remarks(rows, phases)
    moved = list(_moved_phases(rows, phases, plan))
    yield from moved
    if is_coordinated(utdf, controller):
        yield from _reference_remarks(timeplan, phases, plan)
        stated_s, own_s = timeplan.number("Offset"), offset_in_file_s(timeplan, plan, phases)
        if timeplan.text("Offset") and abs(math.remainder(stated_s - own_s, plan.cycle_s)) > _ROUNDING_S:
            yield f"Offset is {stated_s:g} s, but the phases' times give {own_s:g} s, which is used"


def _phase_remarks(rows: Records, phases: Mapping[int, Phase]) -> Iterator[str]:
    for column in dict.fromkeys(rows.columns("MaxGreen") + rows.columns("Start")):
        if PHASE_COLUMN.fullmatch(column) and int(column[1:]) not in phases:
            lacking = "Start" if rows.text("MaxGreen", column) else "MaxGreen"
            yield f"phase {column[1:]} has no {lacking}; it is left out"
    for number, phase in phases.items():
        column = f"D{number}"
        for record in ("MinGreen", "AllRed", "VehExt", *["DontWalk"] * bool(phase.walk_s)):
            if not rows.text(record, column):
                yield f"phase {number} has no {record}; it is taken as 0 s"
        kept_s = {"MinGreen": phase.min_green_s, "MaxGreen": phase.max_green_s}
        if phase.walk_s:
            kept_s |= {"Walk": phase.walk_s, "DontWalk": phase.ped_clear_s}
        elif rows.number("DontWalk", column) and rows.number("PedCalls", column):
            yield f"phase {number} has no Walk, so its pedestrians are left out"
        for record, time_s in kept_s.items():
            if time_s != rows.number(record, column):
                yield f"phase {number}'s {record} of {rows.number(record, column):g} s is made {time_s:g} s"
        if rows.whole("Recall", column) not in RECALLS:
            yield f"phase {number}'s Recall of {rows.whole('Recall', column)} is unknown; it is taken as none"
        if rows.number("TimeToReduce", column) and 0 < rows.number("MinGap", column) < phase.passage_s:
            yield "gap reduction (MinGap) is left out; a phase keeps its whole passage time"


def _moved_phases(rows: Records, phases: Mapping[int, Phase], plan: Plan) -> Iterator[str]:
    """Whatever the cause: a BRP that belies the times, a hole in a ring, a split that had to grow."""
    far, rounded = [], False
    for number, window in phase_windows(plan, phases).items():
        start_s, end_s = (rows.number(record, f"D{number}") for record in ("Start", "End"))
        errors_s = [
            abs(math.remainder(error_s, plan.cycle_s))
            for error_s in (window.green_s - start_s, window.end_s - end_s)
        ]
        if errors_s[0] > _ROUNDING_S:
            far.append(f"phase {number} at {window.green_s:g} s, not {start_s:g} s")
        rounded |= any(0.05 < error_s <= _ROUNDING_S for error_s in errors_s)
    if far:
        yield f"in the order of BRP, greens do not begin as Start says: {'; '.join(far)}"
    elif rounded:
        yield "splits and offset are rounded to whole seconds, as a controller stores them"


def _reference_remarks(timeplan: Records, phases: Mapping[int, Phase], plan: Plan) -> Iterator[str]:
    code = timeplan.whole("Referenced To")
    if code in _CONVERTED_REFERENCES:
        yield f"the offset counts from {_CONVERTED_REFERENCES[code]}; it is converted to {plan.reference}"
    elif code not in REFERENCES or not timeplan.text("Referenced To"):
        yield f"Referenced To is unknown; the offset is given at {plan.reference}"
    if set(reference_phases(timeplan)) != set(plan.coordinated_phases):
        chosen = " and ".join(map(str, plan.coordinated_phases))
        yield f"Reference Phase is {timeplan.whole('Reference Phase')}; the coordinated phases are taken as {chosen}"


def lane_remarks(utdf: Utdf, node: int) -> Iterator[str]:
    """What bears on a node's traffic, and that the corridor file does not hold as the file has it."""
    rows = utdf.records("Lanes", node)
    counted = [column for column, volume in rows.values("Volume").items() if volume]
    if any(0 < rows.number("PHF", column, 1) < 1 for column in counted):
        yield "PHF is left out: volumes are the hour's, so plans are not timed for its peak 15 minutes"
    if any(rows.number("Growth", column, 100) != 100 for column in counted):
        yield "volumes are multiplied by Growth"
    if any(rows.values("Peds").values()):
        yield "pedestrians who cross a turn (Peds) are left out, except as they have lowered SatFlow"
    if any(abs(grade) >= _STEEP_PCT for grade in utdf.records("Links", node).values("Grade").values()):
        yield "Grade is left out, except as it has changed SatFlow"
    if any(phase > 0 for phase in rows.values("SwitchPhase").values()):
        yield "SwitchPhase is left out: detectors extend only the phases that they call"
    if any(queue_s > 0 for queue_s in rows.values("DetectQueue1").values()):
        yield "DetectQueue is left out: queue detectors extend for the whole green"
