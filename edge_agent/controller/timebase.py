"""Between UTC and a controller's own clock, from which it counts its cycles."""

from collections.abc import Mapping

from msgspec import structs

from corridor.plan import Phase, Plan, Reference, reference_point_s
from edge_agent.controller.ledger import DAY_S
from protocols.messages import TimedPlan

_SYNC_TOLERANCE_S = 2  # two whole-second counters, read a moment apart
_STEADY_S = 0.75  # An estimate near half a second must not flip the offset to and fro.


def apart_s(first_s: float, second_s: float, cycle_s: int) -> float:
    """The shorter way round the cycle from `second_s` to `first_s`."""
    return (first_s - second_s + cycle_s / 2) % cycle_s - cycle_s / 2


def reference_instant_s(timing: TimedPlan, phases: Mapping[int, Phase], reference: Reference) -> float:
    """A UTC instant at which the given event of a plan happens."""
    plan = timing.plan
    instant_s = timing.zero_s + plan.offset_s
    if reference == plan.reference:
        return instant_s
    moved: Plan = structs.replace(plan, reference=reference)
    return instant_s + reference_point_s(moved, phases) - reference_point_s(plan, phases)


class Timebase:
    """Where system zero falls in UTC.

    The controller's local time holds its zone, daylight saving and clock error in one number, so no rule
    about any of them is needed here. Vendors differ on how they count from the sync reference, so the result
    is checked against the controller's own position in the cycle, which wins.
    """

    def __init__(self) -> None:
        self.skew_s = 0  # the controller's local time less UTC
        self.reference_s = 0  # after local midnight
        self._least_skew_s: float | None = None
        self._correction = (0, 0)  # a cycle length, and how far its zero is from where we reckoned
        self._doubt = (0, 0)

    def on_clock(self, local_time_s: int, asked_s: float, answered_s: float) -> None:
        """The clock shows whole seconds, so each reading only bounds the skew. Keep the best lower bound."""
        least_s, most_s = local_time_s - answered_s, local_time_s + 1 - asked_s
        known_s = self._least_skew_s
        if known_s is None or known_s >= most_s + 0.5:
            self._least_skew_s, self.skew_s = least_s, round(least_s)
            return
        # A slow clock passes under the bound; on whole-second polls it does so a second at a time.
        self._least_skew_s = known_s = max(known_s if known_s < most_s else most_s - 0.3, least_s)
        if abs(known_s - self.skew_s) > _STEADY_S:
            self.skew_s = round(known_s)

    def on_position(self, cycle_s: int, position_s: int, local_time_s: int) -> None:
        """Take the controller's count from system zero, read with its clock. Two readings must agree."""
        reckoned_s = (local_time_s - self.reference_s) % DAY_S
        error_s = round(apart_s(reckoned_s, position_s, cycle_s))
        found = (cycle_s, error_s if abs(error_s) > _SYNC_TOLERANCE_S else 0)
        if not self._near(found, self._correction) and self._near(found, self._doubt):
            self._correction = found
        self._doubt = found

    def zero_s(self, cycle_s: int, now_s: float) -> int:
        """A UTC instant of system zero. It is the same all day, and moves at the sync reference."""
        since_s = (int(now_s) + self.skew_s - self.reference_s) % DAY_S
        return int(now_s) - since_s + (self._correction[1] if cycle_s == self._correction[0] else 0)

    @staticmethod
    def _near(first: tuple[int, int], second: tuple[int, int]) -> bool:
        return first[0] == second[0] and abs(apart_s(first[1], second[1], first[0])) <= _SYNC_TOLERANCE_S
