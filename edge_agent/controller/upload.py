"""Reading a controller's database, a request at a time, so that polling goes on meanwhile."""

from collections.abc import Iterator

from corridor.model import Signal
from edge_agent.controller.database import BACKUP_TIME_FORMS, Tables
from edge_agent.controller.polling import (
    SLOW_OBJECTS,
    UNIT_OBJECTS,
    count_objects,
    mask_objects,
    status_objects,
)
from edge_agent.controller.session import SMALLEST_PACKET_BYTES, Session
from edge_agent.controller.spares import candidates, choose_spares
from protocols.ntcip import objects as ntcip
from protocols.transport import Oid, RefusedError

_SCALARS = (
    ntcip.MAX_PHASES,
    ntcip.MAX_RINGS,
    ntcip.MAX_SEQUENCES,
    ntcip.MAX_PATTERNS,
    ntcip.MAX_PREEMPTS,
    ntcip.MAX_TIMEBASE_ASC_ACTIONS,
    ntcip.PATTERN_TABLE_TYPE,
    ntcip.COORD_MAXIMUM_MODE,
    ntcip.TIMEBASE_ASC_PATTERN_SYNC,
    ntcip.VOLUME_OCCUPANCY_PERIOD,
    ntcip.DB_CREATE_TRANSACTION,
    ntcip.UNIT_COORD_SYNC_POINT,
    ntcip.UNIT_USER_DEFINED_BACKUP_TIME,
)
_PHASE_COLUMNS = (
    ntcip.PHASE_WALK,
    ntcip.PHASE_PEDESTRIAN_CLEAR,
    ntcip.PHASE_MINIMUM_GREEN,
    ntcip.PHASE_PASSAGE,
    ntcip.PHASE_MAXIMUM1,
    ntcip.PHASE_YELLOW_CHANGE,
    ntcip.PHASE_RED_CLEAR,
    ntcip.PHASE_CONCURRENCY,
)
_PATTERN_COLUMNS = (
    ntcip.PATTERN_CYCLE_TIME,
    ntcip.PATTERN_OFFSET_TIME,
    ntcip.PATTERN_SPLIT_NUMBER,
    ntcip.PATTERN_SEQUENCE_NUMBER,
)
_SPLIT_COLUMNS = (ntcip.SPLIT_TIME, ntcip.SPLIT_MODE, ntcip.SPLIT_COORD_PHASE)


class Upload:
    """One pass over what the agent needs. An object that the controller lacks is simply left out.

    A timeout loses only the request in flight: call `advance` again.
    """

    def __init__(
        self,
        session: Session,
        signal: Signal,
        wanted_spares: tuple[int, ...],
        claimed: tuple[int, ...],
    ) -> None:
        self._session, self._signal = session, signal
        self._wanted, self._claimed = wanted_spares, claimed
        self.tables = Tables()
        self._stages = self._plan()
        self._pending: list[Oid] = []
        self._singly = 0

    async def advance(self) -> bool:
        """Make one request. True when everything has been read."""
        while not self._pending:
            stage = next(self._stages, None)
            if stage is None:
                return True
            self._pending = [oid for oid in dict.fromkeys(stage) if oid not in self.tables]
        oids = self._pending[: 1 if self._singly else self._session.batch]
        try:
            self.tables.update(zip(oids, await self._session.get(oids), strict=True))
            del self._pending[: len(oids)]
        except RefusedError as error:
            # In SNMPv1 one unknown object fails the whole request, and the index may not say which.
            if len(oids) > 1 and not (error.status == "noSuchName" and 0 < error.index <= len(oids)):
                self._singly = len(oids) + 1
            elif len(oids) > self._session.batch:  # The session split the request, so the index is no guide.
                return False
            else:
                del self._pending[error.index - 1 if len(oids) > 1 else 0]
        self._singly = max(self._singly - 1, 0)
        return False

    def _plan(self) -> Iterator[list[Oid]]:
        tables = self.tables
        # The checksum comes first, so that an edit made while we read brings another upload.
        yield [ntcip.GLOBAL_SET_ID_PARAMETER, ntcip.SNMP_MAX_PACKET_SIZE]
        self._session.fit(tables.number(ntcip.SNMP_MAX_PACKET_SIZE, SMALLEST_PACKET_BYTES))
        yield [*_SCALARS, *UNIT_OBJECTS.values(), *SLOW_OBJECTS.values()]
        for form in BACKUP_TIME_FORMS:
            yield [form]
            if form in tables:
                break
        yield [
            (*column, phase)
            for phase in tables.rows(ntcip.MAX_PHASES, 32)
            for column in (ntcip.PHASE_OPTIONS, ntcip.PHASE_RING)
        ]
        rings = tables.rows(ntcip.MAX_RINGS, 8)
        yield [
            (*ntcip.SEQUENCE_DATA, row, ring)
            for row in tables.rows(ntcip.MAX_SEQUENCES, 64)
            for ring in rings
        ]
        phases = tables.phases_in_rings()
        yield [(*column, phase) for phase in phases for column in _PHASE_COLUMNS]
        yield [*status_objects(self._signal), *count_objects(self._signal), *mask_objects(self._signal)]
        if ntcip.PREEMPT_STATUS not in tables:
            yield [(*ntcip.PREEMPT_STATE, preempt) for preempt in tables.rows(ntcip.MAX_PREEMPTS, 32)]
        yield from self._patterns(phases)

    def _patterns(self, phases: list[int]) -> Iterator[list[Oid]]:
        tables = self.tables
        patterns = tables.rows(ntcip.MAX_PATTERNS, 253)
        yield [(*column, pattern) for pattern in patterns for column in _PATTERN_COLUMNS]
        yield [
            (*ntcip.TIMEBASE_ASC_PATTERN, action)
            for action in tables.rows(ntcip.MAX_TIMEBASE_ASC_ACTIONS, 255)
        ]

        def details(pattern: int) -> list[Oid]:
            table = tables.split_table(pattern)
            v03 = (
                [(*ntcip.PATTERN_COORD_SYNC_POINT, pattern)] if ntcip.UNIT_COORD_SYNC_POINT in tables else []
            )
            return [*v03, *((*column, table, phase) for phase in phases for column in _SPLIT_COLUMNS)]

        yield [oid for pattern in patterns if tables.cycle_s(pattern) for oid in details(pattern)]
        for pattern in candidates(tables, self._wanted, self._claimed):
            yield details(pattern)
            if len(choose_spares(tables, self._wanted, self._claimed)) == 2:
                break
