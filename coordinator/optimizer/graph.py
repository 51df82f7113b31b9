"""The signals of a problem as a graph, and the cheapest offsets on it.

A link's delay depends mostly on the difference of the offsets at its two ends. Where the links make no loop,
dynamic programming is exact: from the leaves inwards, it finds for each place of a signal the best places of all
that hang from it. Three signals in a row with 24 places each make 13,824 plans, but need only 1,152 sums.

Round a loop the differences must add up to whole cycles, so not every link can have its best. There the search
starts from a spanning tree, which leaves out one link of each loop. It then holds a few signals still, just
enough to break every loop, and finds the best places of all the others exactly. It goes on so, with other
signals held, until nothing is gained, and does the same from other trees.
"""

import functools
import random
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.problem import SignalState

TREES, FORESTS, MAX_ROUNDS = 6, 8, 4

Pair = tuple[int, int]


class Graph(NamedTuple):
    """Signals are known by their position in the problem.

    A tree or forest has a row for each of its signals, parents first: the signal and the link to its parent, or
    -1 for none. Rows of -1 fill it up.
    """

    ends: Ints  # by link: its two signals, the lower first
    trees: Ints
    forests: Ints  # none if there is no loop


def link_flows_vph(states: Sequence[SignalState]) -> Counter[Pair]:
    """For each two signals that a street joins, the traffic between them in the file, both ways."""
    owners = {node.id: index for index, state in enumerate(states) for node in state.signal.nodes}
    flows_vph: Counter[Pair] = Counter()
    for index, state in enumerate(states):
        for approach in state.signal.approaches:
            if approach.from_node in owners and (other := owners[approach.from_node]) != index:
                flows_vph[min(index, other), max(index, other)] += round(approach.volume_vph)
    return flows_vph


def is_one_street(pairs: Iterable[Pair]) -> bool:
    return all(high - low == 1 for low, high in pairs)


def signal_graph(states: Sequence[SignalState]) -> Graph:
    return graph_of(len(states), tuple(pair for pair, _ in link_flows_vph(states).most_common()))


@functools.lru_cache(maxsize=1024)
def graph_of(count: int, pairs: tuple[Pair, ...]) -> Graph:
    """`pairs` are the links, the most important first."""
    chance, links = random.Random(0), list(range(len(pairs)))
    spanning = _without_loops(count, pairs, links)
    trees, forests = [_rooted(count, range(count), pairs, spanning)], []
    if len(spanning) < len(pairs):
        for _ in range(TREES - 1):
            chance.shuffle(links)
            trees.append(_rooted(count, range(count), pairs, _without_loops(count, pairs, links)))
        times_held = [0] * count
        for _ in range(FORESTS):
            free = _loopless_signals(
                pairs, sorted(range(count), key=lambda i: -times_held[i] - chance.random())
            )
            times_held = [times + (index not in free) for index, times in enumerate(times_held)]
            inner = [link for link, pair in enumerate(pairs) if free.issuperset(pair)]
            forests.append(_rooted(count, sorted(free), pairs, inner))
    return Graph(
        np.array(pairs, dtype=np.int64).reshape(-1, 2),
        np.array(trees, dtype=np.int64),
        np.array(forests, dtype=np.int64).reshape(-1, count, 2),
    )


def _without_loops(count: int, pairs: Sequence[Pair], links: Iterable[int]) -> list[int]:
    """Kruskal's tree: each link in turn, unless it would close a loop."""
    parts, kept = list(range(count)), []
    for link in links:
        first, second = (parts[end] for end in pairs[link])
        if first != second:
            parts = [first if part == second else part for part in parts]
            kept.append(link)
    return kept


def _loopless_signals(pairs: Sequence[Pair], signals: Iterable[int]) -> set[int]:
    """Each signal in turn, unless its links to those already taken would close a loop."""
    parts: dict[int, int] = {}
    for signal in signals:
        touched = [
            parts[other] for pair in pairs if signal in pair and (other := sum(pair) - signal) in parts
        ]
        if len(touched) == len(set(touched)):
            parts = {each: signal if part in touched else part for each, part in parts.items()} | {
                signal: signal
            }
    return set(parts)


def _rooted(count: int, signals: Sequence[int], pairs: Sequence[Pair], links: Iterable[int]) -> list[Pair]:
    """Each part hangs from its last signal."""
    around: dict[int, list[Pair]] = {signal: [] for signal in signals}
    for link in links:
        low, high = pairs[link]
        around[low].append((high, link))
        around[high].append((low, link))
    rows: dict[int, int] = {}
    for root in reversed(signals):
        waiting = [(root, -1)]
        while waiting:
            signal, link = waiting.pop()
            if signal not in rows:
                rows[signal] = link
                waiting += around[signal]
    return [*rows.items(), *[(-1, -1)] * (count - len(rows))]


def cuts(graph: Graph, turn: int) -> list[tuple[list[int], ...]]:
    """For each link of a tree: the signals that lie beyond it, and then the first of them alone, if it has company."""
    tree = graph.trees[turn % len(graph.trees)].tolist()
    if is_one_street(graph.ends.tolist()):
        beyond = {signal: list(range(signal, len(tree))) for signal in range(1, len(tree))}
    else:
        beyond = {signal: [signal] for signal, _ in tree}
        for signal, link in reversed(tree):
            if link >= 0:
                beyond[int(graph.ends[link].sum()) - signal] += beyond[signal]
        del beyond[tree[0][0]]
    return [(block, block[:1])[: len(block)] for block in beyond.values()]


@compiled
def cheapest_shifts(graph: Graph, link_costs: Floats, move_costs: Floats) -> Ints:
    """Minimize over the shifts k the sum of `move_costs[k[i], i]` and `link_costs[link, k[high] - k[low]]`."""
    best, least = np.zeros(move_costs.shape[1], dtype=np.int64), np.inf
    for tree in graph.trees:
        shifts = np.zeros(len(best), dtype=np.int64)
        _place(tree, graph.ends, link_costs, move_costs, shifts)
        total = _total(graph.ends, link_costs, move_costs, shifts)
        for _ in range(MAX_ROUNDS):
            for forest in graph.forests:
                _place(forest, graph.ends, link_costs, move_costs, shifts)
            before, total = total, _total(graph.ends, link_costs, move_costs, shifts)
            if not total < before:
                break
        if total < least:
            best, least = shifts, total
    return best


@compiled
def _total(ends: Ints, link_costs: Floats, move_costs: Floats, shifts: Ints) -> float:
    total = 0.0
    for signal in range(len(shifts)):
        total += move_costs[shifts[signal], signal]
    for link in range(len(ends)):
        total += link_costs[link, shifts[ends[link, 1]] - shifts[ends[link, 0]]]
    return total


@compiled
def _own_costs(forest: Ints, ends: Ints, link_costs: Floats, move_costs: Floats, shifts: Ints) -> Floats:
    """By signal and place: the move, and the links to signals that are held."""
    places, signals = move_costs.shape
    totals, free = np.zeros((signals, places)), np.zeros(signals, dtype=np.int64)
    for row in range(signals):
        signal = forest[row, 0]
        if signal >= 0:
            free[signal] = 1
            for place in range(places):
                totals[signal, place] = move_costs[place, signal]
    for link in range(len(ends)):
        low, high = ends[link, 0], ends[link, 1]
        if free[low] != free[high]:
            for place in range(places):
                totals[low, place] += link_costs[link, shifts[high] - place]
                totals[high, place] += link_costs[link, place - shifts[low]]
    return totals


@compiled
def _place(forest: Ints, ends: Ints, link_costs: Floats, move_costs: Floats, shifts: Ints) -> None:
    """Give the forest's signals their best shifts, with all the others held at theirs."""
    places, signals = move_costs.shape
    totals = _own_costs(forest, ends, link_costs, move_costs, shifts)
    chosen = np.zeros((signals, places), dtype=np.int64)  # for each place of its parent
    for row in range(signals - 1, -1, -1):
        signal, link = forest[row, 0], forest[row, 1]
        if link >= 0:
            parent, way = ends[link, 0] + ends[link, 1] - signal, 1 if signal == ends[link, 1] else -1
            for above in range(places):
                least = np.inf
                for place in range(places):
                    total = totals[signal, place] + link_costs[link, way * (place - above)]
                    if total < least:
                        least, chosen[signal, above] = total, place
                totals[parent, above] += least
    for row in range(signals):
        signal, link = forest[row, 0], forest[row, 1]
        if link >= 0:
            shifts[signal] = chosen[signal, shifts[ends[link, 0] + ends[link, 1] - signal]]
        elif signal >= 0:
            shifts[signal] = np.argmin(totals[signal])
