"""What a controller's phases show on an imported signal's links."""

from collections.abc import Sequence

from corridor.plan import mask_members
from corridor.sumo import Head, Interval, SumoSignal
from sim.imported.programs import GREEN
from sim.wiring import Indications

_PRECEDENCE = "GgsYyuOor"  # where the phases of two rings disagree, as in SUMO's own NEMA controller


class Lights:
    """A stage that is followed by the next in its program clears exactly as the program says.

    Where that one is left out, whatever was to stay green for it gets a yellow, and nothing starts early.
    """

    def __init__(self, signal: SumoSignal) -> None:
        heads = signal.heads
        self._heads = {head.phase: head for head in heads}
        self._successors = {
            head.phase: after.phase for head, after in zip(heads, [*heads[1:], heads[0]], strict=True)
        }
        states = [
            state
            for head in heads
            for state in (head.green, *(each.state for each in head.yellow + head.red))
        ]
        self._at_rest = "".join(
            letters[0] if len(set(letters)) == 1 else "r" for letters in zip(*states, strict=True)
        )
        self._began_s: dict[tuple[int, bool], float] = {}
        self._steady: dict[int, str] = {}

    def state(self, shown: Indications, time_s: float) -> str:
        if shown.flash:
            return "s" * len(self._at_rest)  # an all-way stop
        if not (shown.yellow or shown.clearing):
            self._began_s = {}
            if shown.green not in self._steady:
                self._steady[shown.green] = self._combined(self._greens(shown.green))
            return self._steady[shown.green]
        ending = [(n, True) for n in mask_members(shown.yellow)] + [
            (n, False) for n in mask_members(shown.clearing)
        ]
        self._began_s = {key: self._began_s.get(key, time_s) for key in ending}
        following = mask_members(shown.next_phases)
        clearing = [
            self.clearing(number, yellow, time_s - began_s, following[0] if following else None)
            for (number, yellow), began_s in self._began_s.items()
        ]
        greens = self._greens(shown.green)
        for number, _ in ending:  # An arrow clears before its turn is permitted.
            pairs = (zip(each, self._heads[number].green, strict=True) for each in greens)
            greens = ["".join("r" if now + was == "gG" else now for now, was in pair) for pair in list(pairs)]
        return self._combined(greens + clearing)

    def _greens(self, mask: int) -> list[str]:
        return [self._heads[number].green for number in mask_members(mask)]

    def _combined(self, states: Sequence[str]) -> str:
        columns = zip(*(states or [self._at_rest]), strict=True)
        return "".join(min(letters, key=_PRECEDENCE.index) for letters in columns)

    def clearing(self, number: int, yellow: bool, elapsed_s: float, following: int | None) -> str:
        """In a phase's yellow, or else in its red clearance, this long after that began."""
        head, ended = self._heads[number], "y" if yellow else "r"
        own = _interval(head.yellow if yellow else head.red, elapsed_s)
        if own is None:
            return "".join(ended if letter in "Gg" else letter for letter in head.green)
        if following == self._successors[number]:
            return own
        after = self._heads[following].green if following else self._at_rest
        return "".join(
            _skipping(head, link, now, then, ended)
            for link, (now, then) in enumerate(zip(own, after, strict=True))
        )


def _skipping(head: Head, link: int, now: str, then: str, ended: str) -> str:
    if head.green[link] not in GREEN:
        return "s" if now == "s" else "r"
    if any(each.state[link] not in GREEN for each in head.yellow + head.red):
        return now
    return head.green[link] if then in GREEN and head.green[link] + then != "Gg" else ended


def _interval(intervals: Sequence[Interval], elapsed_s: float) -> str | None:
    """The last stands for as long as the controller takes."""
    for each in intervals:
        elapsed_s -= each.duration_s
        if elapsed_s < 0:
            return each.state
    return intervals[-1].state if intervals else None
