"""What each movement's signal head shows, as SUMO's link states."""

from collections.abc import Iterator, Sequence
from itertools import product

from corridor.model import Movement, Signal
from corridor.plan import barrier_groups, phase_mask
from sim.wiring import Indications


def link_states(movements: Sequence[Movement], shown: Indications) -> str:
    """On a circular green a right turn goes before the opposing left turn. It gives way only to an arrow."""
    states = [(movement, _state(movement, shown)) for movement in movements]
    taken = {
        movement.exit_heading_deg for movement, state in states if state == "G" and movement.turn != "right"
    }

    def first(movement: Movement) -> bool:
        return (
            movement.turn == "right"
            and bool(movement.permitted_phases)
            and movement.exit_heading_deg not in taken
        )

    return "".join("G" if state == "g" and first(movement) else state for movement, state in states)


def _state(movement: Movement, shown: Indications) -> str:
    protected, permitted = phase_mask(movement.phases), phase_mask(movement.permitted_phases)
    if not protected | permitted:
        return "g"
    if shown.flash:
        return "s"  # an all-way stop
    if shown.green & protected:
        return "G"
    if shown.green & permitted:
        return "g"
    if shown.yellow & (protected | permitted):
        return "G" if shown.yellow & protected and shown.next_phases & protected & ~shown.yellow else "y"
    if shown.clearing & protected and shown.next_phases & protected & ~shown.clearing:
        return "G"  # An overlap stays green from one of its phases to the next.
    return "s" if movement.right_on_red and movement.turn == "right" else "r"


def every_green(signal: Signal) -> Iterator[Indications]:
    """Each set of phases that can be green together."""
    for rings in barrier_groups(signal.plan.sequence):
        yield from (Indications(green=phase_mask(phases)) for phases in product(*filter(None, rings)))
