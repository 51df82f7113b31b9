"""Which coordinator an edge follows, and whether a message of its is fresh."""

from protocols.messages import PlanOrder, StageCall

MAX_CLOCK_ERROR_S = 5.0  # includes the time that a message takes
MAX_LIFETIME_S = 400.0  # one and a half of the longest cycle
SILENCE_S = 150.0  # Stage calls come twice a cycle, so a living coordinator is never quiet for so long.


class Follower:
    """Follows the coordinator named in the settings, or else the first one heard until it falls silent."""

    def __init__(self, named: str) -> None:
        self.coordinator = named
        self.clock_error_s = 0.0  # ours less the coordinator's, if too large to work with
        self._named = named
        self._heard_s = -SILENCE_S
        self._patience_s = SILENCE_S
        self._last: PlanOrder | None = None

    def heeds(self, message: StageCall | PlanOrder, now_s: float) -> bool:
        if message.coordinator != self.coordinator:
            if self._named or abs(now_s - self._heard_s) < self._patience_s:
                return False
            self.coordinator = message.coordinator
        self._heard_s = now_s
        if isinstance(message, StageCall):
            error_s = now_s - message.time_s
            self.clock_error_s = error_s if abs(error_s) > MAX_CLOCK_ERROR_S else 0.0
        return True

    def staleness(self, order: PlanOrder, now_s: float) -> str:
        """Why an order is not the coordinator's latest word; empty if it is, and then it is remembered."""
        if order.expires_s <= now_s:
            return "it has expired"
        if order.time_s > now_s + MAX_CLOCK_ERROR_S:
            return "it is dated in the future"
        if order.expires_s - order.time_s > MAX_LIFETIME_S:
            return f"it would last more than {MAX_LIFETIME_S:.0f} s"
        if last := self._last:
            # A serial is forgotten with its order, so that one wild value cannot shut out all later ones.
            counts = last.coordinator == order.coordinator and now_s < last.expires_s
            if (counts and order.serial == last.serial) or order == last:
                return "it is a replay"
            if (counts and order.serial < last.serial) or order.time_s < last.time_s:
                return "it is out of order"
        self._last = order
        # A stand-by may take over as soon as this coordinator's last order has run out.
        self._patience_s = min(SILENCE_S, max(order.expires_s - order.time_s, 30.0))
        return ""
