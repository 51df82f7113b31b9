"""A made-up east-west arterial of any length, for tests and benchmarks that need a known layout."""

from corridor.model import FORMAT_VERSION, Approach, Corridor, Detector, LaneGroup, Movement, Signal
from corridor.plan import Phase, Plan

HEADINGS = {"EB": 90, "WB": 270, "NB": 0, "SB": 180}
DUAL_RING = (((1, 2), (3, 4)), ((5, 6), (7, 8)))


def _approach(name, through, left, volume_vph, left_vph, spacing_m, from_node, to_node):
    heading = HEADINGS[name]
    major = name in ("EB", "WB")
    channel = 1 + 2 * list(HEADINGS).index(name)
    turn = Movement(
        turn="left",
        volume_vph=left_vph,
        exit_heading_deg=(heading - 90) % 360,
        phases=(left,) if left else (),
        permitted_phases=() if left else (through,),
    )
    ahead = Movement(
        turn="through", volume_vph=volume_vph, exit_heading_deg=heading, to_node=to_node, phases=(through,)
    )
    lefts = LaneGroup(
        id=f"{name}L",
        lanes=1,
        bay_lanes=1,
        bay_length_m=60,
        sat_flow_vph=1770,
        movements=(turn,),
        detectors=(Detector(channel=channel, length_m=15, phase=left or through),),
    )
    throughs = LaneGroup(
        id=f"{name}T",
        lanes=2 if major else 1,
        sat_flow_vph=3600 if major else 1800,
        movements=(ahead,),
        detectors=(Detector(channel=channel + 1, length_m=15, phase=through),),
    )
    return Approach(
        id=name,
        major=major,
        from_node=from_node,
        heading_deg=heading,
        length_m=spacing_m,
        speed_mps=15,
        lane_groups=(lefts, throughs) if left_vph else (throughs,),
    )


def arterial(
    count=3,
    *,
    eight_phase=(),
    spacing_m=300,
    east_vph=900,
    west_vph=600,
    side_vph=150,
    left_vph=60,
    side_recall="none",
):
    """Signals 1 to `count` on a 100 s cycle with offset 0. Those not in `eight_phase` have two phases."""
    signals = []
    for number in range(1, count + 1):
        west, east = number - 1 or None, number + 1 if number < count else None
        if number in eight_phase:
            served = {"EB": (2, 5), "WB": (6, 1), "NB": (8, 3), "SB": (4, 7)}
            splits_s = {1: 15, 2: 40, 3: 15, 4: 30, 5: 15, 6: 40, 7: 15, 8: 30}
            plan = Plan(
                cycle_s=100, offset_s=0, coordinated_phases=(2, 6), sequence=DUAL_RING, splits_s=splits_s
            )
        else:
            served = {"EB": (2, 0), "WB": (2, 0), "NB": (4, 0), "SB": (4, 0)}
            splits_s = {2: 60, 4: 40}
            plan = Plan(
                cycle_s=100, offset_s=0, coordinated_phases=(2,), sequence=(((2,), (4,)),), splits_s=splits_s
            )
        phases = tuple(
            Phase(
                number=phase,
                min_green_s=10 if phase in (2, 6) else 5,
                max_green_s=split_s - 5,
                yellow_s=4,
                red_s=1,
                recall="max" if phase in (2, 6) else side_recall if phase in (4, 8) else "none",
                dual_entry=phase % 2 == 0,
            )
            for phase, split_s in splits_s.items()
        )
        approaches = (
            _approach("EB", *served["EB"], east_vph, left_vph, spacing_m, west, east),
            _approach("WB", *served["WB"], west_vph, left_vph, spacing_m, east, west),
            _approach("NB", *served["NB"], side_vph, left_vph, 300, None, None),
            _approach("SB", *served["SB"], side_vph, left_vph, 300, None, None),
        )
        signals.append(
            Signal(id=number, x_m=number * spacing_m, y_m=0, plan=plan, phases=phases, approaches=approaches)
        )
    return Corridor(format=FORMAT_VERSION, id="test", signals=tuple(signals))
