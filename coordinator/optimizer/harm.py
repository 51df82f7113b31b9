"""No harm: what a plan may not make worse than the agency's plan does, at the same demand.

Each rule is used twice. In the objective a steep price keeps the search inside it, with a margin for the
model's error. Afterwards `harm_done` checks the plan that was found, and a plan that fails is not used.

Example: a left turn waits 50 s under the agency's plan. The price begins at 56 s and is at its steepest from
64 s. A plan that is predicted to give it over 66 s is refused, which keeps 4 s in hand below a loss of 20 s.
"""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from coordinator.optimizer.problem import Problem
from coordinator.optimizer.tape import Number, Term

LONGEST_WAIT_S = 150
MOVEMENT_LOSS_S = 16.0  # the most that a lane group may be predicted to lose
COUNTED_VPH = 20.0  # in a lighter lane group a mean delay says little
PED_TOLERANCE = 0.02  # so that the agency's own cycle stays open
LONG_PASSAGES_PER_H = 0.5  # the fewest more that count as more, at one signal

_STREET_MARGIN, _STREET_PRICE = 0.035, 6.0
_MOVEMENT_MARGIN_S, _MOVEMENT_WIDTH_S, _MOVEMENT_PRICE_VPS = 6.0, 4.0, 0.2
_PED_PRICE = 1.0
_DILEMMA_MARGIN, _DILEMMA_PRICE = 0.04, 1.0
_LONG_PASSAGE_PRICE_S = 600.0

Amount = TypeVar("Amount", Term, float)
GroupKey = tuple[int, str]  # the signal's id and the lane group's


class Rating(NamedTuple, Generic[Amount]):
    """What the model predicts of a set of plans, once they have settled."""

    delays_s: Mapping[GroupKey, Amount]  # per vehicle
    capacities_veh: Mapping[GroupKey, Amount]  # the most that one cycle can serve
    major_veh: Amount  # the mean number of vehicles being delayed on the arterial
    minor_veh: Amount
    peds_waiting: Amount
    long_passages_per_h: Amount  # vehicles that lose more than LONGEST_WAIT_S at one signal
    dilemmas_per_h: Amount  # through vehicles in a dilemma zone at the start of yellow

    def delay_s(self, problem: Problem) -> Amount:
        """Per vehicle per signal, with no weights."""
        return (self.major_veh + self.minor_veh) / max(problem.flow_vps, 1e-3)


def weighted_veh(problem: Problem, rating: Rating[Amount]) -> Amount:
    """A waiting pedestrian counts as one vehicle."""
    tuning = problem.tuning
    return (
        rating.major_veh * tuning.major_weight + rating.minor_veh * tuning.minor_weight + rating.peds_waiting
    )


def _counted_flows_vps(problem: Problem) -> dict[GroupKey, float]:
    return {
        (state.signal.id, group_id): demand.flow_vps
        for state in problem.signals
        for group_id, demand in state.demand.items()
        if demand.flow_vps * 3600 >= COUNTED_VPH and (not state.pinned or state.signal.control != "adaptive")
    }


def _long_passage_allowance_per_h(problem: Problem) -> float:
    return LONG_PASSAGES_PER_H * len(problem.signals)


def harm_price_veh(problem: Problem, rating: Rating[Term], agency: Rating[float]) -> Number:
    """It is 0 well inside every limit, and rises smoothly to a slope that no gain elsewhere can pay for."""
    price_veh: Number = 0.0
    steepness = max(problem.tuning.major_weight, problem.tuning.minor_weight)
    for new_veh, old_veh in ((rating.major_veh, agency.major_veh), (rating.minor_veh, agency.minor_veh)):
        over_veh = (new_veh - old_veh * (1 - _STREET_MARGIN)).excess(_STREET_MARGIN * old_veh + 1e-6)
        price_veh = over_veh * _STREET_PRICE + price_veh
    for key, flow_vps in _counted_flows_vps(problem).items():
        limit_s = agency.delays_s[key] + MOVEMENT_LOSS_S - _MOVEMENT_MARGIN_S
        over_s = (rating.delays_s[key] - limit_s).excess(_MOVEMENT_WIDTH_S)
        price_veh = over_s * (_MOVEMENT_PRICE_VPS + 2 * flow_vps) + price_veh
    if agency.peds_waiting:
        over = (rating.peds_waiting / agency.peds_waiting - 1 - PED_TOLERANCE / 2).excess(PED_TOLERANCE / 2)
        price_veh = over * (_PED_PRICE * (agency.major_veh + agency.minor_veh)) + price_veh
    over = (rating.dilemmas_per_h / (agency.dilemmas_per_h + 1) - 1 + _DILEMMA_MARGIN).excess(_DILEMMA_MARGIN)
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
    for key in _counted_flows_vps(problem):
        if (loss_s := rating.delays_s[key] - agency.delays_s[key]) > MOVEMENT_LOSS_S:
            return f"{key[1]} at signal {key[0]} would lose {loss_s:.0f} s"
    if rating.peds_waiting > agency.peds_waiting * (1 + PED_TOLERANCE) + 1e-9:
        return "pedestrians would wait longer"
    if rating.long_passages_per_h > agency.long_passages_per_h + _long_passage_allowance_per_h(problem):
        return f"more drivers would lose over {LONGEST_WAIT_S} s"
    if rating.dilemmas_per_h > agency.dilemmas_per_h + 1:
        return "more drivers would be caught in a dilemma zone"
    return ""
