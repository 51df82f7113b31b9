"""The ways to the street, one class each, and handing control back."""

from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Delivery
from edge_agent.delivery.pattern import PatternDelivery
from edge_agent.delivery.phase_control import PhaseControlDelivery
from edge_agent.delivery.shadow import ShadowDelivery
from edge_agent.planner import Neighbours
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings

__all__ = ["Delivery", "choose_delivery"]


def choose_delivery(
    settings: AgentSettings,
    view: ControllerView,
    ledger: Ledger,
    estimator: TrafficEstimator,
    neighbours: Neighbours,
) -> Delivery:
    if settings.delivery == "pattern":
        return PatternDelivery(view, ledger, settings.writes_per_day)
    if settings.delivery == "phase-control":
        return PhaseControlDelivery(view, ledger, estimator, neighbours, settings.max_wait_s)
    return ShadowDelivery(ledger)
