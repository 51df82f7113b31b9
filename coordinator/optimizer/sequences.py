"""The other orders in which a signal could run its left turns."""

from collections.abc import Iterator
from itertools import product

from corridor.model import Signal
from corridor.plan import Sequence
from corridor.rules import yellow_traps


def lead_lag_choices(signal: Signal, current: Sequence) -> Iterator[Sequence]:
    """Sequences with the arterial's left turns led or lagged otherwise. None adds a yellow trap."""
    lefts = {
        phase
        for approach, group in signal.lane_groups()
        if approach.major and group.main_movement.turn == "left"
        for phase in group.main_movement.phases
    } - signal.major_phases()
    places = [
        (ring, group)
        for ring, groups in enumerate(current)
        for group, phases in enumerate(groups)
        if len(phases) == 2 and len(lefts.intersection(phases)) == 1
    ][:2]
    allowed = yellow_traps(signal, signal.plan.sequence)
    for swaps in product((False, True), repeat=len(places)):
        swapped = {place for place, swap in zip(places, swaps, strict=True) if swap}
        sequence = tuple(
            tuple(phases[::-1] if (ring, group) in swapped else phases for group, phases in enumerate(groups))
            for ring, groups in enumerate(current)
        )
        if swapped and yellow_traps(signal, sequence) <= allowed:
            yield sequence
