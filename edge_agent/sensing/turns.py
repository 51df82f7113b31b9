"""How an approach's traffic divides among its lane groups, and each group's among its turns.

The file's volumes are a first guess. Stop-bar detectors correct the groups' shares. Connected vehicles correct
those too, and they alone can tell apart the turns that share a lane.
"""

from corridor.model import Approach

_FILE_WEIGHT_VEH = 25.0  # a volume on file counts for as many seen to make that turn: it is good to 20%
_MAX_FILE_WEIGHT_VEH = 300.0  # of the whole approach, so that a turn with nothing on file can gain
_STOP_BAR_WEIGHT = 0.7  # of a connected vehicle; zones count with some error
_MEMORY_S = 2400.0


class TurningShares:
    """`groups` sums to one, and so does each row of `within`."""

    def __init__(self, approach: Approach) -> None:
        volumes = [[each.volume_vph + 1 for each in group.movements] for group in approach.lane_groups]
        total_vph = sum(map(sum, volumes))
        self._on_file = [[each / total_vph for each in row] for row in volumes]
        self.seen = [[0.0] * len(row) for row in volumes]  # connected vehicles; these fade with time
        self.counted_veh = [0.0] * len(volumes)  # at each group's stop line
        self.among_veh = [0.0] * len(volumes)  # the approach's traffic while it was counted
        self.groups: list[float] = []
        self.within: list[list[float]] = []
        self.update(0.0)

    def on_count(self, group: int, vehicles: float, among_veh: float) -> None:
        self.counted_veh[group] += _STOP_BAR_WEIGHT * vehicles
        self.among_veh[group] += _STOP_BAR_WEIGHT * among_veh

    def update(self, elapsed_s: float) -> None:
        kept = max(1 - elapsed_s / _MEMORY_S, 0.0)
        self.seen = [[each * kept for each in row] for row in self.seen]
        self.counted_veh = [each * kept for each in self.counted_veh]
        self.among_veh = [each * kept for each in self.among_veh]
        connected = sum(map(sum, self.seen))
        groups, self.within = [], []
        for on_file, seen, counted_veh, among_veh in zip(
            self._on_file, self.seen, self.counted_veh, self.among_veh, strict=True
        ):
            groups.append(_blend(sum(on_file), sum(seen) + counted_veh, connected + among_veh))
            turns = [_blend(share, made, connected) for share, made in zip(on_file, seen, strict=True)]
            self.within.append([each / sum(turns) for each in turns])
        self.groups = [each / sum(groups) for each in groups]

    def variance(self, group: int) -> float:
        """Of the group's share, relative to its square."""
        share = self.groups[group]
        evidence_veh = _file_weight(sum(self._on_file[group])) * share + sum(self.seen[group])
        return (1 - share) / (evidence_veh + self.counted_veh[group])


def _file_weight(share: float) -> float:
    return min(_FILE_WEIGHT_VEH / share, _MAX_FILE_WEIGHT_VEH)


def _blend(share: float, vehicles: float, among_veh: float) -> float:
    weight_veh = _file_weight(share)
    return (weight_veh * share + vehicles) / (weight_veh + among_veh)
