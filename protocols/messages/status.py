"""What a signal is doing."""

from typing import Annotated

from msgspec import Meta

from corridor.plan import PhaseNumber, Seconds
from protocols.messages.detail import Observed
from protocols.messages.forecast import SensingHealth
from protocols.messages.parts import (
    Delivery,
    FromEdge,
    Instant,
    Mode,
    Name,
    Part,
    Serial,
    Text,
    TimedPlan,
)
from protocols.messages.priority import MAX_REQUESTS, PriorityRequest


class EdgeAlarm(Part, frozen=True, kw_only=True):
    """Something at the cabinet that needs a person. It is repeated in each status for as long as it holds."""

    kind: Name  # such as "long-wait"; a reader shows kinds that it does not know all the same
    text: Text


class Status(FromEdge, frozen=True, kw_only=True):
    """What a signal is doing. Sent every few seconds, and at once when its mode or plan changes."""

    mode: Mode
    reason: Text = ""
    delivery: Delivery  # what is used for the present order
    highest_delivery: Delivery | None = None  # the most that its settings allow; None: `delivery` is that
    available: bool = False  # it would act on a valid plan now (in shadow: it would, were control on)
    running: TimedPlan | None = None  # what the controller runs; None when free, flashing or unknown
    in_transition: bool = False
    writes_left: int | None = None  # pattern downloads left in today's budget
    following: Name = ""  # the coordinator that it listens to
    confirmed_serial: Serial = 0  # the last order seen to run
    rejected_serial: Serial = 0
    rejection: Text = ""
    greens: Annotated[
        tuple[tuple[int, Instant, Instant], ...], Meta(max_length=256)
    ] = ()  # phase, start, end
    sensing: SensingHealth = SensingHealth()
    observed: Observed | None = None  # None from an older edge, and before the first poll
    alarms: Annotated[tuple[EdgeAlarm, ...], Meta(max_length=32)] = ()
    requests: Annotated[tuple[PriorityRequest, ...], Meta(max_length=MAX_REQUESTS)] = ()  # lately ended
    max_greens_s: dict[
        PhaseNumber, Seconds
    ] = {}  # only where the controller would cut a longer planned green
