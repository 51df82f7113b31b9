"""Delivery by phase commands: the controller runs free, and the planner times its greens."""

from functools import partial

from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.controller.commands import Commands, PhaseCommands
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Delivery
from edge_agent.modes import TripError
from edge_agent.observations import ControllerSample, PhaseWishes
from edge_agent.planner import GreenPlanner, Neighbours
from edge_agent.sensing import TrafficEstimator
from protocols.messages import PlanOrder
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode

_VEHICLE_RECALLS = (SplitMode.MIN_RECALL, SplitMode.MAX_RECALL)


def phase_commands(wishes: PhaseWishes, greens: int) -> PhaseCommands:
    """The masks that carry out the planner's wishes, while these greens show."""
    return PhaseCommands(
        phase_mask(wishes.keep),
        phase_mask(wishes.end),
        phase_mask(wishes.call) & ~greens,
        phase_mask(wishes.omit),
    )


class PhaseControlDelivery(Delivery):
    times_greens = True

    def __init__(
        self,
        view: ControllerView,
        ledger: Ledger,
        estimator: TrafficEstimator,
        neighbours: Neighbours,
        max_wait_s: float,
    ) -> None:
        self._view, self._estimator, self._neighbours, self._max_wait_s = (
            view,
            estimator,
            neighbours,
            max_wait_s,
        )
        self._commands = Commands(view, ledger, uses_masks=True)
        self._planner: GreenPlanner | None = None

    def is_ours(self, command: int) -> bool:
        return self._commands.is_ours(command)

    async def release(self) -> None:
        self._planner = None
        await self._commands.release()

    async def deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> bool:
        """Run the controller free, and time its greens with hold and force-off. True once it is seen to obey."""
        view = self._view
        # The agency's pattern calls its coordinated phases and its split table's recalls; free running does not.
        recalls = [number for number, mode in view.split_modes().items() if mode in _VEHICLE_RECALLS]
        recalls += order.timing.plan.coordinated_phases
        if self._planner is None:
            phases = tuple(
                structs.replace(phase, recall="min")
                if number in recalls and phase.recall == "none"
                else phase
                for number, phase in view.database.phases.items()
            )
            self._planner = GreenPlanner(structs.replace(view.signal, phases=phases), self._neighbours)
        wishes = self._planner.wishes(sample, order, partial(self._estimator.outlook, now_s), now_s)
        if (waited_s := self._planner.longest_wait_s(now_s)) > self._max_wait_s:
            raise TripError(f"a call has waited {waited_s:.0f} s")
        masks = phase_commands(wishes._replace(call=wishes.call.union(recalls)), sample.greens)
        await self._commands.command(ntcip.FREE_PATTERN, now_s, masks)
        return self._commands.confirm(ntcip.FREE_PATTERN, order.timing.plan.cycle_s, now_s)
