"""Plans written back into the UTDF file that they came from."""

import csv
import io

from corridor.errors import InputError
from corridor.model import Corridor, Signal
from corridor.plan import Window, barrier_groups, phase_windows, sequence_phases, split_starts_s
from corridor.utdf.tables import Records, Utdf
from corridor.utdf.timing import ACTUATED_COORDINATED, is_coordinated, read_phases, reference_phases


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
        return output.getvalue().encode("cp1252")  # Synchro is a Windows program.
    except UnicodeEncodeError:
        return output.getvalue().encode("utf-8-sig")


def _write_plan(utdf: Utdf, signal: Signal) -> None:
    timeplan, rows = utdf.records("Timeplans", signal.id), utdf.records("Phases", signal.id)
    plan, phases = signal.plan, signal.phase_table()
    windows = phase_windows(plan, phases)
    offset_s = _offset_s(timeplan, signal, windows)
    old_cycle_s = timeplan.number("Cycle Length")
    if signal.coordinated and not is_coordinated(utdf, signal.id):
        timeplan.put("Control Type", "DATA", ACTUATED_COORDINATED)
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
    for ring in (ring for rings in barrier_groups(plan.sequence) for ring in rings):
        for number, code in zip(ring, sorted(rows.whole("BRP", f"D{each}") for each in ring), strict=True):
            rows.put("BRP", f"D{number}", code)


def _offset_s(timeplan: Records, signal: Signal, windows: dict[int, Window]) -> float:
    """The offset as the file's own `Referenced To` and `Reference Phase` define it."""
    named = [each for each in reference_phases(timeplan) if each in windows] or signal.plan.coordinated_phases
    starts_s, phases = split_starts_s(signal.plan), signal.phase_table()
    code = timeplan.whole("Referenced To")

    def after_green_s(number: int) -> float:
        window = windows[number]
        green_s = window.yellow_s - window.green_s
        lengths_s = {1: green_s, 2: window.end_s - window.green_s, 4: green_s - phases[number].ped_clear_s}
        return lengths_s.get(code, 0.0)

    number = (max if code in (0, 2) else min)(named, key=lambda each: starts_s[each] + after_green_s(each))
    return round(windows[number].green_s + after_green_s(number), 1) % signal.plan.cycle_s
