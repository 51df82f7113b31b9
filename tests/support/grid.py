"""A made-up grid of any size. Signal 23 is in row 2 from the south, and column 3 from the west."""

from msgspec import structs

from corridor.model import (
    NETWORK_FORMAT,
    Approach,
    Arterial,
    Corridor,
    Detector,
    LaneGroup,
    Movement,
    Signal,
)
from corridor.plan import Phase, Plan

STEPS = {0: 10, 90: 1, 180: -10, 270: -1}  # by heading
NAMES = {0: "NB", 90: "EB", 180: "SB", 270: "WB"}
PLAN = Plan(
    cycle_s=100, offset_s=0, coordinated_phases=(2,), sequence=(((2,), (4,)),), splits_s={2: 50, 4: 50}
)
PHASES = tuple(
    Phase(number=number, min_green_s=10, max_green_s=45, yellow_s=4, red_s=1, recall="max")
    for number in (2, 4)
)


def grid(rows=2, columns=2, *, spacing_m=300, vph=600, plan=PLAN):
    """Every street is an arterial. A tenth of each approach turns right, so traffic can go round a block."""
    ids = [10 * row + column for row in range(1, rows + 1) for column in range(1, columns + 1)]

    def beyond(signal, heading):
        return other if (other := signal + STEPS[heading % 360]) in ids else None

    def approach(signal, heading):
        phase = 2 if heading % 180 else 4
        movements = tuple(
            Movement(
                turn=turn,
                volume_vph=share * vph,
                exit_heading_deg=(heading + change) % 360,
                to_node=beyond(signal, heading + change),
                phases=(phase,),
            )
            for turn, change, share in (("through", 0, 0.9), ("right", 90, 0.1))
        )
        zones = tuple(
            Detector(channel=1 + heading // 45 + lane, lane=lane, length_m=15, phase=phase) for lane in (0, 1)
        )
        name = NAMES[heading]
        return Approach(
            id=name,
            street=f"Row {signal // 10}" if heading % 180 else f"Column {signal % 10}",
            major=(columns if heading % 180 else rows) > 1,
            from_node=beyond(signal, heading + 180),
            heading_deg=heading,
            length_m=spacing_m,
            speed_mps=15,
            lane_groups=(
                LaneGroup(id=f"{name}T", lanes=2, sat_flow_vph=3600, movements=movements, detectors=zones),
            ),
        )

    signals = tuple(
        Signal(
            id=signal,
            x_m=signal % 10 * spacing_m,
            y_m=signal // 10 * spacing_m,
            plan=plan,
            phases=PHASES,
            approaches=tuple(approach(signal, heading) for heading in NAMES),
        )
        for signal in ids
    )
    streets = {f"Row {row}": [i for i in ids if i // 10 == row] for row in range(1, rows + 1)}
    streets |= {f"Column {column}": [i for i in ids if i % 10 == column] for column in range(1, columns + 1)}
    arterials = tuple(
        Arterial(name=name, signals=tuple(each)) for name, each in streets.items() if len(each) > 1
    )
    return Corridor(format=NETWORK_FORMAT, id="test", arterials=arterials, signals=signals)


def changed(corridor, signal_ids, **changes):
    signals = (structs.replace(s, **changes) if s.id in signal_ids else s for s in corridor.signals)
    return structs.replace(corridor, signals=tuple(signals))


def on_cycle(cycle_s, offset_s=0):
    return structs.replace(
        PLAN, cycle_s=cycle_s, offset_s=offset_s, splits_s={2: cycle_s // 2, 4: cycle_s // 2}
    )


def two_districts():
    """Signals 13 and 14 have crossings that need 128 s. Signals 11 and 12 run 60 s, and suit it."""
    phases = tuple(structs.replace(each, walk_s=10, ped_clear_s=49, max_green_s=60) for each in PHASES)
    corridor = grid(1, 4, spacing_m=420, vph=400, plan=on_cycle(60))
    return changed(corridor, (13, 14), phases=phases, plan=on_cycle(130))
