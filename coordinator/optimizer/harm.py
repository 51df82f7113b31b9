"""No harm: what a plan may not make worse than the agency's plan does, at the same demand.

Each rule is used twice. In the objective a steep price keeps the search inside it, with a margin for the
model's error. Afterwards `harm_done` checks the plan that was found, and a plan that fails is not used.

Example: a left turn waits 50 s under the agency's plan. The price begins at 56 s and is at its steepest from
64 s. A plan that is predicted to give it over 66 s is refused, which keeps 4 s in hand below a loss of 20 s.

Flows and capacities are never known exactly, and a lane that is cut to just its need fails when they are a
little wrong. So the price also counts what a lane group would lose under strain: with more traffic than is
forecast, and less capacity than is modelled. For the same reason a small lane group's overflow under the
agency's plan may be overrated, and the price counts only a part of that.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

from coordinator.optimizer.blocking import gap_share
from coordinator.optimizer.problem import USUAL_DOUBT, Problem
from coordinator.optimizer.routes import route_price_veh, slower_route
from coordinator.optimizer.tape import Number, Term

LONGEST_WAIT_S = 150
MOVEMENT_LOSS_S = 16.0  # the most that a lane group may be predicted to lose
COUNTED_VPH = 20.0  # in a lighter lane group a mean delay says little
PED_TOLERANCE = 0.02  # so that the agency's own cycle stays open
LONG_PASSAGES_PER_H = 0.5  # the fewest more that count as more, at one signal
GAIN_SHARE = 0.13  # of one street's gain in percent, that the other is to be predicted to gain too
STRAIN_DOUBTS = 1.5  # standard deviations by which a flow is higher under strain
SURE_SHARE, SURE_SHARE_IN_GAPS = 0.9, 0.7  # of a capacity; the second where left turns give way
STRAINED_GAPS, MOST_GAPS = 1.3, 0.2  # a multiple of `gap_share`, and the most capacity that it takes
STRAIN_CHANCE = 0.4
STRAIN_PERIOD_S = 1800.0
SMALL_VPH, DOUBTED_OVERFLOW = 400.0, 0.6  # the share of such a lane group's overflow that is left out

_STREET_MARGIN, _STREET_PRICE = 0.035, 6.0
_MOVEMENT_MARGIN_S, _MOVEMENT_WIDTH_S, _MOVEMENT_PRICE_VPS = 6.0, 4.0, 0.2
_PED_PRICE = 1.0
_DILEMMA_MARGIN, _DILEMMA_PRICE = 0.04, 1.0
_PATTERN_DILEMMA_MARGIN = 0.1  # where no edge moves a yellow to make up for the model's error
_LONG_PASSAGE_PRICE_S = 600.0

Amount = TypeVar("Amount", Term, float)
GroupKey = tuple[int, str]  # the signal's id and the lane group's


class Rating(NamedTuple, Generic[Amount]):
    """What the model predicts of a set of plans, once they have settled."""

    delays_s: Mapping[GroupKey, Amount]  # per vehicle
    capacities_vps: Mapping[GroupKey, Amount]  # the most that can be served
    green_shares: Mapping[GroupKey, Amount]  # of the time; each capacity is for this much effective green
    caught_per_h: Mapping[GroupKey, Amount]  # the parts of `dilemmas_per_h`
    major_veh: Amount  # the mean number of vehicles being delayed on the arterial
    minor_veh: Amount
    peds_waiting: Amount
    long_passages_per_h: Amount  # vehicles that lose more than LONGEST_WAIT_S at one signal
    dilemmas_per_h: Amount  # through vehicles in a dilemma zone at the start of yellow

    def delay_s(self, problem: Problem) -> Amount:  # type: ignore[misc]  # mypy and a constrained generic tuple
        """Per vehicle per signal, with no weights."""
        return (self.major_veh + self.minor_veh) / max(problem.flow_vps, 1e-3)


def weighted_veh(problem: Problem, rating: Rating[Amount]) -> Amount:
    """A waiting pedestrian counts as one vehicle."""
    tuning = problem.tuning
    return (
        rating.major_veh * tuning.major_weight + rating.minor_veh * tuning.minor_weight + rating.peds_waiting
    )


def _counted(problem: Problem) -> Iterator[tuple[GroupKey, float, float]]:
    """The lane groups that the rule covers, each with its flow and the capacity that it needs under strain."""
    for state in problem.signals:
        if state.pinned and state.signal.control == "adaptive":
            continue
        for approach, group in state.signal.lane_groups():
            demand, movement = state.demand[group.id], group.main_movement
            if demand.flow_vps * 3600 >= COUNTED_VPH:
                gives_way = movement.turn in ("left", "u-turn") and movement.permitted_phases
                strained_vps = demand.flow_vps * (1 + STRAIN_DOUBTS * max(demand.doubt, USUAL_DOUBT))
                sure_share = SURE_SHARE_IN_GAPS if gives_way else SURE_SHARE
                gaps = gap_share(approach, group, demand.flow_vps * state.signal.plan.cycle_s)
                sure_share *= 1 - min(STRAINED_GAPS * gaps, MOST_GAPS)
                yield (state.signal.id, group.id), demand.flow_vps, strained_vps / sure_share


def _overflow_s(need_vps: float, capacity_vps: Amount) -> Amount:
    """The HCM's incremental delay."""
    degree = need_vps / capacity_vps
    over = degree - 1
    square = over * over + degree / capacity_vps * (4 / STRAIN_PERIOD_S)
    root = square.sqrt() if isinstance(square, Term) else math.sqrt(square)
    return (over + root) * (STRAIN_PERIOD_S / 4)


def _long_passage_allowance_per_h(problem: Problem) -> float:
    return LONG_PASSAGES_PER_H * len(problem.signals)


def harm_price_veh(problem: Problem, rating: Rating[Term], agency: Rating[float]) -> Number:
    """It is 0 well inside every limit, and rises smoothly to a slope that no gain elsewhere can pay for."""
    price_veh: Number = route_price_veh(problem, rating.delays_s, agency.delays_s)
    steepness = max(problem.tuning.major_weight, problem.tuning.minor_weight)
    streets = (rating.major_veh, agency.major_veh), (rating.minor_veh, agency.minor_veh)
    for (new_veh, old_veh), (other_veh, old_other_veh) in (streets, streets[::-1]):
        if old_veh > 1e-6:
            # What one street gains, the other pays for, and the model's error in that grows with it.
            margin = ((old_other_veh - other_veh) / (old_other_veh + 1e-3)).excess(
                0.05
            ) * GAIN_SHARE + _STREET_MARGIN
            price = _STREET_PRICE * min(max(0.5 + old_other_veh / old_veh / 2, 1.0), 4.0)
            over_veh = (new_veh - (1 - margin) * old_veh).excess(_STREET_MARGIN * old_veh)
            price_veh = over_veh * price + price_veh
    for key, flow_vps, need_vps in _counted(problem):
        limit_s = agency.delays_s[key] + MOVEMENT_LOSS_S - _MOVEMENT_MARGIN_S
        if flow_vps * 3600 < SMALL_VPH:
            doubted_s = DOUBTED_OVERFLOW * _overflow_s(flow_vps, agency.capacities_vps[key])
            limit_s -= min(doubted_s, agency.delays_s[key] / 2)
        strain_s = _overflow_s(need_vps, rating.capacities_vps[key])
        strain_s = (strain_s - _overflow_s(need_vps, agency.capacities_vps[key])).excess(4.0)
        over_s = (rating.delays_s[key] + strain_s * STRAIN_CHANCE - limit_s).excess(_MOVEMENT_WIDTH_S)
        price_veh = over_s * (_MOVEMENT_PRICE_VPS + 2 * flow_vps) + price_veh
    if agency.peds_waiting:
        over = (rating.peds_waiting / agency.peds_waiting - 1 - PED_TOLERANCE / 2).excess(PED_TOLERANCE / 2)
        price_veh = over * (_PED_PRICE * (agency.major_veh + agency.minor_veh)) + price_veh
    commanded = any(state.keeps_order or state.early_end for state in problem.signals)
    spare = _DILEMMA_MARGIN if commanded else _PATTERN_DILEMMA_MARGIN
    over = (rating.dilemmas_per_h / (agency.dilemmas_per_h + 1) - 1 + spare).excess(spare)
    price_veh = over * (_DILEMMA_PRICE * (agency.major_veh + agency.minor_veh)) + price_veh
    width_per_h = _long_passage_allowance_per_h(problem) / 2 + 0.1 * agency.long_passages_per_h
    limit_per_h = 0.9 * agency.long_passages_per_h + _long_passage_allowance_per_h(problem) / 2
    over_per_h = (rating.long_passages_per_h - limit_per_h).excess(width_per_h)
    return (over_per_h * (_LONG_PASSAGE_PRICE_S / 3600) + price_veh) * steepness


def harm_done(problem: Problem, rating: Rating[float], agency: Rating[float]) -> str:
    """The first rule that the rated plans break, in words; empty if they break none."""
    for street, new_veh, old_veh in (
        ("the arterial", rating.major_veh, agency.major_veh),
        ("the side streets", rating.minor_veh, agency.minor_veh),
    ):
        if new_veh > old_veh * 1.001 + 1e-6:
            return f"{street} would have {new_veh / max(old_veh, 1e-6) - 1:.1%} more delay"
    for key, _, _ in _counted(problem):
        if (loss_s := rating.delays_s[key] - agency.delays_s[key]) > MOVEMENT_LOSS_S:
            return f"{key[1]} at signal {key[0]} would lose {loss_s:.0f} s"
    if rating.peds_waiting > agency.peds_waiting * (1 + PED_TOLERANCE) + 1e-9:
        return "pedestrians would wait longer"
    if rating.long_passages_per_h > agency.long_passages_per_h + _long_passage_allowance_per_h(problem):
        return f"more drivers would lose over {LONGEST_WAIT_S} s"
    if rating.dilemmas_per_h > agency.dilemmas_per_h + 1:
        return "more drivers would be caught in a dilemma zone"
    return slower_route(problem, rating.delays_s, agency.delays_s)
