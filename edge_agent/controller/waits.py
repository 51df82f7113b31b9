"""How long calls have waited and greens have shown, as far as polling tells."""

from corridor.plan import mask_members
from edge_agent.observations import ControllerSample

MAX_GAP_S = 10.0  # A longer break in polling may hide a whole green.


class Waits:
    def __init__(self) -> None:
        self.called_since_s: dict[int, float] = {}  # of phases that are not green
        self.ped_called_since_s: dict[int, float] = {}
        self.green_since_s: dict[int, float] = {}
        self._called = self._greens = 0
        self._time_s = self._began_s = 0.0

    def observe(self, sample: ControllerSample, flashing: bool) -> None:
        if flashing or not 0 <= sample.time_s - self._time_s <= MAX_GAP_S:
            self.called_since_s, self.green_since_s, self._called, self._greens = {}, {}, 0, 0
            self.ped_called_since_s, self._began_s = {}, sample.time_s
        self._time_s = time_s = sample.time_s
        called = (sample.vehicle_calls | sample.ped_calls) & ~sample.greens
        if called != self._called:
            self._called = called
            self.called_since_s = _since_s(self.called_since_s, called, time_s)
        if sample.ped_calls or self.ped_called_since_s:
            self.ped_called_since_s = _since_s(self.ped_called_since_s, sample.ped_calls, time_s)
        if sample.greens != self._greens:
            self._greens = sample.greens
            self.green_since_s = _since_s(self.green_since_s, sample.greens, time_s)

    def of_unknown_age(self) -> set[int]:
        """The calls that already stood when polling began or a flash ended, and that still wait."""
        return {number for number, since_s in self.called_since_s.items() if since_s == self._began_s}

    def longest(self) -> tuple[int, float]:
        """The phase that has waited longest, and for how long; 0 if none waits."""
        number = min(self.called_since_s, key=self.called_since_s.__getitem__, default=0)
        return number, self._time_s - self.called_since_s.get(number, self._time_s)


def _since_s(before_s: dict[int, float], mask: int, now_s: float) -> dict[int, float]:
    """Since when each phase has been in the mask."""
    return {number: before_s.get(number, now_s) for number in mask_members(mask)}
