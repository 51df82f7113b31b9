"""The log of requests for priority. It says what kind of vehicle asked, never which."""

from typing import Annotated

from msgspec import Meta

from protocols.messages.parts import Amount, Instant, Name, Part, Text

MAX_REQUESTS = 16


class PriorityRequest(Part, frozen=True, kw_only=True):
    """One request that has ended. It is repeated in a few statuses; `number` and `start_s` tell it from others."""

    number: Annotated[int, Meta(ge=0, le=2**31)]
    start_s: Instant
    length_s: Amount
    role: Name  # as J2735 names it, such as "transit"
    approach: Name = ""  # empty if it was on none
    outcome: (
        Name  # served, cancelled, silent, timed-out, rejected or locked; a reader shows others all the same
    )
    reason: Text = ""
    weighed_s: Amount = 0.0  # for how long the planner gave it weight
    stopped: bool | None = None  # None: it did not give its speed
