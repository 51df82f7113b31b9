"""One approach's lane groups, from its columns in [Lanes]."""

from collections.abc import Callable, Collection

from msgspec import structs

from corridor.model import MAX_LANES, LaneGroup, Movement, Turn
from corridor.utdf.tables import Records
from corridor.utdf.timing import Warn

TURNS: dict[str, Turn] = {
    "U": "u-turn",
    "L2": "left",
    "L": "left",
    "T": "through",
    "R": "right",
    "R2": "right",
}
_SHARES_LEFT, _SHARES_RIGHT = 1, 2
_UNSIGNALLED_CHANNELS = (1, 2, 3)  # yield, free, stop
_FREE = -1  # in place of a phase
_DEFAULT_SAT_FLOW_VPH = 1750  # per lane
_PLACEHOLDER_MIN_VPH = 10

# For a column, the heading on which it leaves and the corridor node that it reaches; None if it leads nowhere.
Exit = Callable[[str], tuple[float, int | None] | None]


class ApproachColumns:
    def __init__(self, rows: Records, direction: str, phases: Collection[int], warn: Warn) -> None:
        self._rows, self._phases, self._warn = rows, phases, warn
        self._direction = direction
        self._columns = [direction + turn for turn in TURNS]

    def _lanes(self, column: str) -> int:
        lanes = self._rows.whole("Lanes", column)
        if not 0 <= lanes <= MAX_LANES:
            raise self._rows.error("Lanes", f"{column} has {lanes} lanes; a lane group has up to {MAX_LANES}")
        return lanes

    def _volume_vph(self, column: str) -> float:
        return self._rows.number("Volume", column) * self._rows.number("Growth", column, 100) / 100

    def _heavy_share(self, column: str) -> float | None:
        """[Lanes] gives a percentage for each turn, and [Network] a fraction for the whole file."""
        if self._rows.text("HeavyVehicles", column):
            return round(self._rows.number("HeavyVehicles", column) / 100, 4)
        network = self._rows.utdf.records("Network", 0)
        return network.number("HV") if network.text("HV") else None

    def _turn(self, column: str) -> Turn:
        return TURNS[column.removeprefix(self._direction)]

    def lane_groups(self, exit_of: Exit) -> list[LaneGroup]:
        exits = {}
        for column in self._columns:
            if self._lanes(column) or self._volume_vph(column):
                if found := exit_of(column):
                    exits[column] = found
                else:
                    self._warn(
                        f"{column} leads to no leg; its {self._volume_vph(column):.0f} veh/h are left out"
                    )
        owners = [column for column in exits if self._lanes(column)]
        if not owners:
            if total_vph := sum(map(self._volume_vph, exits)):
                self._warn(f"{self._direction} has no lanes; its {total_vph:.0f} veh/h are left out")
            return []
        counts = {self._volume_vph(column) for column in exits}
        if len(exits) > 2 and len(counts) == 1 and min(counts) >= _PLACEHOLDER_MIN_VPH:
            self._warn(
                f"every {self._direction} turn counts {min(counts):.0f} veh/h, which looks like a placeholder"
            )
        carried: dict[str, list[Movement]] = {owner: [] for owner in owners}
        for column, (heading_deg, to_node) in exits.items():
            for owner, share in self._shares(column, owners).items():
                protected, permitted = self._service(column, owner, owners)
                outermost = column == list(exits)[-1] and owner == owners[-1]
                movement = Movement(
                    turn=self._turn(column),
                    volume_vph=round(self._volume_vph(column) * share, 1),
                    exit_heading_deg=heading_deg,
                    to_node=to_node,
                    phases=protected,
                    permitted_phases=permitted,
                    heavy_share=self._heavy_share(column),
                )
                if movement.turn == "right" and outermost and self._rows.number("Allow RTOR", column):
                    movement = structs.replace(movement, right_on_red=bool(protected or permitted))
                carried[owner].append(movement)
        groups = [self._group(owner, movements) for owner, movements in carried.items()]
        if all(group.bay_lanes == group.lanes for group in groups):
            main = max(groups, key=lambda group: group.volume_vph)
            self._warn(
                f"every {self._direction} lane is a turn bay; {main.id} is taken to run the whole link"
            )
            groups[groups.index(main)] = structs.replace(main, bay_lanes=0, bay_length_m=0.0)
        return groups

    def _shares(self, column: str, owners: list[str]) -> dict[str, float]:
        """Which lane groups carry a turn."""
        place = self._columns.index(column)
        left = [owner for owner in owners if self._columns.index(owner) < place][-1:]
        right = [owner for owner in owners if self._columns.index(owner) > place][:1]
        sharers = [owner for owner in left if self._rows.whole("Shared", owner) & _SHARES_RIGHT]
        sharers += [owner for owner in right if self._rows.whole("Shared", owner) & _SHARES_LEFT]
        if column not in owners:
            if not sharers:
                self._warn(f"{column} has a volume but no lane; it is put in {(left + right)[0]}")
            return {(sharers + left + right)[0]: 1.0}
        # Synchro has already moved part of the turn into the neighbour's shared lane.
        own_vph = self._rows.number("Lane Group Flow", column, -1) * self._rows.number("PHF", column, 1)
        if sharers and 0 <= own_vph < self._volume_vph(column) - 2:
            share = own_vph / self._volume_vph(column)
            return {column: share, sharers[0]: 1 - share}
        return {column: 1.0}

    def _listed(self, record: str, column: str) -> tuple[int, ...]:
        numbers = dict.fromkeys(self._rows.whole(f"{record}{index}", column) for index in range(1, 5))
        for number in numbers:
            if number > 0 and number not in self._phases:
                self._warn(f"{column} names phase {number}, which has no timing; it is left out")
        return tuple(number for number in numbers if number in self._phases or number == _FREE)

    def _service(self, column: str, owner: str, owners: list[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Protected and permitted phases. A turn with none follows the lanes that it shares or adjoins."""
        turn = self._turn(column)
        if (
            turn == "right"
            and column == owner
            and self._rows.whole("Right Channeled", column) in _UNSIGNALLED_CHANNELS
        ):
            self._warn(f"{column} has a channel of its own, so it is taken to flow with no signal")
            return (), ()
        for source in (column, owner, *sorted(owners, key=lambda each: self._turn(each) != "through")):
            protected, permitted = self._listed("Phase", source), self._listed("PermPhase", source)
            if _FREE in protected + permitted and source in (column, owner):
                if self._turn(source) == "right" or max(protected + permitted) == _FREE:
                    self._warn(f"{column} has phase -1, so it is taken to flow with no signal")
                    return (), ()
                self._warn(f"{column} has both a phase and -1 (free); it is taken to wait for its phase")
            protected, permitted = (tuple(p for p in each if p > 0) for each in (protected, permitted))
            permitted = tuple(number for number in permitted if number not in protected)
            if protected or permitted:
                if source not in (column, owner) and turn != "right":
                    self._warn(f"{column} has no phase; it runs with {source}")
                if turn == "through":
                    if permitted:
                        self._warn("through movements with a permitted phase are taken as protected in it")
                    return protected + permitted, ()
                if source != column and turn != "right" and self._turn(source) == "through":
                    return (), protected + permitted
                return protected, permitted
        self._warn(f"{column} has no phase; it is taken to yield and go")
        return (), ()

    def _group(self, owner: str, movements: list[Movement]) -> LaneGroup:
        rows, lanes = self._rows, self._lanes(owner)
        storage = rows.number("Storage", owner) if self._turn(owner) != "through" else 0.0
        bay_lanes = min(rows.whole("StLanes", owner) or lanes, lanes) if storage > 0 else 0
        # About half of a taper is wide enough to stand in.
        bay_m = rows.utdf.metres(storage + rows.number("Taper", owner) / 2) if bay_lanes else 0.0
        if not rows.number("SatFlow", owner):
            self._warn(f"{owner} has no SatFlow; it is taken as {_DEFAULT_SAT_FLOW_VPH} veh/h for each lane")
        if rows.number("Storage", owner) > 0 and not storage:
            self._warn(
                f"{owner} is a through group, so its Storage is left out and its lanes run the whole link"
            )
        if not any(rows.text("Volume", column) for column in self._columns):
            self._warn(f"{self._direction} has no counts; its volumes are taken as 0")
        elif not rows.text("Volume", owner):
            self._warn(f"{owner} has no count; its volume is taken as 0")
        return LaneGroup(
            id=owner,
            lanes=lanes,
            bay_lanes=bay_lanes,
            bay_length_m=round(bay_m, 1),
            sat_flow_vph=rows.number("SatFlow", owner) or lanes * _DEFAULT_SAT_FLOW_VPH,
            movements=tuple(movements),
        )
