"""A detector that fails for good, in both arms."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct, structs

from corridor.model import Approach, Signal
from sim.wiring import Actuation

_CHATTER = ((0.2, True), (0.4, False), (0.7, True), (0.9, False))  # in each second


class DetectorFailure(Struct, frozen=True):
    """An absent detector is in the corridor file, but was never installed or programmed."""

    signal: int
    channel: int
    kind: Literal["dead", "stuck", "chatter", "absent"]
    from_s: int = 0  # from the start of the run

    def applied(self, time_s: int, elapsed_s: int, actuations: list[Actuation]) -> list[Actuation]:
        """The signal's actuations in the second that ends at `time_s`."""
        if elapsed_s <= self.from_s and self.kind != "absent":
            return actuations
        own = _CHATTER if self.kind == "chatter" else ((0.1, self.kind == "stuck"),)
        return sorted(
            [each for each in actuations if each.channel != self.channel]
            + [Actuation(time_s - 1 + at_s, self.channel, on) for at_s, on in own]
        )


def installed(signal: Signal, failures: Iterable[DetectorFailure]) -> Signal:
    """The signal without its absent detectors."""
    absent = {each.channel for each in failures if each.signal == signal.id and each.kind == "absent"}

    def without(approach: Approach) -> Approach:
        groups = (
            structs.replace(
                group, detectors=tuple(each for each in group.detectors if each.channel not in absent)
            )
            for group in approach.lane_groups
        )
        return structs.replace(approach, lane_groups=tuple(groups))

    return structs.replace(signal, approaches=tuple(map(without, signal.approaches)))
