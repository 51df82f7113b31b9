"""What the street gives back at the end of a run."""

from collections.abc import Iterable

from msgspec import Struct

LONG_WAIT_S = 150
SPREAD_STEP_S, SPREAD_STEPS = 10, 31  # The last step holds all that is longer.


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
    long_passages: int = 0  # with more delay than LONG_WAIT_S
    longest_delay_s: float = 0.0
    longest_red_s: int = 0  # that a driver at the head of one of the group's lanes waited for green
    dilemma_vehicles: int = 0

    @property
    def name(self) -> str:
        """The same for a turn that two lane groups share."""
        return f"{self.approach} {self.turn}"

    def add(self, delay_s: float, stopped: bool) -> None:
        self.passages += 1
        self.delay_s += delay_s
        self.stopped += stopped
        self.long_passages += delay_s > LONG_WAIT_S
        self.longest_delay_s = max(self.longest_delay_s, delay_s)


class CrossingResult(Struct, kw_only=True):
    """The pedestrians of one phase. A wait runs from the push of the button to the walk."""

    signal: int
    phase: int
    calls: int = 0
    wait_s: int = 0  # their sum
    longest_wait_s: int = 0


class ArterialResult(Struct, kw_only=True):
    """The time of each vehicle that drove all of an arterial, in the order of its signals or against it."""

    name: str
    forward_s: list[int] = []
    backward_s: list[int] = []

    def times_s(self, way: str) -> list[int]:
        return self.forward_s if way == "forward" else self.backward_s


class TrafficResult(Struct, frozen=True, kw_only=True):
    movements: list[MovementResult]
    crossings: list[CrossingResult]
    measured_s: int
    vehicles: int
    teleports: int
    spread: list[int]  # passages by their delay, in steps of SPREAD_STEP_S
    # From entering the arterial before one end to leaving it past the other, forward and backward.
    end_to_end_s: tuple[list[int], list[int]]
    bus_delays_s: list[float] = []  # of each bus's passages, which `movements` hold as well
    watched: bool = True  # False where SUMO timed the signals: reds, yellows and walks are then unknown
    arterials: list[ArterialResult] = []  # of a network, whose `end_to_end_s` is that of the first
    whole_trip_delay_s: float | None = None  # where time is also lost away from the signals

    @property
    def ped_calls(self) -> int:
        return sum(each.calls for each in self.crossings)

    @property
    def ped_wait_s(self) -> float:
        """The mean."""
        return sum(each.wait_s for each in self.crossings) / max(self.ped_calls, 1)

    @property
    def longest_ped_wait_s(self) -> int:
        return max((each.longest_wait_s for each in self.crossings), default=0)

    @property
    def longest_red_s(self) -> int:
        return max((each.longest_red_s for each in self.movements), default=0)

    @property
    def long_passages(self) -> int:
        return sum(each.long_passages for each in self.movements)

    @property
    def dilemma_vehicles(self) -> int:
        return sum(each.dilemma_vehicles for each in self.movements)

    @property
    def trip_delay_s(self) -> float:
        """SUMO's timeLoss and departDelay, per trip. On our own streets, its passages share out just that."""
        if self.whole_trip_delay_s is not None:
            return self.whole_trip_delay_s
        return sum(each.delay_s for each in self.movements) / max(self.vehicles, 1)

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


def by_movement(results: Iterable[TrafficResult]) -> dict[tuple[int, str], list[MovementResult]]:
    """By signal and name: the parts of each movement, from every lane group and run."""
    found: dict[tuple[int, str], list[MovementResult]] = {}
    for result in results:
        for each in result.movements:
            found.setdefault((each.signal, each.name), []).append(each)
    return found
