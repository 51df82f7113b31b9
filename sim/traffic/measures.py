"""What the street gives back at the end of a run."""

from collections.abc import Iterable

from msgspec import Struct


class MovementResult(Struct, kw_only=True):
    """Sums over the vehicles that set out in the measured time. One vehicle at one signal is a passage."""

    signal: int
    approach: str
    group: str
    turn: str
    major: bool
    passages: int = 0
    delay_s: float = 0.0
    stopped: int = 0
    served: int = 0  # vehicles that left the junction in the measured time, whenever they set out


class TrafficResult(Struct, frozen=True, kw_only=True):
    movements: list[MovementResult]
    vehicles: int
    teleports: int
    ped_calls: int
    ped_wait_s: float  # the mean, from the push of the button to the walk

    def delay_s(self, major: bool | None = None) -> float:
        """Per vehicle per signal: on the arterial, on the side streets, or with None on both."""
        return mean_delay_s(each for each in self.movements if major in (None, each.major))

    def stopped_share(self) -> float:
        return sum(each.stopped for each in self.movements) / max(
            sum(each.passages for each in self.movements), 1
        )


def mean_delay_s(movements: Iterable[MovementResult]) -> float:
    chosen = list(movements)
    return sum(each.delay_s for each in chosen) / max(sum(each.passages for each in chosen), 1)
