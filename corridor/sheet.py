"""A timing sheet: what a technician keys into each controller."""

from corridor.model import Corridor
from corridor.plan import barrier_groups, phase_windows
from corridor.text import spreadsheet_csv

_HEAD = (
    *("signal", "name", "cycle_s", "offset_s", "offset_reference", "barrier", "ring", "phase", "coordinated"),
    *(
        "split_s",
        "green_start_s",
        "yellow_start_s",
        "min_green_s",
        "yellow_s",
        "red_s",
        "walk_s",
        "ped_clear_s",
    ),
    *("recall", "movements"),
)


def timing_sheet(corridor: Corridor) -> str:
    """CSV with a row for each phase, in running order. Start times are on the system clock."""
    rows: list[tuple[object, ...]] = [_HEAD]
    for signal in corridor.signals:
        plan, phases = signal.plan, signal.phase_table()
        windows = phase_windows(plan, phases)
        for barrier, rings in enumerate(barrier_groups(plan.sequence), start=1):
            for ring, number in ((index, each) for index, own in enumerate(rings, start=1) for each in own):
                phase, window = phases[number], windows[number]
                rows.append(
                    (
                        *(
                            signal.id,
                            signal.name,
                            plan.cycle_s,
                            plan.offset_s,
                            plan.reference,
                            barrier,
                            ring,
                            number,
                        ),
                        *("yes" if number in plan.coordinated_phases else "no", plan.splits_s[number]),
                        *(
                            round(window.green_s, 1),
                            round(window.yellow_s % plan.cycle_s, 1),
                            phase.min_green_s,
                        ),
                        *(phase.yellow_s, phase.red_s, phase.walk_s, phase.ped_clear_s, phase.recall),
                        " ".join(group.id for _, group in signal.lane_groups() if number in group.served_by),
                    )
                )
    return spreadsheet_csv(rows)
