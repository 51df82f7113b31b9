"""Operations on one cyclic profile, each beside its adjoint.

A profile holds vehicles per bin, with `BINS` bins to the cycle, so it varies smoothly with the cycle's
length. An adjoint is given the objective's derivative ("slope") by the outputs and adds that by the inputs.
"""

import math

from coordinator.optimizer.jit import Floats, compiled

BINS = 48
SPILLBACK_PRICE = 2.0  # a queue of twice its storage costs double


@compiled
def _ramp(bins_past: float) -> float:
    """How much of a bin lies past an edge. The edge is spread over two bins, which keeps its area exact."""
    if bins_past <= 0:
        return 0.5 * max(0.0, 1 + bins_past) ** 2
    return 1 - 0.5 * max(0.0, 1 - bins_past) ** 2


@compiled
def add_window(capacity: Floats, start: float, end: float, height: float) -> None:
    """Add `height` between two instants, given in bins, wrapping round the cycle."""
    first = math.floor(start) - 1
    slot = first % BINS
    for index in range(first, math.floor(end) + 2):
        capacity[slot] += height * (_ramp(index + 0.5 - start) - _ramp(index + 0.5 - end))
        slot = slot + 1 if slot < BINS - 1 else 0


@compiled
def edge_slope(capacity_slope: Floats, edge: float) -> float:
    """The derivative by a window's end, per unit of height. That by its start is the negative."""
    index = math.floor(edge - 0.5)
    past = edge - 0.5 - index
    return float((1 - past) * capacity_slope[index % BINS] + past * capacity_slope[(index + 1) % BINS])


@compiled
def delay_profile(source: Floats, lag: float, out: Floats) -> None:
    """Move a profile `lag` bins later, with quadratic spline weights."""
    whole = math.floor(lag + 0.5)
    part = lag - whole
    early, late = 0.5 * (0.5 - part) ** 2, 0.5 * (0.5 + part) ** 2
    for index in range(BINS):
        at = index - whole
        out[index] = (
            early * source[(at + 1) % BINS]
            + (1 - early - late) * source[at % BINS]
            + late * source[(at - 1) % BINS]
        )


@compiled
def delay_profile_adjoint(source: Floats, lag: float, out_slope: Floats, source_slope: Floats) -> float:
    """Sets `source_slope`, and returns the derivative by the lag."""
    delay_profile(out_slope, -lag, source_slope)
    whole = math.floor(lag + 0.5)
    part = lag - whole
    by_lag = 0.0
    for index in range(BINS):
        at = index - whole
        middle = source[at % BINS]
        change = (part - 0.5) * (source[(at + 1) % BINS] - middle) + (part + 0.5) * (
            source[(at - 1) % BINS] - middle
        )
        by_lag += out_slope[index] * change
    return by_lag


@compiled
def disperse(source: Floats, smoothing: float, out: Floats) -> None:
    """Robertson's platoon dispersion, in its periodic steady state. It conserves flow."""
    level = 0.0
    for index in range(BINS):
        level += smoothing * (source[index] - level)
    level /= 1 - (1 - smoothing) ** BINS
    for index in range(BINS):
        level += smoothing * (source[index] - level)
        out[index] = level


@compiled
def disperse_adjoint(source: Floats, smoothing: float, out: Floats, slope: Floats) -> float:
    """Turns `slope` from that by the output into that by the source, and returns that by the smoothing."""
    carried = 0.0
    for index in range(BINS - 1, -1, -1):
        carried = slope[index] + (1 - smoothing) * carried
    carried /= 1 - (1 - smoothing) ** BINS
    by_smoothing = 0.0
    for index in range(BINS - 1, -1, -1):
        carried = slope[index] + (1 - smoothing) * carried
        by_smoothing += carried * (source[index] - out[index - 1])
        slope[index] = smoothing * carried
    return by_smoothing


@compiled
def run_queue(arrivals: Floats, capacity: Floats, storage_veh: float, queue: Floats) -> tuple[float, float]:
    """Fill `queue[1:]` from `queue[0]`. Returns the queue's sum, with its spillback price, and the stops.

    The step is max(0, queue + arrivals - capacity), with its corner rounded over one bin's capacity.
    """
    waiting = stops = 0.0
    level = queue[0]
    for index in range(BINS):
        level += arrivals[index]
        room = capacity[index]
        if level >= 1.5 * room:
            level -= room
            stops += arrivals[index]
        elif level <= 0.5 * room:
            level = 0.0
        else:
            blocked = level / room - 0.5
            level = 0.5 * room * blocked * blocked
            stops += arrivals[index] * blocked * blocked * (3 - 2 * blocked)
        queue[index + 1] = level
        waiting += level
        if level > storage_veh:
            waiting += SPILLBACK_PRICE * (level - storage_veh) ** 2 / storage_veh
    return waiting, stops


@compiled
def run_queue_adjoint(
    arrivals: Floats,
    capacity: Floats,
    storage_veh: float,
    queue: Floats,
    prices: tuple[float, float, float],
    departure_slope: Floats,
    arrival_slope: Floats,
    capacity_slope: Floats,
) -> float:
    """`prices` are the derivatives by the two sums and by the last queue. Returns that by the first queue."""
    by_waiting, by_stops, carried = prices
    for index in range(BINS - 1, -1, -1):
        carried += by_waiting - departure_slope[index]
        if queue[index + 1] > storage_veh:
            carried += by_waiting * 2 * SPILLBACK_PRICE * (queue[index + 1] - storage_veh) / storage_veh
        level, room = queue[index] + arrivals[index], capacity[index]
        if level >= 1.5 * room:
            capacity_slope[index] -= carried
            arrival_slope[index] += by_stops
        elif level <= 0.5 * room:
            carried = 0.0
        else:
            blocked = level / room - 0.5
            by_level = by_stops * arrivals[index] * 6 * blocked * (1 - blocked) / room
            capacity_slope[index] -= carried * 0.5 * blocked * (1 + blocked) + by_level * (blocked + 0.5)
            arrival_slope[index] += by_stops * blocked * blocked * (3 - 2 * blocked)
            carried = carried * blocked + by_level
        carried += departure_slope[index]
        arrival_slope[index] += carried
    return carried
