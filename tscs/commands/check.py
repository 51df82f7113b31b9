"""`tscs check`: validate and describe a corridor file."""

import typer

from corridor.text import decode_file, printable
from tscs.terminal import CorridorFile, print_table, warn


def check(corridor_file: CorridorFile) -> None:
    """Validate a corridor file and describe it."""
    from corridor.arterial import stations_m
    from corridor.checks import assumed_loops_note, corridor_doubts
    from corridor.files import load_corridor
    from corridor.network import lines
    from corridor.plan import sequence_text
    from corridor.rules import minimum_cycle_s, minimum_splits_s
    from corridor.tomlfile import MAX_BYTES

    corridor = load_corridor(corridor_file)
    if doubt := decode_file(corridor_file, MAX_BYTES).doubt if corridor_file.is_file() else "":
        warn([f"{doubt}. If that is wrong, save it as UTF-8"])
    rows = []
    for signal in corridor.signals:
        plan = signal.plan
        volumes = [
            sum(a.volume_vph for a in signal.approaches if a.major is major) for major in (True, False)
        ]
        rows.append(
            (
                *(
                    signal.id,
                    signal.name,
                    sequence_text(plan.sequence),
                    plan.cycle_s if signal.coordinated else "free",
                ),
                *(
                    plan.offset_s,
                    minimum_cycle_s(plan.sequence, minimum_splits_s(signal.phase_table(), plan)),
                ),
                *(round(volume) for volume in volumes),
                sum(len(group.detectors) for _, group in signal.lane_groups()),
            )
        )
    head = (
        "Signal",
        "Name",
        "Rings",
        "Cycle",
        "Offset",
        "Shortest cycle",
        "Major veh/h",
        "Minor veh/h",
        "Detectors",
    )
    print(f"{printable(corridor.name or corridor.id)} ({corridor.id}): valid.\n")
    print_table(head, rows, labels=3)
    if corridor.arterials:
        print()
        streets = (
            (line.name, ",".join(str(s.id) for s in line.signals), round(max(stations_m(line).values())))
            for line in lines(corridor)
        )
        print_table(("Arterial", "Signals", "Length, m"), streets, labels=2)
    for control, words in (
        ("pinned", "Pinned to the agency's cycle and offset"),
        ("agency", "Left to the agency"),
    ):
        if chosen := [str(signal.id) for signal in corridor.signals if signal.control == control]:
            print(f"\n{words}: {', '.join(chosen)}.")
    if note := assumed_loops_note(corridor):
        print(f"\n{note}")
    warn(corridor_doubts(corridor))


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(check)
