"""How far an order lets the edge leave the plan. The schemes that time greens differ in nothing else."""

import math
from typing import NamedTuple

from protocols.messages import PlanOrder

IN_STEP_SHARE = 0.2  # of the cycle, either way
LEAST_PRICE = 0.08  # so that a signal drifts back to its offset when nothing else decides
PRICE_SHARE = 0.3  # Neighbours' own prices already count the next platoon, which is most of the whole.


class Leeway(NamedTuple):
    """Ending the arterial's green d seconds from its yield point costs `price` d²/2 vehicle-seconds."""

    seconds: float
    price: float = 0.0

    @property
    def keeps_cycle(self) -> bool:
        return self.seconds < math.inf


def leeway_of(order: PlanOrder) -> Leeway:
    if order.chosen_scheme == "cycle-free":
        return Leeway(math.inf)
    if order.chosen_scheme == "in-step":
        price = max(PRICE_SHARE * (order.offset_price or 0.0), LEAST_PRICE)
        return Leeway(IN_STEP_SHARE * order.timing.plan.cycle_s, price)
    return Leeway(0.0)
