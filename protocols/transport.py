"""The interfaces between the pure cores and whatever carries their bytes.

Every time named `*_s` that is an instant is UTC seconds since 1970, whether the clock is real or simulated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

Clock = Callable[[], float]
Oid = tuple[int, ...]
Value = int | bytes | Oid


class Publication(NamedTuple):
    """One MQTT message."""

    topic: str
    payload: bytes


class LinkError(Exception):
    """A request to a controller failed."""


class LinkTimeoutError(LinkError):
    """No answer came. A SET may or may not have been carried out."""


class RefusedError(LinkError):
    """The controller answered with an error. `status` is its SNMPv1 name; `index` counts from 1, or is 0."""

    def __init__(self, status: str, index: int = 0) -> None:
        super().__init__(f"{status} at object {index}" if index else status)
        self.status = status
        self.index = index


class ControllerLink(Protocol):
    """One request at a time to one controller, by SNMP or in memory. Each call is one PDU."""

    async def get(self, oids: Sequence[Oid]) -> list[Value]: ...

    async def set(self, pairs: Sequence[tuple[Oid, Value]]) -> None: ...
