"""How many of an approach's vehicles stay on it as far as the stop line. The rest turn off, or park."""

_BAND_M = 20.0
_BANDS = 25
_PRIOR_VEH = 6.0  # that all stay
_MEMORY_VEH = 300.0


class StayingShares:
    """By distance from the stop line, as connected vehicles have shown it."""

    def __init__(self) -> None:
        self._shares = [1.0] * _BANDS
        self._weights_veh = [_PRIOR_VEH] * _BANDS

    def at(self, distance_m: float) -> float:
        return self._shares[_band(distance_m)]

    def note(self, first_m: float, last_m: float) -> None:
        """A vehicle was followed between these distances, and has gone. Past the stop line, they are not above 0."""
        for band in range(_band(last_m), _band(first_m) + 1):
            self._weights_veh[band] = weight_veh = min(self._weights_veh[band] + 1, _MEMORY_VEH)
            self._shares[band] += ((last_m < _BAND_M) - self._shares[band]) / weight_veh


def _band(distance_m: float) -> int:
    return min(max(int(distance_m / _BAND_M), 0), _BANDS - 1)
