"""The queues of a whole corridor, from upstream to downstream, and their adjoint from downstream back.

Each signal's profiles are in its own time, which begins where its coordinated phase ends. So an offset changes
nothing but the lag on the links to either side. What leaves a lane group is moved later by that lag, spread
out, and shared among the lane groups at the next signal.

A lane group runs one cycle to warm up and one that counts. Where its green begins at a time that varies, or its
traffic comes in platoons, two cycles count: one with a late start and a heavy platoon, and then one with an
early start and a light platoon. So a platoon that only just fits its green has its tail cut off in one of them.

Example: the next signal is 30 s away, and its coordinated phase ends 20 s after ours. The lag is 10 s, so a
platoon that leaves from 60 s to 90 s of our time arrives from 70 s to 100 s of theirs.
"""

from typing import NamedTuple

import numpy as np

from coordinator.optimizer import profiles, turners
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.profiles import BINS

EARLY, LATE, WARM_UP = range(3)  # the cycles that a lane group runs; the warm-up has the early greens

# Columns of the tables. A name ending in _AT is the index of a value on the tape.
GROUPS_FROM, GROUPS_TO, FEEDS_FROM, FEEDS_TO, LAG_AT, SMOOTHING_AT, SIGNAL, UPSTREAM = range(8)
WINDOWS_FROM, WINDOWS_TO, CYCLES, REPEATS_AT, QUEUING_AT, PASSING_AT, DILEMMA_AT, SWING_AT = range(8)
QUEUE_AT, STOPS_AT, CAUGHT_AT = range(8, 11)  # the results; the last is the arrivals in a bin at DILEMMA_AT
PLATOON_SHARE, EVEN_VPS, STOP_S, WEIGHT, GAP_SCALE = range(5)
END_AT = 2  # of a window, after its early and its late start


class Network(NamedTuple):
    approaches: Ints  # every approach comes after those that feed it
    groups: Ints
    facts: Floats  # by group
    windows: Ints
    window_rates_vps: Floats
    feeds: Ints  # the upstream group
    feed_shares: Floats
    lefts: Ints  # each group that waits for lulls, then those that oppose it, filled up with -1


class State(NamedTuple):
    """What the forward run leaves for the adjoint."""

    links: Floats  # by approach: profiles leaving upstream, delayed, dispersed
    capacity: Floats  # by group: early, late
    flows: Floats  # by group: arrivals that queue, departures
    queues: Floats  # by group and cycle
    lefts: Floats


def new_state(network: Network) -> State:
    groups = len(network.groups)
    return State(
        np.zeros((len(network.approaches), 3, BINS)),
        np.zeros((groups, 2, BINS)),
        np.zeros((groups, 2, BINS)),
        np.zeros((groups, 3, BINS + 1)),
        np.zeros((len(network.lefts), 3, BINS)),
    )


@compiled
def steady_queue(
    arrivals: Floats, swing: float, capacity: Floats, cycles: int, queues: Floats
) -> tuple[float, float]:
    """The mean queue, and the vehicles that stop in a cycle. `swing` is 0 if only one cycle counts."""
    queues[WARM_UP, 0] = 0.0
    profiles.run_queue(arrivals, 1 - swing, capacity[EARLY], queues[WARM_UP])
    waiting = stops = 0.0
    left_veh = queues[WARM_UP, BINS]
    for cycle in range(cycles - 1, -1, -1):
        queues[cycle, 0] = left_veh
        scale = 1 + swing if cycle == LATE else 1 - swing
        more_waiting, more_stops = profiles.run_queue(arrivals, scale, capacity[cycle], queues[cycle])
        waiting, stops, left_veh = waiting + more_waiting, stops + more_stops, queues[cycle, BINS]
    return waiting / (cycles * BINS), stops / cycles


@compiled
def fill_capacities(network: Network, values: Floats, capacities: Floats) -> None:
    groups, windows, bin_s = network.groups, network.windows, values[0] / BINS
    capacities.fill(0.0)
    for group in range(len(groups)):
        step = BINS // round(values[groups[group, REPEATS_AT]])
        for cycle in range(groups[group, CYCLES]):
            capacity = capacities[group, cycle]
            for window in range(groups[group, WINDOWS_FROM], groups[group, WINDOWS_TO]):
                start, end = values[windows[window, cycle]] / bin_s, values[windows[window, END_AT]] / bin_s
                for later in range(0, BINS, step):
                    profiles.add_window(
                        capacity, start + later, end + later, network.window_rates_vps[window] * bin_s
                    )


@compiled
def run_network(network: Network, values: Floats, state: State, links_only: bool | np.bool_) -> None:
    """Write each lane group's mean queue and stops among the values, of which the first is the cycle.

    With `links_only` nothing but offsets has changed since the last run, so entering traffic is as it was.
    """
    approaches, groups, facts, _, _, feeds, feed_shares, lefts = network
    links, capacities, flows, queues, _ = state
    bin_s = values[0] / BINS
    for approach in range(len(approaches)):
        if approaches[approach, FEEDS_TO] > approaches[approach, FEEDS_FROM]:
            for i in range(BINS):
                links[approach, 0, i] = 0.0
            for feed in range(approaches[approach, FEEDS_FROM], approaches[approach, FEEDS_TO]):
                upstream, share = feeds[feed], feed_shares[feed]
                for i in range(BINS):
                    links[approach, 0, i] += share * flows[upstream, 1, i]
            lag, smoothing = values[approaches[approach, LAG_AT]], values[approaches[approach, SMOOTHING_AT]]
            profiles.delay_profile(links[approach, 0], lag, links[approach, 1])
            profiles.disperse(links[approach, 1], smoothing, links[approach, 2])
        elif links_only:
            continue
        for group in range(approaches[approach, GROUPS_FROM], approaches[approach, GROUPS_TO]):
            queuing, passing = values[groups[group, QUEUING_AT]], values[groups[group, PASSING_AT]]
            share, even_veh = facts[group, PLATOON_SHARE], facts[group, EVEN_VPS] * bin_s
            for i in range(BINS):
                count = share * links[approach, 2, i] + even_veh
                flows[group, 0, i], flows[group, 1, i] = queuing * count, (queuing + passing) * count
            cycles, swing = groups[group, CYCLES], values[groups[group, SWING_AT]]
            queue_veh, stops = steady_queue(flows[group, 0], swing, capacities[group], cycles, queues[group])
            values[groups[group, QUEUE_AT]], values[groups[group, STOPS_AT]] = queue_veh, stops
            if groups[group, DILEMMA_AT]:
                arrivals, caught = flows[group, 0], 0.0
                for later in range(0, BINS, BINS // round(values[groups[group, REPEATS_AT]])):
                    at = values[groups[group, DILEMMA_AT]] / bin_s + later
                    caught += profiles.sample(arrivals, at, 0.0, arrivals)[0]
                values[groups[group, CAUGHT_AT]] = caught
            weight = 1 / cycles
            for cycle in range(cycles):
                for i in range(BINS):
                    flows[group, 1, i] += weight * (queues[group, cycle, i] - queues[group, cycle, i + 1])
    for left in range(len(lefts)):
        group, opposing_vps = lefts[left, 0], _opposing_vps(lefts[left], flows, bin_s)
        values[groups[group, QUEUE_AT]] = turners.run_turners(
            flows[group, 0],
            capacities[group, EARLY],
            opposing_vps,
            facts[group, GAP_SCALE],
            state.lefts[left],
        )


@compiled
def _opposing_vps(row: Ints, flows: Floats, bin_s: float) -> Floats:
    opposing_vps = np.zeros(BINS)
    for column in range(1, len(row)):
        if row[column] >= 0:
            for i in range(BINS):
                opposing_vps[i] += flows[row[column], 1, i] / bin_s
    return opposing_vps


@compiled
def _lefts_adjoint(
    network: Network, values: Floats, state: State, slopes: Floats, works: Floats, by_departures: Floats
) -> float:
    """Takes over the slopes by these groups' queues; returns that by the bin's length."""
    by_bin, bin_s = 0.0, values[0] / BINS
    for left in range(len(network.lefts)):
        row = network.lefts[left]
        at, work = network.groups[row[0], QUEUE_AT], works[row[0]]
        by_opposing = turners.run_turners_adjoint(
            state.capacity[row[0], EARLY], state.lefts[left], slopes[at], work[2], work[EARLY]
        )
        slopes[at] = 0.0
        for column in range(1, len(row)):
            if row[column] >= 0:
                for i in range(BINS):
                    by_departures[row[column], i] += by_opposing[i] / bin_s
                    by_bin -= by_opposing[i] * state.flows[row[column], 1, i] / bin_s**2
    return by_bin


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
    """Adds the slope by the arrivals that queue to `work[2]`; returns that by the bin's length."""
    row, capacity, queues = network.groups[group], state.capacity[group], state.queues[group]
    arrivals, by_arrivals = state.flows[group, 0], work[2]
    cycles, bin_s = row[CYCLES], values[0] / BINS
    by_queue, by_stops = slopes[row[QUEUE_AT]] / (cycles * BINS), slopes[row[STOPS_AT]] / cycles
    carried = by_bin = 0.0
    for cycle in range(cycles + 1):
        counts = cycle < cycles
        prices = (by_queue, by_stops, carried, 1 / cycles) if counts else (0.0, 0.0, carried, 0.0)
        greens, queue = (cycle, queues[cycle]) if counts else (EARLY, queues[WARM_UP])
        sign = 1.0 if greens == LATE else -1.0
        scale = 1 + sign * values[row[SWING_AT]]
        carried, by_scale = profiles.run_queue_adjoint(
            arrivals, scale, capacity[greens], queue, prices, departures, by_arrivals, work[greens]
        )
        slopes[row[SWING_AT]] += sign * by_scale
    step = BINS // round(values[row[REPEATS_AT]])
    if row[DILEMMA_AT]:
        instant, by_caught = values[row[DILEMMA_AT]] / bin_s, slopes[row[CAUGHT_AT]]
        for later in range(0, BINS, step):
            by_instant = (
                by_caught * profiles.sample(arrivals, instant + later, by_caught, by_arrivals)[1] / bin_s
            )
            slopes[row[DILEMMA_AT]] += by_instant
            by_bin -= by_instant * instant
    for cycle in range(cycles):
        by_capacity = work[cycle]
        for window in range(row[WINDOWS_FROM], row[WINDOWS_TO]):
            for column, sign in ((cycle, -1.0), (END_AT, 1.0)):
                at = network.windows[window, column]
                edge = values[at] / bin_s
                by_edge = 0.0
                for later in range(0, BINS, step):
                    by_edge += profiles.edge_slope(by_capacity, edge + later)
                by_edge *= sign * network.window_rates_vps[window]
                slopes[at] += by_edge
                by_bin -= by_edge * edge
        by_height = 0.0
        for i in range(BINS):
            by_height += by_capacity[i] * capacity[cycle, i]
        by_bin += by_height / bin_s
    return float(by_bin)


@compiled
def run_network_adjoint(network: Network, values: Floats, state: State, slopes: Floats) -> None:
    """After `run_network`, carry the slopes by its results back to the values that it read."""
    approaches, groups, facts, links = network.approaches, network.groups, network.facts, state.links
    by_departures = np.zeros((len(facts), BINS))
    works, by_link, by_source = np.zeros((len(facts), 3, BINS)), np.zeros(BINS), np.zeros(BINS)
    by_bin, bin_s = _lefts_adjoint(network, values, state, slopes, works, by_departures), values[0] / BINS
    for approach in range(len(approaches) - 1, -1, -1):
        row = approaches[approach]
        by_link.fill(0.0)
        for group in range(row[GROUPS_FROM], row[GROUPS_TO]):
            work = works[group]
            by_bin += _group_adjoint(network, values, state, group, by_departures[group], work, slopes)
            queuing, passing = values[groups[group, QUEUING_AT]], values[groups[group, PASSING_AT]]
            share, even_vps = facts[group, PLATOON_SHARE], facts[group, EVEN_VPS]
            by_queuing = by_passing = by_even = 0.0
            for i in range(BINS):
                count = share * links[approach, 2, i] + even_vps * bin_s
                by_count = work[2, i] * queuing + by_departures[group, i] * passing
                by_queuing += work[2, i] * count
                by_passing += by_departures[group, i] * count
                by_even += by_count
                by_link[i] += by_count * share
            slopes[groups[group, QUEUING_AT]] += by_queuing
            slopes[groups[group, PASSING_AT]] += by_passing
            by_bin += by_even * even_vps
        if row[FEEDS_TO] > row[FEEDS_FROM]:
            smoothing, lag = values[row[SMOOTHING_AT]], values[row[LAG_AT]]
            link = links[approach]
            slopes[row[SMOOTHING_AT]] += profiles.disperse_adjoint(link[1], smoothing, link[2], by_link)
            slopes[row[LAG_AT]] += profiles.delay_profile_adjoint(link[0], lag, by_link, by_source)
            for feed in range(row[FEEDS_FROM], row[FEEDS_TO]):
                upstream, share = network.feeds[feed], network.feed_shares[feed]
                for i in range(BINS):
                    by_departures[upstream, i] += share * by_source[i]
    slopes[0] += by_bin / BINS
