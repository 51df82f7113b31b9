"""The sd_notify(3) protocol. Outside systemd it does nothing."""

import contextlib
import math
import os
import socket

_FEEDS_PER_PERIOD = 4


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval_s = (
            int(period_us) / 1e6 / _FEEDS_PER_PERIOD if ours and period_us.isdecimal() else None
        )
        self._fed_s = -math.inf

    def send(self, state: str) -> None:
        if self._address:
            # A supervisor that cannot be reached is no reason to stop controlling traffic.
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(state.encode(), self._address)

    def feed(self, monotonic_s: float) -> None:
        if self._interval_s is not None and monotonic_s - self._fed_s >= self._interval_s:
            self._fed_s = monotonic_s
            self.send("WATCHDOG=1")
