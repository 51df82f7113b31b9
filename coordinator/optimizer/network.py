"""The queues of a whole corridor, from upstream to downstream, and their adjoint from downstream back.

Each lane group runs three cycles. One warms up and the next is the steady cycle, whose departures feed the
next signal. The third starts from the queue standing now, with the edge's forecast for its first arrivals.
"""

from typing import NamedTuple

import numpy as np

from coordinator.optimizer import profiles
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.profiles import BINS
from coordinator.optimizer.service import HORIZON_S

FORECAST_BINS = BINS // 4  # the forecast fades into the modelled arrivals over this many
FORECAST_STEPS = 66  # seconds, enough for a quarter of the longest cycle
WARM_UP, STEADY, FIRST = range(3)

# Columns of the tables. A name ending in _AT is the index of a value on the tape.
GROUPS_FROM, GROUPS_TO, FEEDS_FROM, FEEDS_TO, LAG_AT, SMOOTHING_AT, SIGNAL, UPSTREAM = range(8)
WINDOWS_FROM, WINDOWS_TO, REPEATS_AT, SERVED_AT, SPARE_AT = range(5)
PLATOON_SHARE, EVEN_VPS, STEADY_VPS, STORAGE_VEH, STOP_S, WEIGHT, QUEUE_VEH, FIRST_WEIGHT = range(8)


class Network(NamedTuple):
    approaches: Ints  # every approach comes after those that feed it
    groups: Ints
    facts: Floats  # by group
    forecasts_vps: Floats  # by group and second
    windows: Ints  # where on the tape each starts and ends
    window_rates_vps: Floats
    feeds: Ints  # the upstream group
    feed_shares: Floats


class State(NamedTuple):
    """What the forward run leaves for the adjoint."""

    links: Floats  # by approach: profiles leaving upstream, delayed, dispersed
    capacity: Floats
    arrivals: Floats  # by group: steady, first cycle
    queues: Floats  # by group and cycle
    sums: Floats  # by group: steady waiting and stops, first cycle's waiting and stops


def new_state(network: Network) -> State:
    groups = len(network.groups)
    return State(
        np.zeros((len(network.approaches), 3, BINS)),
        np.zeros((groups, BINS)),
        np.zeros((groups, 2, BINS)),
        np.zeros((groups, 3, BINS + 1)),
        np.zeros((groups, 4)),
    )


@compiled
def _forecast(series_vps: Floats, time_s: float) -> tuple[float, float]:
    """The forecast arrival rate at a time, and its derivative."""
    index = int(time_s)
    change = series_vps[index + 1] - series_vps[index]
    return series_vps[index] + change * (time_s - index), change


@compiled
def _leftover(excess_veh: float, spare_vps: float) -> tuple[float, float, float]:
    """Delay while spare capacity works off a queue, at most the horizon each; and its two derivatives."""
    if excess_veh <= 0:
        return 0.0, 0.0, 0.0
    wait_s = excess_veh / (2 * spare_vps + (excess_veh + 1) / HORIZON_S)
    return excess_veh * wait_s, wait_s * (2 - wait_s / HORIZON_S), -2 * wait_s * wait_s


@compiled
def steady_queue(
    arrivals: Floats, capacity: Floats, storage_veh: float, queues: Floats
) -> tuple[float, float]:
    queues[WARM_UP, 0] = 0.0
    profiles.run_queue(arrivals, capacity, storage_veh, queues[WARM_UP])
    queues[STEADY, 0] = queues[WARM_UP, BINS]
    return profiles.run_queue(arrivals, capacity, storage_veh, queues[STEADY])


@compiled
def run_network(network: Network, values: Floats, state: State) -> float:
    """The weighted mean number of vehicles being delayed over the horizon. `values[0]` is the cycle."""
    approaches, groups, facts, forecasts_vps, windows, rates_vps, feeds, feed_shares = network
    links, capacities, arrivals, queues, sums = state
    cycle_s = values[0]
    bin_s = cycle_s / BINS
    total_veh = 0.0
    for approach in range(len(approaches)):
        if approaches[approach, FEEDS_TO] > approaches[approach, FEEDS_FROM]:
            links[approach, 0] = 0.0
            for feed in range(approaches[approach, FEEDS_FROM], approaches[approach, FEEDS_TO]):
                up = feeds[feed]
                for i in range(BINS):
                    left_veh = queues[up, STEADY, i] + arrivals[up, 0, i] - queues[up, STEADY, i + 1]
                    links[approach, 0, i] += feed_shares[feed] * left_veh
            profiles.delay_profile(
                links[approach, 0], values[approaches[approach, LAG_AT]], links[approach, 1]
            )
            profiles.disperse(
                links[approach, 1], values[approaches[approach, SMOOTHING_AT]], links[approach, 2]
            )
        for group in range(approaches[approach, GROUPS_FROM], approaches[approach, GROUPS_TO]):
            capacity, fact = capacities[group], facts[group]
            capacity[:] = fact[STEADY_VPS] * bin_s
            repeats = round(values[groups[group, REPEATS_AT]])
            for window in range(groups[group, WINDOWS_FROM], groups[group, WINDOWS_TO]):
                start, end = values[windows[window, 0]] / bin_s, values[windows[window, 1]] / bin_s
                for later in range(0, BINS, BINS // repeats):
                    profiles.add_window(capacity, start + later, end + later, rates_vps[window] * bin_s)
            served = values[groups[group, SERVED_AT]]
            for i in range(BINS):
                count = served * (fact[PLATOON_SHARE] * links[approach, 2, i] + fact[EVEN_VPS] * bin_s)
                arrivals[group, 0, i] = arrivals[group, 1, i] = count
            waiting, stops = steady_queue(arrivals[group, 0], capacity, fact[STORAGE_VEH], queues[group])
            sums[group, 0], sums[group, 1] = waiting, stops
            steady_veh_s = waiting * bin_s + stops * fact[STOP_S]
            total_veh += fact[WEIGHT] * steady_veh_s / cycle_s
            if fact[FIRST_WEIGHT] == 0:
                continue
            for i in range(FORECAST_BINS):
                count = _forecast(forecasts_vps[group], (i + 0.5) * bin_s)[0] * bin_s
                arrivals[group, 1, i] += (1 - i / FORECAST_BINS) * (count - arrivals[group, 0, i])
            queues[group, FIRST, 0] = fact[QUEUE_VEH]
            waiting, stops = profiles.run_queue(
                arrivals[group, 1], capacity, fact[STORAGE_VEH], queues[group, FIRST]
            )
            sums[group, 2], sums[group, 3] = waiting, stops
            excess_veh = queues[group, FIRST, BINS] - queues[group, STEADY, BINS]
            leftover_veh_s = _leftover(excess_veh, values[groups[group, SPARE_AT]])[0]
            first_veh_s = waiting * bin_s + stops * fact[STOP_S] + leftover_veh_s
            total_veh += fact[FIRST_WEIGHT] * (first_veh_s - steady_veh_s)
    return total_veh


@compiled
def _group_adjoint(
    network: Network,
    values: Floats,
    state: State,
    group: int,
    departures: Floats,
    work: Floats,
    slopes: Floats,
) -> float:
    """Leaves the slopes by arrivals and by capacity in `work`; returns that by the bin's length."""
    fact, row = network.facts[group], network.groups[group]
    capacity, arrivals, queues = state.capacity[group], state.arrivals[group], state.queues[group]
    work[:] = 0.0
    by_arrivals, by_capacity, nothing = work[0], work[1], work[2]
    cycle_s, storage_veh, stop_s, first = values[0], fact[STORAGE_VEH], fact[STOP_S], fact[FIRST_WEIGHT]
    bin_s = cycle_s / BINS
    by_bin = -fact[WEIGHT] * state.sums[group, 1] * stop_s / (cycle_s * bin_s)
    by_excess = 0.0
    if first:
        _, by_excess, by_spare = _leftover(queues[FIRST, BINS] - queues[STEADY, BINS], values[row[SPARE_AT]])
        slopes[row[SPARE_AT]] += first * by_spare
        prices = (first * bin_s, first * stop_s, first * by_excess)
        profiles.run_queue_adjoint(
            arrivals[1], capacity, storage_veh, queues[FIRST], prices, nothing, by_arrivals, by_capacity
        )
        by_bin += first * (state.sums[group, 2] - state.sums[group, 0])
        for i in range(FORECAST_BINS):
            rate_vps, change = _forecast(network.forecasts_vps[group], (i + 0.5) * bin_s)
            by_bin += by_arrivals[i] * (1 - i / FORECAST_BINS) * (rate_vps + change * (i + 0.5) * bin_s)
            by_arrivals[i] *= i / FORECAST_BINS
    steady = fact[WEIGHT] / cycle_s - first
    prices = (steady * bin_s, steady * stop_s, -first * by_excess)
    by_start = profiles.run_queue_adjoint(
        arrivals[0], capacity, storage_veh, queues[STEADY], prices, departures, by_arrivals, by_capacity
    )
    profiles.run_queue_adjoint(
        arrivals[0],
        capacity,
        storage_veh,
        queues[WARM_UP],
        (0.0, 0.0, by_start),
        nothing,
        by_arrivals,
        by_capacity,
    )
    for window in range(row[WINDOWS_FROM], row[WINDOWS_TO]):
        for side in range(2):
            at = network.windows[window, side]
            edge = values[at] / bin_s
            by_edge = 0.0
            for later in range(0, BINS, BINS // round(values[row[REPEATS_AT]])):
                by_edge += profiles.edge_slope(by_capacity, edge + later)
            by_edge *= (2 * side - 1) * network.window_rates_vps[window]
            slopes[at] += by_edge
            by_bin -= by_edge * edge
    for i in range(BINS):
        by_bin += by_capacity[i] * capacity[i] / bin_s
    return float(by_bin)


@compiled
def run_network_adjoint(network: Network, values: Floats, state: State, slopes: Floats) -> None:
    """After `run_network`, add its derivative by each value of the tape to `slopes`."""
    approaches, facts, links = network.approaches, network.facts, state.links
    by_departures = np.zeros((len(facts), BINS))
    work, by_link, by_source = np.zeros((3, BINS)), np.zeros(BINS), np.zeros(BINS)
    by_bin = 0.0
    for approach in range(len(approaches) - 1, -1, -1):
        row = approaches[approach]
        by_link[:] = 0.0
        for group in range(row[GROUPS_FROM], row[GROUPS_TO]):
            by_bin += _group_adjoint(network, values, state, group, by_departures[group], work, slopes)
            served_at = network.groups[group, SERVED_AT]
            served = values[served_at]
            by_served = by_even = 0.0
            for i in range(BINS):
                by_served += work[0, i] * state.arrivals[group, 0, i]
                by_even += work[0, i]
                by_link[i] += work[0, i] * served * facts[group, PLATOON_SHARE]
            slopes[served_at] += by_served / served
            by_bin += by_even * served * facts[group, EVEN_VPS]
        if row[FEEDS_TO] > row[FEEDS_FROM]:
            smoothing, lag = values[row[SMOOTHING_AT]], values[row[LAG_AT]]
            link = links[approach]
            slopes[row[SMOOTHING_AT]] += profiles.disperse_adjoint(link[1], smoothing, link[2], by_link)
            slopes[row[LAG_AT]] += profiles.delay_profile_adjoint(link[0], lag, by_link, by_source)
            for feed in range(row[FEEDS_FROM], row[FEEDS_TO]):
                for i in range(BINS):
                    by_departures[network.feeds[feed], i] += network.feed_shares[feed] * by_source[i]
    slopes[0] += by_bin / BINS
