"""Which lane groups feed which approach."""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator.optimizer.problem import SignalState
from corridor.model import Approach, Signal


class Link(NamedTuple):
    signal: int  # position in the problem
    approach: Approach
    upstream: int  # position of the signal that feeds it; its own if none does
    feeds: tuple[tuple[str, float], ...]  # upstream lane group, and the share of it that comes this way


def links_in_flow_order(states: Sequence[SignalState]) -> list[Link]:
    """Every approach, after all that feed it. Traffic that would close a loop is taken to arrive evenly."""
    owners = {node.id: index for index, state in enumerate(states) for node in state.signal.nodes}
    ordered: dict[tuple[int, str], Link] = {}
    started: set[tuple[int, str]] = set()

    def place(index: int, approach: Approach) -> None:
        started.add((index, approach.id))
        upstream = index if approach.from_node is None else owners.get(approach.from_node, index)
        feeds = []
        for source, group_id, share in _sources(states[upstream].signal, approach, states[index].signal):
            if (upstream, source.id) not in started:
                place(upstream, source)
            if (upstream, source.id) in ordered:
                feeds.append((group_id, share))
        ordered[index, approach.id] = Link(index, approach, upstream, tuple(feeds))

    for index, state in enumerate(states):
        for approach in state.signal.approaches:
            if (index, approach.id) not in started:
                place(index, approach)
    return list(ordered.values())


def _sources(upstream: Signal, approach: Approach, signal: Signal) -> list[tuple[Approach, str, float]]:
    sources = []
    for source, group in upstream.lane_groups():
        if upstream.node_of(source) != approach.from_node:
            continue
        onward = [m for m in group.movements if m.to_node == signal.node_of(approach) and m.turn != "u-turn"]
        if onward:
            share = sum(m.volume_vph for m in onward) / group.volume_vph if group.volume_vph else 1.0
            sources.append((source, group.id, share))
    return sources
