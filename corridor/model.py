"""A corridor: signals with their lanes, detectors, counts and the agency's plan, along one street or several.

Positions are metres east (x) and north (y) of the corridor's origin. Headings are the direction of travel,
in degrees clockwise from north. Traffic keeps right.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta, structs

from corridor.errors import InputError
from corridor.plan import Phase, PhaseNumber, Plan, Record, Seconds
from corridor.sumo import SumoScenario, SumoSignal

FORMAT_VERSION = 1  # of one arterial, which every release reads
NETWORK_FORMAT = 2  # adds `arterials`, `control`, `in_step_with`, `pretimed`, `path_m` and the keys for SUMO
MAX_SIGNALS = 200
MAX_LANES = 8  # of a lane group
LANE_WIDTH_M = 3.6

NodeId = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Heading = Annotated[float, Meta(ge=0, le=360)]
Coordinate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Flow = Annotated[float, Meta(ge=0, le=30_000)]
Label = Annotated[str, Meta(min_length=1, max_length=32)]
Identifier = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9_-]{0,63}\Z")]  # safe in an MQTT topic
Turn = Literal["u-turn", "left", "through", "right"]
Share = Annotated[float, Meta(ge=0, le=1)]
# What a permitted left turn is shown. The last two follow the opposing through phase, which ends a yellow trap.
Display = Literal["circular", "flashing-arrow", "dallas"]
# A pinned signal is ours, but keeps the agency's cycle and offset. An agency's signal has no edge agent at all.
Control = Literal["adaptive", "pinned", "agency"]


class Detector(Record, frozen=True, kw_only=True):
    """One loop or zone in one lane. Behind the turn bays it also counts vehicles that will enter them."""

    channel: Annotated[int, Meta(ge=1, le=255)]
    lane: Annotated[int, Meta(ge=0, le=7)] = 0  # within the lane group, from the left
    setback_m: Annotated[float, Meta(ge=0, le=1000)] = 0.0  # stop line to the zone's downstream edge
    length_m: Annotated[float, Meta(gt=0, le=100)]
    phase: PhaseNumber | None = None  # None: it only counts
    other_phases: tuple[PhaseNumber, ...] = ()  # called and extended as `phase` is
    calls: bool = True
    extends: bool = True
    delay_s: Seconds = 0.0
    extend_s: Annotated[float, Meta(ge=0, le=25.5)] = 0.0
    assumed: bool = False  # an importer added it; the street may not have it

    @property
    def phases(self) -> tuple[int, ...]:
        """Every phase that it calls or extends."""
        return () if self.phase is None else (self.phase, *self.other_phases)


class Movement(Record, frozen=True, kw_only=True):
    """One turn out of a lane group. A turn that two groups serve is listed in both, each with its share."""

    turn: Turn
    volume_vph: Flow
    exit_heading_deg: Heading  # movements that leave a node by one leg have the same value
    to_node: NodeId | None = None  # the next node of the corridor; None if the traffic leaves
    phases: tuple[PhaseNumber, ...] = ()  # protected; more than one is an overlap
    permitted_phases: tuple[PhaseNumber, ...] = ()  # with neither kind, the movement flows freely
    right_on_red: bool = False
    display: Display = "circular"
    heavy_share: Share | None = None  # of its vehicles, those that are trucks or buses; None if unknown
    sumo_links: tuple[Annotated[int, Meta(ge=0)], ...] = ()  # its places in an imported signal's states
    sumo_to_edge: str = ""


class LaneGroup(Record, frozen=True, kw_only=True, dict=True):
    """Adjacent lanes that share a queue."""

    id: Label  # unique within the signal, such as "NBL"
    lanes: Annotated[int, Meta(ge=1, le=MAX_LANES)]
    bay_lanes: Annotated[int, Meta(ge=0, le=8)] = 0  # how many of them are a turn bay
    bay_length_m: Annotated[float, Meta(ge=0, le=2000)] = 0.0
    sat_flow_vph: Annotated[float, Meta(gt=0, le=30_000)]  # whole group, protected
    movements: Annotated[tuple[Movement, ...], Meta(min_length=1)]  # left to right
    detectors: tuple[Detector, ...] = ()
    sumo_lanes: tuple[str, ...] = ()  # at the stop line, from the left

    @cached_property
    def volume_vph(self) -> float:
        return sum(movement.volume_vph for movement in self.movements)

    @cached_property
    def through_share(self) -> float:
        through_vph = sum(each.volume_vph for each in self.movements if each.turn == "through")
        return through_vph / (self.volume_vph + 1e-6)

    @cached_property
    def main_movement(self) -> Movement:
        """The movement whose signal the group's queue waits for: the through movement, else the heaviest."""
        return max(self.movements, key=lambda movement: (movement.turn == "through", movement.volume_vph))

    @cached_property
    def served_by(self) -> tuple[int, ...]:
        """Every phase in which the group can move, protected or permitted."""
        return self.main_movement.phases + self.main_movement.permitted_phases

    def shared_lefts(self) -> list[Movement]:
        """Left turns that share it with other traffic, and go both on an arrow and through gaps."""
        lefts = [each for each in self.movements if each.turn in ("left", "u-turn")]
        shared = len(lefts) < len(self.movements)
        return [each for each in lefts if shared and each.phases and each.permitted_phases]


class Approach(Record, frozen=True, kw_only=True):
    """One direction of one street, entering a node."""

    id: Label  # unique within the signal, such as "NB"
    street: str = ""
    major: bool = False  # part of an arterial
    node: NodeId | None = None  # one of the signal's other nodes; None for its own
    from_node: NodeId | None = None  # the corridor node upstream; None if traffic enters here
    in_step_with: NodeId | None = (
        None  # a signal upstream, not in the file, that is coordinated with this one
    )
    heading_deg: Heading
    length_m: Annotated[float, Meta(ge=10, le=20_000)]  # centre to centre
    speed_mps: Annotated[float, Meta(ge=2, le=45)]
    stop_line_m: Annotated[float, Meta(ge=0, le=100)] = 15.0  # from the centre of the node
    # Where the street bends: the middle of its leftmost through lane, from the stop line back.
    path_m: Annotated[tuple[tuple[Coordinate, Coordinate], ...], Meta(max_length=200)] = ()
    sumo_edges: tuple[str, ...] = ()  # from the stop line back
    lane_groups: Annotated[tuple[LaneGroup, ...], Meta(min_length=1)]  # left to right

    @property
    def volume_vph(self) -> float:
        return sum(group.volume_vph for group in self.lane_groups)

    @property
    def heavy_share(self) -> float | None:
        """The mean, by volume, over the movements whose share is known; None if there are none."""
        known = [
            (move.heavy_share, move.volume_vph)
            for group in self.lane_groups
            for move in group.movements
            if move.heavy_share is not None and move.volume_vph
        ]
        return sum(share * vph for share, vph in known) / sum(vph for _, vph in known) if known else None


class Node(Record, frozen=True, kw_only=True):
    """A junction that a signal's controller runs."""

    id: NodeId
    x_m: Coordinate
    y_m: Coordinate


class Signal(Record, frozen=True, kw_only=True):
    """One controller. Its id is also that of its own node; a diamond interchange has other nodes too."""

    id: NodeId
    name: str = ""
    x_m: Coordinate
    y_m: Coordinate
    other_nodes: tuple[Node, ...] = ()
    coordinated: bool = True  # False: the agency runs it free, and `plan` holds its maximum times
    pretimed: bool = False  # under a plan with a cycle, each phase gets its whole split, called or not
    control: Control = "adaptive"
    # The controller returns to an earlier phase of a barrier group only by way of all red or the cross street.
    backup_prevention: bool | None = None  # None: unknown
    plan: Plan
    phases: Annotated[tuple[Phase, ...], Meta(min_length=1)]
    approaches: Annotated[tuple[Approach, ...], Meta(min_length=1)]
    sumo: SumoSignal | None = None

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (Node(id=self.id, x_m=self.x_m, y_m=self.y_m), *self.other_nodes)

    def node_of(self, approach: Approach) -> int:
        return self.id if approach.node is None else approach.node

    def phase_table(self) -> dict[int, Phase]:
        return {phase.number: phase for phase in self.phases}

    def lane_groups(self) -> Iterator[tuple[Approach, LaneGroup]]:
        return ((approach, group) for approach in self.approaches for group in approach.lane_groups)

    def opposing_groups(self, approach: Approach) -> list[LaneGroup]:
        """The through groups that a left turn from this approach must cross."""
        return [
            group
            for other, group in self.lane_groups()
            if self.node_of(other) == self.node_of(approach)
            and abs((other.heading_deg - approach.heading_deg) % 360 - 180) < 45
            and group.main_movement.turn == "through"
        ]

    def major_phases(self) -> frozenset[int]:
        """The phases that carry the arterial's through traffic, whatever their numbers."""
        arterial = [group for approach, group in self.lane_groups() if approach.major]
        through = [group for group in arterial if group.main_movement.turn == "through"]
        return frozenset(phase for group in through or arterial for phase in group.served_by)


class Arterial(Record, frozen=True, kw_only=True):
    """One street of a network. A signal where two cross is listed in both."""

    name: str = ""
    signals: Annotated[tuple[NodeId, ...], Meta(min_length=2, max_length=MAX_SIGNALS)]  # in street order


class Corridor(Record, frozen=True, kw_only=True):
    """What a corridor file holds."""

    format: int
    id: Identifier
    name: str = ""
    latitude_deg: Annotated[float, Meta(ge=-85, le=85)] = 0.0  # of the origin, WGS-84
    longitude_deg: Annotated[float, Meta(ge=-180, le=180)] = 0.0
    sumo: SumoScenario | None = None  # the bench then runs that scenario, in place of streets of its own
    # None: `signals` are one arterial, in street order. Otherwise they are a network, in any order.
    arterials: Annotated[tuple[Arterial, ...], Meta(max_length=MAX_SIGNALS)] | None = None
    signals: Annotated[tuple[Signal, ...], Meta(min_length=1, max_length=MAX_SIGNALS)]

    def signal(self, signal_id: int) -> Signal:
        for signal in self.signals:
            if signal.id == signal_id:
                return signal
        known = ", ".join(str(signal.id) for signal in self.signals)
        raise InputError(f"corridor {self.id} has no signal {signal_id}; it has {known}")

    def node_owners(self) -> dict[int, Signal]:
        """The signal that runs each node."""
        return {node.id: signal for signal in self.signals for node in signal.nodes}

    def assumed_loops(self) -> int:
        """How many of its detectors the importer added."""
        groups = (group for signal in self.signals for _, group in signal.lane_groups())
        return sum(detector.assumed for group in groups for detector in group.detectors)


def as_built(corridor: Corridor) -> Corridor:
    """The corridor without its assumed loops. The other detectors keep their channels."""

    def built(approach: Approach) -> Approach:
        groups = (
            structs.replace(group, detectors=tuple(each for each in group.detectors if not each.assumed))
            for group in approach.lane_groups
        )
        return structs.replace(approach, lane_groups=tuple(groups))

    signals = (
        structs.replace(each, approaches=tuple(map(built, each.approaches))) for each in corridor.signals
    )
    return structs.replace(corridor, signals=tuple(signals))
