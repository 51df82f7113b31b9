"""The share of vehicles that are connected."""

_MEMORY_S = 2400.0
_RESTORED_WEIGHT_VEH = 200.0
_SILENT_AFTER_VEH = (
    7.0  # connected vehicles that should have come; chance explains one such wait in a thousand
)
_MIN_SILENCE_S = 10.0


class Penetration:
    """`share` is None until there has been traffic to judge by."""

    def __init__(self) -> None:
        self.share: float | None = None
        self._connected = 0.0
        self._vehicles = 0.0

    def update(self, connected: float, vehicles: float, elapsed_s: float) -> None:
        kept = max(1 - elapsed_s / _MEMORY_S, 0.0)
        self._connected = self._connected * kept + connected
        self._vehicles = self._vehicles * kept + vehicles
        if self._vehicles >= 1:
            self.share = min(self._connected / self._vehicles, 1.0)

    def restore(self, share: float) -> None:
        self.share = share
        self._connected, self._vehicles = share * _RESTORED_WEIGHT_VEH, _RESTORED_WEIGHT_VEH

    def heard_share(self, silent_s: float, flow_per_s: float) -> float:
        """The share to count on now: none, if the radio has been silent for longer than chance explains."""
        share = self.share or 0.0
        silent = silent_s > _MIN_SILENCE_S and share * flow_per_s * silent_s > _SILENT_AFTER_VEH
        return 0.0 if silent else share
