"""Which neighbouring signals the agency keeps in step."""

from corridor.utdf.streets import Reach, Streets
from corridor.utdf.timing import is_coordinated

MAX_SPACING_M = 1700.0  # about a mile; platoons do not hold together for longer
_CYCLE_TOLERANCE_S = 0.6


def cycles_agree(first_s: float, second_s: float) -> bool:
    """They are the same, or one is half the other."""
    short_s, long_s = sorted((first_s, second_s))
    return min(abs(long_s - short_s), abs(long_s - 2 * short_s)) < _CYCLE_TOLERANCE_S


def partner(streets: Streets, node: int, reach: Reach | None) -> int | None:
    """The controller at the end of a reach from this node, if the two are coordinated with each other."""
    if reach is None or reach.node not in streets.controllers or reach.length_m > MAX_SPACING_M:
        return None
    pair = streets.controllers[node], streets.controllers[reach.node]
    if not all(is_coordinated(streets.utdf, each) for each in pair):
        return None
    cycles_s = (streets.utdf.records("Timeplans", each).number("Cycle Length") for each in pair)
    return pair[1] if cycles_agree(*cycles_s) else None
