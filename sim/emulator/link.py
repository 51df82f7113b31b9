"""A link to an emulated controller that carries the objects and values of SNMP, without the packets."""

from collections.abc import Sequence

from protocols.transport import LinkTimeoutError, Oid, Value
from sim.emulator.controller import Controller


class MemoryLink:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    async def get(self, oids: Sequence[Oid]) -> list[Value]:
        return self._awake().get(oids)

    async def set(self, pairs: Sequence[tuple[Oid, Value]]) -> None:
        self._awake().set(pairs)

    def _awake(self) -> Controller:
        if not self._controller.answering:
            raise LinkTimeoutError("no answer")
        return self._controller
