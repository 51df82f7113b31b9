"""What the operator tells a corridor's control, and what it records of each stage."""

from msgspec import Struct

from protocols.messages import Directive, Scheme, Stage, TimedPlan


class OperatorOrders(Struct, frozen=True, kw_only=True):
    """The orders in force now. A signal that is not listed is adaptive."""

    directives: dict[int, Directive] = {}
    fixed_cycle_s: int | None = None
    scheme: Scheme | None = None  # None: the corridor's tuning says it


class SignalDecision(Struct, frozen=True, kw_only=True):
    signal: int
    directive: Directive
    before: TimedPlan
    after: TimedPlan


class Decision(Struct, frozen=True, kw_only=True):
    """One finished stage. Delays are the model's, in seconds per vehicle per signal."""

    corridor: str
    serial: int
    time_s: float
    stage: Stage
    reason: str  # why the plan changed, or why it did not
    delay_before_s: float
    delay_after_s: float
    solve_s: float
    timed_out: bool  # the search stopped at its time limit, with the best plan so far
    signals: tuple[SignalDecision, ...]
