"""The emulator's phase times with every phase on maximum recall, against Synchro's own."""

import math

from msgspec import structs

from corridor.model import Signal
from corridor.plan import mask_members
from corridor.utdf.tables import Utdf
from sim.emulator import Controller
from sim.wiring import Indications

_CYCLES = 4


def phase_time_error_s(signal: Signal, utdf: Utdf) -> float:
    """The largest difference from the file's Start and Yield, on the system clock."""
    recalled = tuple(structs.replace(phase, recall="max") for phase in signal.phases)
    times_s: dict[tuple[str, int], float] = {}
    before = Indications()

    def note(time_s: float, shown: Indications) -> None:
        nonlocal before
        for record, begun in (
            ("Start", shown.green & ~before.green),
            ("Yield", shown.yellow & ~before.yellow),
        ):
            times_s.update({(record, number): time_s for number in mask_members(begun)})
        before = shown

    cycle_s, rows = signal.plan.cycle_s, utdf.records("Phases", signal.id)
    Controller(structs.replace(signal, phases=recalled), 0, on_change=note).advance(_CYCLES * cycle_s)
    errors_s = (
        abs(math.remainder(times_s[key] - rows.number(record, f"D{phase.number}"), cycle_s))
        if (key := (record, phase.number)) in times_s
        else math.inf
        for phase in signal.phases
        for record in ("Start", "Yield")
    )
    return max(errors_s)


def reference_code(signal: Signal, utdf: Utdf) -> int:
    return utdf.records("Timeplans", signal.id).whole("Referenced To")
