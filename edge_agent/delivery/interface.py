"""What every way to the street offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

from edge_agent.delivery.free_pattern import FreePattern
from edge_agent.modes import Cause
from edge_agent.observations import ControllerSample, PhaseWishes
from edge_agent.planner import GreenPlanner
from protocols.messages import PlanOrder, TimedPlan


class Binding(Protocol):
    """Whatever has told vehicles what the signal will do, and so has a say in it."""

    def wishes(
        self, planner: GreenPlanner, pattern: FreePattern | None, holds: bool, plan: Callable[[], PhaseWishes]
    ) -> PhaseWishes: ...

    def on_commanded(self) -> None: ...

    def keeps_control(self, cause: Cause) -> bool: ...


class Delivery(ABC):
    @abstractmethod
    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """Carry the order on, once a poll. True while the controller is seen to obey it.

        Raises LinkError, after which it may be called again, or TripError, PlanRefusedError or BudgetSpentError.
        """

    @abstractmethod
    def max_greens_s(self) -> dict[int, float]:
        """Where the controller would cut a longer planned green."""

    def forget(self) -> None:  # noqa: B027
        """Control has gone back to the agency, or to another delivery."""

    def running(self) -> TimedPlan | None:
        """The plan that the greens follow, if the controller's own tables do not show it."""
        return None

    def end_reasons(self) -> Mapping[int, str] | None:
        """Why each phase's green was last ended, if we end them."""
        return None
