"""A MAP that is too long for one message comes in parts, each with some of the lanes.

The tens of `layerID` give the number of parts and the units the part, so 21 and 22 are the two halves of one
MAP. Senders also use it for other ends, so any messages that differ in it are merged, lane by lane.
"""

from corridor.geo import LocalPlane
from protocols.j2735 import Intersection
from protocols.j2735.mapdata import MapLane


class MapParts:
    def __init__(self) -> None:
        self._parts: dict[int, Intersection] = {}

    def add(self, part: Intersection, layer: int | None) -> Intersection:
        """The intersection as far as it is now known. A new revision, or a new number of parts, starts afresh."""
        layer = layer or 0
        self._parts = {
            other: each
            for other, each in self._parts.items()
            if (each.id, each.region, each.revision) == (part.id, part.region, part.revision)
            and other // 10 == layer // 10
        } | {layer: part}
        parts = [each for _, each in sorted(self._parts.items())]
        first = next((each for each in parts if each.origin_deg), part)
        lanes = {lane.id: _moved(lane, each, first) for each in parts for lane in each.lanes}
        return first._replace(lanes=tuple(lanes.values()))


def _moved(lane: MapLane, own: Intersection, first: Intersection) -> MapLane:
    """Its nodes, measured from the first part's reference point."""
    if own.origin_deg is None or first.origin_deg is None or own.origin_deg == first.origin_deg:
        return lane
    east_m, north_m = LocalPlane(*first.origin_deg).to_xy_m(*own.origin_deg)
    return lane._replace(nodes_m=tuple((x_m + east_m, y_m + north_m) for x_m, y_m in lane.nodes_m))
