"""The approaches of one signal: their lane groups, movements and shape."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from corridor.geometry import Point, bearing_deg, turn_deg
from corridor.model import MAX_LANES, Approach, LaneGroup, Movement
from corridor.plan import Plan
from corridor.sumo import Head
from sim.imported.network import Link, Network, Stretch
from sim.imported.programs import GREEN, InexpressibleError

THROUGH_VPH, TURNING_VPH = 1800.0, 1600.0  # a first guess at a lane's saturation flow; the edge measures it
MIN_ENTRY_M = 100.0  # Where the street can be traced back only a few metres, a queue still has room.
_PIECE_M = 8.0  # the shortest piece of a path whose direction means anything
_SAME_LEG_DEG = 30
_ORDER = ("u-turn", "left", "through", "right")

Flows = Mapping[tuple[str, str], float]


class Road(NamedTuple):
    """An approach before its signal's program is known."""

    edges: list[str]  # from the stop line back
    links: list[Link]
    lanes: dict[str, list[Stretch]]  # by lane at the stop line, from the left
    path: list[Point]
    volume_vph: float
    exits_deg: Mapping[str, float] = {}  # by edge

    @property
    def heading_deg(self) -> float:
        return bearing_deg(self.path[1], self.path[0])

    @property
    def length_m(self) -> float:
        return max(stretches[-1].start_m for stretches in self.lanes.values())


def roads_of(network: Network, links: Sequence[Link], flows: Flows, stops: Mapping[str, int]) -> list[Road]:
    """`stops` are the junctions that have signals."""
    roads = []
    for edge in dict.fromkeys(link.edge for link in sorted(links) if link.motor):
        own, edges = (
            [each for each in links if each.edge == edge and each.motor],
            network.upstream(edge, flows, stops),
        )
        names = sorted({link.lane for link in own}, key=lambda lane: -int(lane.rpartition("_")[2]))
        lanes = {lane: network.stretches(lane, edges) for lane in names}
        straight = {link.lane for link in own if link.turn == "through"}
        spine = max(names, key=lambda lane: (round(lanes[lane][-1].start_m / 20), lane in straight))
        path = _thinned(network.path(lanes[spine]))
        volume_vph = sum(flows.get((edge, each), 0.0) for each in {link.to_edge for link in own})
        roads.append(Road(edges, own, lanes, path, volume_vph))
    exits_deg = {link.to_edge: _exit_deg(network, link.to_edge, roads) for link in links}
    return [road._replace(exits_deg=exits_deg) for road in roads]


def _exit_deg(network: Network, edge: str, roads: Sequence[Road]) -> float:
    """The way out of a leg is given as just opposite the way in, which tells that the two are one leg."""
    own_deg, junction = network.heading_deg(edge, False), network.ends(edge)[0]
    legs_deg = [each.heading_deg + 180 for each in roads if network.ends(each.edges[0])[1] == junction]
    leg_deg = min(legs_deg, key=lambda each: abs(turn_deg(each, own_deg)), default=own_deg)
    return round((leg_deg if abs(turn_deg(leg_deg, own_deg)) < _SAME_LEG_DEG else own_deg) % 360, 1)


def _thinned(points: list[Point]) -> list[Point]:
    kept = points[:1]
    for point in points[1:]:
        if math.dist(kept[-1], point) >= _PIECE_M:
            kept.append(point)
    return kept if kept[1:] else [points[0], points[-1]]


def main_roads(network: Network, roads: Sequence[Road]) -> list[Road]:
    """The busiest pair of approaches that face each other, or the busiest that has none opposite."""

    def street(road: Road) -> list[Road]:
        facing = (
            other
            for other in roads
            if abs(turn_deg(road.heading_deg + 180, other.heading_deg)) < 45
            and network.ends(other.edges[0])[1] == network.ends(road.edges[0])[1]
        )
        return [road, *sorted(facing, key=lambda other: -other.volume_vph)[:1]]

    return max(map(street, roads), key=lambda pair: sum(each.volume_vph for each in pair))


def compass(heading_deg: float) -> str:
    return ("NB", "EB", "SB", "WB")[round(heading_deg / 90) % 4]


def unique(name: str, used: Counter[str]) -> str:
    used[name] += 1
    return name if used[name] == 1 else f"{name}{used[name]}"


def approach_of(
    network: Network, road: Road, name: str, heads: Sequence[Head], plan: Plan, flows: Flows
) -> Approach:
    """With no detectors, and joined to no neighbour."""
    used: Counter[str] = Counter()
    groups = [_group(road, lanes, heads, plan, flows) for lanes in _shared_lanes(road, heads)]
    groups = [structs.replace(each, id=unique(name + each.id, used)) for each in groups]
    if all(each.bay_lanes for each in groups):
        groups = [structs.replace(each, bay_lanes=0, bay_length_m=0.0) for each in groups]
    centre, stop = network.centre(network.ends(road.edges[0])[1]), road.path[0]
    ahead_m = math.dist(stop, centre) * math.cos(math.radians(bearing_deg(stop, centre) - road.heading_deg))
    stop_line_m = round(min(max(ahead_m, 0.0), 100.0), 1)
    lanes = max(road.lanes.values(), key=lambda stretches: stretches[-1].start_m)
    ordinary = [each for each in lanes if not each.lane.startswith(":")]
    free_s = sum(each.length_m / max(network.speed_mps(each.lane), 0.1) for each in ordinary)
    return Approach(
        id=name,
        street=network.street(road.edges[0]),
        heading_deg=round(road.heading_deg, 1),
        length_m=round(min(max(road.length_m + 2 * stop_line_m, 10.0), 20_000.0), 1),
        speed_mps=round(min(max(sum(each.length_m for each in ordinary) / free_s, 2.0), 45.0), 2),
        stop_line_m=stop_line_m,
        path_m=tuple((round(x_m, 1), round(y_m, 1)) for x_m, y_m in road.path),
        sumo_edges=tuple(road.edges),
        lane_groups=tuple(groups),
    )


def _way(link: Link, heads: Sequence[Head]) -> tuple[str, str]:
    """Links of one approach that have the same are one movement."""
    return link.to_edge, "".join(head.green[link.place] for head in heads)


def _shared_lanes(road: Road, heads: Sequence[Head]) -> Iterator[list[str]]:
    """Lanes that serve a movement in common share a queue."""
    lanes = list(road.lanes)
    ways = [{_way(link, heads) for link in road.links if link.lane == lane} for lane in lanes]
    first = 0
    for cut in range(1, len(lanes) + 1):
        if set().union(*ways[:cut]).isdisjoint(set().union(*ways[cut:])):
            if cut - first > MAX_LANES:
                raise InexpressibleError(f"edge {road.edges[0]} has over {MAX_LANES} lanes in one lane group")
            yield lanes[first:cut]
            first = cut


def _group(road: Road, lanes: list[str], heads: Sequence[Head], plan: Plan, flows: Flows) -> LaneGroup:
    ways: dict[tuple[str, str], list[Link]] = {}
    for link in (each for each in road.links if each.lane in lanes):
        ways.setdefault(_way(link, heads), []).append(link)
    movements = []
    for (to_edge, letters), links in ways.items():
        share = len(links) / sum(link.to_edge == to_edge for link in road.links)
        shown = sorted(zip(heads, letters, strict=True), key=lambda pair: -plan.splits_s[pair[0].phase])
        states = (each.state for head in heads for each in (*head.yellow, *head.red))
        free = set(letters).union(state[links[0].place] for state in states) <= set(GREEN)
        movements.append(
            Movement(
                turn=links[0].turn,
                volume_vph=round(min(share * flows.get((road.edges[0], to_edge), 0.0), 30_000), 1),
                exit_heading_deg=road.exits_deg[to_edge],
                phases=tuple(head.phase for head, letter in shown if letter in "GO" and not free),
                permitted_phases=tuple(head.phase for head, letter in shown if letter in "go" and not free),
                right_on_red="s" in letters,
                sumo_links=tuple(sorted({link.place for link in links})),
                sumo_to_edge=to_edge,
            )
        )
    movements.sort(
        key=lambda each: (_ORDER.index(each.turn), turn_deg(road.heading_deg, each.exit_heading_deg))
    )
    turns = dict.fromkeys(each.turn for each in movements)
    bay_m = 0.0 if "through" in turns else _bay_m(road, lanes)
    return LaneGroup(
        id="T" if "through" in turns else "".join(t[0].upper() for t in turns if t != "u-turn") or "U",
        lanes=len(lanes),
        bay_lanes=len(lanes) if bay_m else 0,
        bay_length_m=bay_m,
        sat_flow_vph=len(lanes) * (THROUGH_VPH if "through" in turns else TURNING_VPH),
        movements=tuple(movements),
        sumo_lanes=tuple(lanes),
    )


def _bay_m(road: Road, lanes: list[str]) -> float:
    """How far back these lanes are the group's own; 0 if that is the whole way."""
    others = {each.lane for lane, stretches in road.lanes.items() if lane not in lanes for each in stretches}
    own_m = max(each.start_m for lane in lanes for each in road.lanes[lane] if each.lane not in others)
    return round(min(max(own_m, 0.1), 2000.0), 1) if own_m < road.length_m - 10 else 0.0
