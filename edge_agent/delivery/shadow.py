"""The delivery that writes nothing."""

from edge_agent.controller.ledger import Ledger
from edge_agent.delivery.interface import Delivery
from edge_agent.observations import ControllerSample
from protocols.messages import PlanOrder


class ShadowDelivery(Delivery):
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        return False

    async def release(self) -> None:
        """Shadow may not write, so what an earlier setting left is for the backup timer to end."""

    def is_ours(self, command: int) -> bool:
        return self._ledger.wrote_pattern(command)
