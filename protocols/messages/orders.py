"""What a coordinator sends."""

from typing import Annotated

from msgspec import Meta

from protocols.messages.parts import (
    Amount,
    Directive,
    Instant,
    Name,
    Part,
    Scheme,
    Serial,
    Stage,
    TimedPlan,
)


class StageCall(Part, frozen=True, kw_only=True):
    """A stage begins: every edge of the corridor answers at once with a forecast."""

    corridor: Name
    coordinator: Name
    serial: Serial
    time_s: Instant
    stage: Stage


class PlanOrder(Part, frozen=True, kw_only=True):
    """One stage's result for one signal. An unchanged plan is sent again to renew its expiry."""

    corridor: Name
    signal: int
    coordinator: Name
    serial: Serial  # the stage call's; it always rises, across restarts too
    time_s: Instant
    expires_s: Instant
    stage: Stage
    directive: Directive = "adaptive"  # shadow: log it; agency: hand control back
    timing: TimedPlan
    # The rest is for phase control.
    early_end: bool = False  # a green may end before its force-off once its platoon has passed
    coordinated: bool = True  # False: keep no cycle, and hold each green while that pays
    omit_arrows: bool = False  # a leading left arrow may be left out, where the turn is also permitted
    major_weight: Annotated[float, Meta(gt=0, le=100)] = 1.0
    minor_weight: Annotated[float, Meta(gt=0, le=100)] = 1.0
    scheme: Scheme | None = None  # None: `early_end` and `coordinated` say it
    # What the other signals lose when this one's arterial green is late or early by d seconds, in one cycle:
    # offset_price * d**2 / 2 vehicle-seconds. None: unknown.
    offset_price: Amount | None = None
    # By lane group: the model's delay per vehicle under the agency's plan, at the present demand.
    agency_delays_s: Annotated[dict[Name, Amount], Meta(max_length=128)] = {}
    # By lane group: what multiplies its street's weight, where that is not 1.
    group_weights: Annotated[dict[Name, Annotated[float, Meta(ge=1, le=10)]], Meta(max_length=128)] = {}
    # What multiplies the planner's price of catching a driver in a dilemma zone.
    dilemma_weight: Annotated[float, Meta(ge=1, le=10)] = 1.0

    @property
    def chosen_scheme(self) -> Scheme:
        if self.scheme:
            return self.scheme
        return "plan" if not self.early_end else "in-step" if self.coordinated else "cycle-free"
