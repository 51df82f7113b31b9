"""The one table of modes. Of the causes that hold, the one listed first decides."""

from enum import IntEnum, auto
from typing import NamedTuple

from protocols.messages import Mode


class Cause(IntEnum):
    STOPPING = auto()
    NO_CONTACT = auto()
    STARTING = auto()
    PREEMPT = auto()
    FLASH = auto()
    OVERRULED = auto()
    UNFIT = auto()
    CLOCKS_DIFFER = auto()
    SHADOW_SETTING = auto()
    SCHEDULED = auto()
    TRIPPED = auto()
    BUDGET_SPENT = auto()
    PLAN_REJECTED = auto()
    NO_ORDER = auto()
    ORDERED_AGENCY = auto()
    ORDERED_SHADOW = auto()
    ORDERED_ADAPTIVE = auto()


class Row(NamedTuple):
    mode: Mode  # Only in "adaptive" does a command of ours stand in the controller.
    available: bool  # the coordinator may count on this signal to run what it orders
    text: str


MODES = {
    Cause.STOPPING: Row("fallback", False, "the edge agent has stopped"),
    Cause.NO_CONTACT: Row("fallback", False, "the controller does not answer"),
    Cause.STARTING: Row("fallback", False, "reading the controller"),
    Cause.PREEMPT: Row("preempted", False, "the controller is serving a preempt"),
    Cause.FLASH: Row("manual", False, "the signal is in flash"),
    Cause.OVERRULED: Row("manual", False, "someone else has control"),
    Cause.UNFIT: Row("fallback", False, "the controller is not fit for control"),
    Cause.CLOCKS_DIFFER: Row("fallback", False, "our clock and the coordinator's differ"),
    Cause.SHADOW_SETTING: Row("shadow", True, "delivery is set to shadow"),
    Cause.SCHEDULED: Row("manual", False, "the agency's schedule has control"),
    Cause.TRIPPED: Row("fallback", False, "control is suspended"),
    Cause.BUDGET_SPENT: Row("fallback", False, "the daily write budget is spent"),
    Cause.PLAN_REJECTED: Row("fallback", False, "the coordinator's plan was rejected"),
    Cause.NO_ORDER: Row("fallback", True, "no valid plan from a coordinator"),
    Cause.ORDERED_AGENCY: Row("manual", True, "the agency's plan was ordered"),
    Cause.ORDERED_SHADOW: Row("shadow", True, "the operator chose shadow"),
    Cause.ORDERED_ADAPTIVE: Row("adaptive", True, "running the coordinator's plan"),
}
ORDERED = {"agency": Cause.ORDERED_AGENCY, "shadow": Cause.ORDERED_SHADOW, "adaptive": Cause.ORDERED_ADAPTIVE}


class TripError(Exception):
    """Delivery met something that it must not go on with. Control is handed back for a while."""


class PlanRefusedError(Exception):
    """This delivery cannot run the order's plan on this controller."""


class BudgetSpentError(Exception):
    """The plan needs a download, and none is left."""
