"""In a network, no arterial may take longer from end to end, in either direction, than under the agency's plan.

The rule on the streets' total delay cannot see that: it would let one arterial pay for the one that crosses it.
"""

from collections.abc import Iterator, Mapping

from coordinator.optimizer.problem import Problem, Route
from coordinator.optimizer.tape import Number, Term
from corridor.model import Corridor
from corridor.network import directions, lines

TOLERANCE_S = 1.0
_MARGIN = 0.08  # the share of the agency's delay over which the price rises
_PRICE, _LOSS_FACTOR = 3.0, 6.0  # its slope for each vehicle; how much steeper it is for a loss

Key = tuple[int, str]


def routes_of(corridor: Corridor) -> tuple[Route, ...]:
    """A single arterial has none, since its total delay is held already."""
    if len(corridor.arterials or ()) < 2:
        return ()
    routes = []
    for line, ways in zip(lines(corridor), directions(corridor), strict=True):
        for way, word in ((1, "forward"), (-1, "backward")):
            groups = tuple(
                (
                    signal.id,
                    max(
                        approach.lane_groups, key=lambda g: (g.main_movement.turn == "through", g.volume_vph)
                    ).id,
                )
                for signal in line.signals
                for approach in signal.approaches
                if ways.get((signal.id, approach.id)) == way
            )
            routes.append(Route(f"{line.name}, {word}", groups))
    return tuple(routes)


def _parts(problem: Problem) -> Iterator[tuple[str, list[Key], float]]:
    """Of each route: its lane groups that are in the problem and have traffic, and their mean flow."""
    demands = {state.signal.id: state.demand for state in problem.signals}
    for name, groups in problem.routes:
        flows_vps = {(i, group): demands[i][group].flow_vps for i, group in groups if i in demands}
        if keys := [key for key, flow_vps in flows_vps.items() if flow_vps > 0]:
            yield name, keys, sum(flows_vps.values()) / len(keys)


def route_price_veh(problem: Problem, delays_s: Mapping[Key, Term], agency_s: Mapping[Key, float]) -> Number:
    price_veh: Number = 0.0
    for _, keys, flow_vps in _parts(problem):
        old_s, new_s = (
            sum(agency_s[key] for key in keys),
            sum((delays_s[key] for key in keys[1:]), delays_s[keys[0]]),
        )
        over_s = (new_s - old_s * (1 - _MARGIN)).excess(_MARGIN * old_s + TOLERANCE_S)
        # A loss must cost more than the margins of all the routes that would gain by it.
        over_s += (new_s - old_s).excess(2 * TOLERANCE_S) * _LOSS_FACTOR
        price_veh = over_s * (_PRICE * (flow_vps + 0.1)) + price_veh
    return price_veh


def slower_route(problem: Problem, delays_s: Mapping[Key, float], agency_s: Mapping[Key, float]) -> str:
    """The first that breaks the rule, in words; empty if none does."""
    for name, keys, _ in _parts(problem):
        if (loss_s := sum(delays_s[key] - agency_s[key] for key in keys)) > TOLERANCE_S:
            return f"{name}, would take {loss_s:.0f} s longer"
    return ""
