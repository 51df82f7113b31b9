"""Reads that fit the controller's packets, and the only way in which the edge writes to it."""

from collections.abc import Collection, Mapping, Sequence

from protocols.ntcip import objects as ntcip
from protocols.transport import ControllerLink, LinkError, LinkTimeoutError, Oid, RefusedError, Value

SMALLEST_PACKET_BYTES = 484
_LARGEST_PACKET_BYTES = 1400  # Anything longer would be fragmented.
_HEADER_BYTES = 140  # of SNMPv3, the longest
_BINDING_BYTES = 26

_PATTERN_COLUMNS = (ntcip.PATTERN_CYCLE_TIME, ntcip.PATTERN_OFFSET_TIME, ntcip.PATTERN_SEQUENCE_NUMBER)
MASK_COLUMNS = (
    ntcip.PHASE_CONTROL_GROUP_HOLD,
    ntcip.PHASE_CONTROL_GROUP_FORCE_OFF,
    ntcip.PHASE_CONTROL_GROUP_VEH_CALL,
    ntcip.PHASE_CONTROL_GROUP_PHASE_OMIT,
)
_SPLIT_VALUES: dict[Oid, Collection[int]] = {
    ntcip.SPLIT_TIME: range(256),
    ntcip.SPLIT_MODE: (2, 3, 4, 5, 6, 8),  # neither other nor phaseOmitted
    ntcip.SPLIT_COORD_PHASE: (0, 1),
}


class ForbiddenWriteError(Exception):
    """Our own code tried to write outside the write list. Nothing was sent, and the agent must stop."""


def _smaller(objects: int) -> int:
    """The next size to try after tooBig. Small steps find the largest that fits; each upload starts afresh."""
    return objects - max(objects // 6, 1)


class Session:
    """The write list is empty until `permit` is called. In shadow it only ever takes back leftovers."""

    def __init__(self, link: ControllerLink) -> None:
        self._link = link
        self._permitted: dict[Oid, Collection[int]] = {}
        self.fit(SMALLEST_PACKET_BYTES)

    def through(self, link: ControllerLink) -> "Session":
        """The same write list on another link, which no request on this one can hold up."""
        other = Session(link)
        other._permitted = self._permitted
        return other

    def fit(self, packet_bytes: int) -> None:
        usable = min(max(packet_bytes, SMALLEST_PACKET_BYTES), _LARGEST_PACKET_BYTES) - _HEADER_BYTES
        self.batch = usable // _BINDING_BYTES

    def permit(self, spare_tables: dict[int, int], phases: Collection[int], masks: Collection[Oid]) -> None:
        """Set the write list: each spare pattern with its split table, its call, and these columns of masks.

        The other masks may only be cleared, as an earlier run may have set them.
        """
        groups = {(phase + 7) // 8 for phase in phases}
        self._permitted = {
            ntcip.SYSTEM_PATTERN_CONTROL: (ntcip.NO_PATTERN, *spare_tables),
            ntcip.DB_CREATE_TRANSACTION: (1, 2, 3),
            **{
                (*column, group): range(256 if column in masks else 1)
                for column in MASK_COLUMNS
                for group in groups
            },
            **{(*column, pattern): range(256) for column in _PATTERN_COLUMNS for pattern in spare_tables},
            **{
                (*column, table, phase): values
                for column, values in _SPLIT_VALUES.items()
                for table in spare_tables.values()
                for phase in phases
            },
        }

    def permit_also(self, values: Mapping[Oid, int]) -> None:
        """Allow objects on the write list to be given back the values that they had."""
        self._permitted.update({oid: (value,) for oid, value in values.items() if oid in self._permitted})

    async def get(self, oids: Sequence[Oid]) -> list[Value]:
        """Read any number of objects. A request that gets no answer is sent once more."""
        if len(oids) > self.batch:
            values: list[Value] = []
            while len(values) < len(oids):
                values += await self.get(oids[len(values) : len(values) + self.batch])
            return values
        try:
            try:
                return await self._link.get(oids)
            except LinkTimeoutError:
                return await self._link.get(oids)
        except RefusedError as error:
            if error.status != "tooBig" or len(oids) == 1:
                raise
            self.batch = _smaller(len(oids))
            return await self.get(oids)

    async def numbers(self, oids: Sequence[Oid]) -> list[int]:
        values: list[int] = await self.get(oids)  # type: ignore[assignment]
        try:
            sum(values)  # the quickest check of every type
        except TypeError:
            raise LinkError("the controller gave text where a number belongs") from None
        return values

    async def set(self, pairs: Sequence[tuple[Oid, int]]) -> None:
        """Write in order, in as few requests as fit. Nothing is retried: a lost answer may hide a success."""
        for oid, value in pairs:
            if value not in self._permitted.get(oid, ()):
                raise ForbiddenWriteError(f"{'.'.join(map(str, oid))} = {value}")
        while pairs:
            part = pairs[: self.batch]
            try:
                await self._link.set(part)
            except RefusedError as error:
                if error.status != "tooBig" or len(part) == 1:
                    raise
                self.batch = _smaller(len(part))
            else:
                pairs = pairs[len(part) :]
