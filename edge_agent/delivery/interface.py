"""What every way to the street offers."""

from abc import ABC, abstractmethod

from edge_agent.observations import ControllerSample
from protocols.messages import PlanOrder


class Delivery(ABC):
    times_greens = False  # if so the controller runs free, and its own tables do not show the plan

    @abstractmethod
    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """Carry the order on, once a poll. True while the controller is seen to obey it.

        Raises LinkError, after which it may be called again, or TripError or BudgetSpentError.
        """

    @abstractmethod
    async def release(self) -> None:
        """Take back whatever of ours may stand in the controller."""

    @abstractmethod
    def is_ours(self, command: int) -> bool:
        """Whether we wrote this pattern command, before a restart or since."""

    def writes_left(self, now_s: float) -> int | None:
        """Downloads left in the day's budget, where there is one."""
        return None
