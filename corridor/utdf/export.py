"""Plans written back into the UTDF file that they came from."""

import csv
import io

from corridor.errors import InputError
from corridor.model import Corridor, Signal
from corridor.plan import Sequence, barrier_groups, phase_windows, sequence_phases
from corridor.utdf.tables import Records, Utdf
from corridor.utdf.timing import (
    ACTUATED_COORDINATED,
    ACTUATED_FREE,
    is_coordinated,
    offset_in_file_s,
    read_phases,
    read_sequence,
)


def with_plans(utdf: Utdf, corridor: Corridor) -> bytes:
    """The whole file, with these signals' timing records changed and all else as it was. Changes `utdf`."""
    for signal in corridor.signals:
        if signal.id not in utdf.nodes("Timeplans"):
            raise InputError(
                f"{utdf.path}: INTID {signal.id} has no timing plan; is this the file it came from?"
            )
        if read_phases(utdf, signal.id).keys() != set(sequence_phases(signal.plan.sequence)):
            raise InputError(f"{utdf.path}: INTID {signal.id} has other phases than the corridor file's")
        _write_plan(utdf, signal)
    output = io.StringIO()
    csv.writer(output, delimiter=utdf.separator).writerows(utdf.rows)
    try:
        return output.getvalue().encode(utdf.code_page)
    except UnicodeEncodeError:
        return output.getvalue().encode("utf-8-sig")


def _write_plan(utdf: Utdf, signal: Signal) -> None:
    timeplan, rows = utdf.records("Timeplans", signal.id), utdf.records("Phases", signal.id)
    plan, phases = signal.plan, signal.phase_table()
    windows = phase_windows(plan, phases)
    offset_s = offset_in_file_s(timeplan, plan, phases)
    old_cycle_s = timeplan.number("Cycle Length") or plan.cycle_s
    if signal.coordinated != is_coordinated(utdf, signal.id):
        timeplan.put("Control Type", "DATA", ACTUATED_COORDINATED if signal.coordinated else ACTUATED_FREE)
    timeplan.put("Cycle Length", "DATA", plan.cycle_s)
    timeplan.put("Offset", "DATA", offset_s)
    for number, window in windows.items():
        column = f"D{number}"
        early_s = (rows.number("Yield", column) - rows.number("Yield170", column)) % old_cycle_s
        instants_s = {
            "Start": window.green_s,
            "Yield": window.yellow_s,
            "Yield170": window.yellow_s - early_s,
        }
        for record, instant_s in instants_s.items():
            rows.put(record, column, round(instant_s, 1) % plan.cycle_s)
            rows.put(f"Local{record}", column, round(instant_s - offset_s, 1) % plan.cycle_s)
        rows.put("End", column, round(window.end_s, 1) % plan.cycle_s)
        rows.put("MaxGreen", column, window.yellow_s - window.green_s)
        rows.put("Yellow", column, phases[number].yellow_s)
        rows.put("AllRed", column, phases[number].red_s)
    _write_sequence(rows, plan.sequence)


def _write_sequence(rows: Records, sequence: Sequence) -> None:
    """Phases swap their BRP codes within a ring, and get new ones only if that cannot give the order."""
    for ring in (ring for rings in barrier_groups(sequence) for ring in rings):
        for number, code in zip(ring, sorted(rows.whole("BRP", f"D{each}") for each in ring), strict=True):
            rows.put("BRP", f"D{number}", code)
    if read_sequence(rows, list(sequence_phases(sequence))) != sequence:
        for barrier, rings in enumerate(barrier_groups(sequence), start=1):
            for index, ring in enumerate(rings, start=1):
                for position, number in enumerate(ring, start=1):
                    rows.put("BRP", f"D{number}", 100 * barrier + 10 * index + position)
