"""Where keeping a cycle pays under phase control."""

from corridor.model import Corridor

# An edge sees a platoon from the moment that it leaves the signal upstream. With less warning than this, it
# cannot fit a side street's green in between, and only a common cycle tells it when the platoon will come.
WARNING_S = 15.0


def coupled_signals(corridor: Corridor) -> set[int]:
    """The signals of each stretch with two or more short links in a row."""
    owners, coupled = corridor.node_owners(), set()
    for signal in corridor.signals:
        near = {
            owners[approach.from_node].id
            for approach in signal.approaches
            if approach.major
            and approach.from_node is not None
            and approach.length_m / approach.speed_mps < WARNING_S
        } - {signal.id}
        if len(near) > 1:
            coupled |= {signal.id, *near}
    return coupled
