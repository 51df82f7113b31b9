"""The limit on what an edge sends."""

from collections import Counter

from protocols.messages import Discharge, Forecast, Status, encode
from protocols.transport import Publication

RATE_BYTES_PER_S = 1000
_BURST_BYTES = 40_000
_FIRST_BYTES = 15_000
_LARGE_BYTES = 10_000
# What each kind must leave in the bucket, so that the least important is shed first. A status always goes.
_RESERVE_BYTES = {Status: -_BURST_BYTES, Forecast: 0, Discharge: 10_000}


class UplinkBudget:
    """A token bucket over topics and payloads."""

    def __init__(self, counters: Counter[str], now_s: float) -> None:
        self._counters = counters
        self._credit_bytes = float(_FIRST_BYTES)
        self._filled_s = now_s

    def admit(self, messages: list[Status | Forecast | Discharge], now_s: float) -> list[Publication]:
        earned = max(now_s - self._filled_s, 0.0) * RATE_BYTES_PER_S
        self._credit_bytes = min(self._credit_bytes + earned, _BURST_BYTES)
        self._filled_s = now_s
        admitted = []
        for message in messages:
            publication = encode(message)
            size = len(publication.topic) + len(publication.payload)
            # A large forecast goes partly on credit; those after it wait until that is repaid.
            if self._credit_bytes < _RESERVE_BYTES[type(message)] + min(size, _LARGE_BYTES):
                self._counters["messages_shed"] += 1
                continue
            self._credit_bytes -= size
            self._counters["uplink_bytes"] += size
            admitted.append(publication)
        return admitted
