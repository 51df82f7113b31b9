"""Which lane groups feed which approach."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coordinator.optimizer.problem import SignalState
from corridor.model import Approach, Signal


class Link(NamedTuple):
    signal: int  # position in the problem
    approach: Approach
    upstream: int  # position of the signal that feeds it; its own if none does
    feeds: tuple[tuple[str, float], ...]  # upstream lane group, and the share of it that comes this way


Key = tuple[int, str]  # a signal's position and one of its approaches


class _Feed(NamedTuple):
    source: Key
    group: str
    share: float
    flow_vph: float


def links_in_flow_order(states: Sequence[SignalState]) -> list[Link]:
    """Every approach, after all that feed it. The lightest turn of each loop is taken to arrive evenly."""
    owners = {node.id: index for index, state in enumerate(states) for node in state.signal.nodes}
    links: dict[Key, Link] = {}
    feeds: dict[Key, list[_Feed]] = {}
    for index, state in enumerate(states):
        for approach in state.signal.approaches:
            upstream = index if approach.from_node is None else owners.get(approach.from_node, index)
            links[index, approach.id] = Link(index, approach, upstream, ())
            feeds[index, approach.id] = _sources(upstream, states[upstream].signal, approach, state.signal)
    order = _in_flow_order(feeds)
    if order is None:
        feeds = _without_loops(feeds)
        order = _in_flow_order(feeds) or []
    return [
        links[key]._replace(feeds=tuple((each.group, each.share) for each in feeds[key])) for key in order
    ]


def _in_flow_order(feeds: Mapping[Key, list[_Feed]]) -> list[Key] | None:
    """None if they make a loop."""
    placed: dict[Key, None] = {}
    for first in feeds:
        path = [first]
        while path:
            source = next((each.source for each in feeds[path[-1]] if each.source not in placed), None)
            if source is None:
                placed[path.pop()] = None
            elif source in path:
                return None
            else:
                path.append(source)
    return list(placed)


def _without_loops(feeds: Mapping[Key, list[_Feed]]) -> dict[Key, list[_Feed]]:
    """Keep each feed, heaviest first, unless traffic can already get from its approach round to its source."""
    kept: dict[Key, list[_Feed]] = {key: [] for key in feeds}
    every = [(key, feed) for key, each in feeds.items() for feed in each]
    for key, feed in sorted(every, key=lambda pair: -pair[1].flow_vph):
        behind, waiting = {feed.source}, [feed.source]
        while waiting and key not in behind:
            for each in kept[waiting.pop()]:
                if each.source not in behind:
                    behind.add(each.source)
                    waiting.append(each.source)
        if key not in behind:
            kept[key].append(feed)
    return kept


def _sources(place: int, upstream: Signal, approach: Approach, signal: Signal) -> list[_Feed]:
    sources = []
    for source, group in upstream.lane_groups():
        if upstream.node_of(source) != approach.from_node:
            continue
        onward = [m for m in group.movements if m.to_node == signal.node_of(approach) and m.turn != "u-turn"]
        if onward:
            share = sum(m.volume_vph for m in onward) / group.volume_vph if group.volume_vph else 1.0
            sources.append(_Feed((place, source.id), group.id, share, share * group.volume_vph))
    return sources
