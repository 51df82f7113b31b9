"""Operations on one cyclic profile, each beside its adjoint.

A profile holds vehicles per bin, with `BINS` bins to the cycle, so it varies smoothly with the cycle's
length. An adjoint is given the objective's derivative ("slope") by the outputs and adds that by the inputs.

Example: on a 96 s cycle a bin is 2 s long. A lane with 450 veh/h gets 0.25 vehicles in each bin, and can
discharge 1 in each bin of green. Through 24 bins of red `run_queue` builds a queue of 6, and it clears that in
8 bins of green. The queues add up to 96, which is 192 vehicle-seconds or 16 s for each of the 12 vehicles,
and 8 of them stop.
"""

import math

from coordinator.optimizer.jit import Floats, compiled

BINS = 48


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
        if start + 0.5 <= index <= end - 1.5:
            capacity[slot] += height
        else:
            capacity[slot] += height * (_ramp(index + 0.5 - start) - _ramp(index + 0.5 - end))
        slot = slot + 1 if slot < BINS - 1 else 0


@compiled
def edge_slope(capacity_slope: Floats, edge: float) -> float:
    """The derivative by a window's end, per unit of height. That by its start is the negative."""
    index = math.floor(edge - 0.5)
    past = edge - 0.5 - index
    return float((1 - past) * capacity_slope[index % BINS] + past * capacity_slope[(index + 1) % BINS])


@compiled
def sample(profile: Floats, at: float, slope: float, profile_slope: Floats) -> tuple[float, float]:
    """The profile's smoothed height at an instant, and its derivative by that instant.

    It is also its own adjoint: `slope` times the derivative by each bin is added to `profile_slope`.
    """
    index = math.floor(at)
    part = at - index
    early, late = 0.5 * (1 - part) ** 2, 0.5 * part**2
    height = change = 0.0
    for step, weight, by_part in (
        (-1, early, part - 1),
        (0, 1 - early - late, 1 - 2 * part),
        (1, late, part),
    ):
        slot = (index + step) % BINS
        height, change = height + weight * profile[slot], change + by_part * profile[slot]
        if slope:
            profile_slope[slot] += slope * weight
    return height, change


@compiled
def delay_profile(source: Floats, lag: float, out: Floats) -> None:
    """Move a profile `lag` bins later, with quadratic spline weights."""
    whole = math.floor(lag + 0.5)
    part = lag - whole
    early, late = 0.5 * (0.5 - part) ** 2, 0.5 * (0.5 + part) ** 2
    before, middle, at = source[(-whole - 1) % BINS], source[-whole % BINS], (1 - whole) % BINS
    for index in range(BINS):
        after = source[at]
        out[index] = early * after + (1 - early - late) * middle + late * before
        before, middle, at = middle, after, at + 1 if at < BINS - 1 else 0


@compiled
def delay_profile_adjoint(source: Floats, lag: float, out_slope: Floats, source_slope: Floats) -> float:
    """Sets `source_slope`, and returns the derivative by the lag."""
    delay_profile(out_slope, -lag, source_slope)
    whole = math.floor(lag + 0.5)
    part = lag - whole
    by_lag = 0.0
    before, middle, at = source[(-whole - 1) % BINS], source[-whole % BINS], (1 - whole) % BINS
    for index in range(BINS):
        after = source[at]
        by_lag += out_slope[index] * ((part - 0.5) * (after - middle) + (part + 0.5) * (before - middle))
        before, middle, at = middle, after, at + 1 if at < BINS - 1 else 0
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
def run_queue(arrivals: Floats, scale: float, capacity: Floats, queue: Floats) -> tuple[float, float]:
    """Fill `queue[1:]` from `queue[0]`. Returns the queue's sum, and the number of vehicles that stop.

    The step is max(0, queue + scale * arrivals - capacity), with its corner rounded over one bin's capacity.
    """
    waiting = stops = 0.0
    level = queue[0]
    for index in range(BINS):
        count, room = scale * arrivals[index], capacity[index]
        level += count
        if level >= 1.5 * room:
            level -= room
            stops += count
        elif level <= 0.5 * room:
            level = 0.0
        else:
            blocked = level / room - 0.5
            level = 0.5 * room * blocked * blocked
            stops += count * blocked * blocked * (3 - 2 * blocked)
        queue[index + 1] = level
        waiting += level
    return waiting, stops


@compiled
def run_queue_adjoint(
    arrivals: Floats,
    scale: float,
    capacity: Floats,
    queue: Floats,
    prices: tuple[float, float, float, float],
    departure_slope: Floats,
    arrival_slope: Floats,
    capacity_slope: Floats,
) -> tuple[float, float]:
    """Returns the derivatives by the first queue and by the scale.

    `prices` are the derivatives by the two sums and by the last queue, and the weight of `departure_slope`.
    """
    by_waiting, by_stops, carried, departing = prices
    by_scale = 0.0
    for index in range(BINS - 1, -1, -1):
        by_departure, by_count = departing * departure_slope[index], 0.0
        carried += by_waiting - by_departure
        count, room = scale * arrivals[index], capacity[index]
        level = queue[index] + count
        if level >= 1.5 * room:
            capacity_slope[index] -= carried
            by_count = by_stops
        elif level <= 0.5 * room:
            carried = 0.0
        else:
            blocked = level / room - 0.5
            by_level = by_stops * count * 6 * blocked * (1 - blocked) / room
            capacity_slope[index] -= carried * 0.5 * blocked * (1 + blocked) + by_level * (blocked + 0.5)
            by_count = by_stops * blocked * blocked * (3 - 2 * blocked)
            carried = carried * blocked + by_level
        carried += by_departure
        arrival_slope[index] += scale * (by_count + carried)
        by_scale += arrivals[index] * (by_count + carried)
    return carried, by_scale
