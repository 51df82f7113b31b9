"""Reading a controller's database, a request at a time, so that polling goes on meanwhile."""

from collections.abc import Iterator

from corridor.model import Signal
from edge_agent.controller.backup import listed_objects
from edge_agent.controller.database import BACKUP_TIME_FORMS, Tables
from edge_agent.controller.ledger import Claims
from edge_agent.controller.polling import (
    SLOW_OBJECTS,
    UNIT_OBJECTS,
    URGENT_OBJECTS,
    count_objects,
    mask_objects,
    other_control_objects,
    status_objects,
)
from edge_agent.controller.session import SMALLEST_PACKET_BYTES, Session
from edge_agent.controller.spares import candidates, choose_spares
from protocols.ntcip import objects as ntcip
from protocols.transport import Oid, RefusedError

TRIES = 3  # of an object that gives an error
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
    ntcip.VOLUME_OCCUPANCY_PERIOD_V3,
    (*ntcip.MODULE_MAKE, 1),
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
_V03_PATTERN_COLUMNS = (ntcip.PATTERN_COORD_SYNC_POINT, ntcip.PATTERN_OPTIONS)
_SPLIT_COLUMNS = (ntcip.SPLIT_TIME, ntcip.SPLIT_MODE, ntcip.SPLIT_COORD_PHASE)


class Upload:
    """One pass over what the agent needs. An object that the controller lacks is left out.

    A timeout loses only the request in flight: call `advance` again.
    """

    def __init__(
        self,
        session: Session,
        signal: Signal,
        wanted_spares: tuple[int, ...],
        claims: Claims,
    ) -> None:
        self._session, self._signal = session, signal
        self._wanted, self._claims = wanted_spares, claims
        self.tables = Tables()
        self._stages = self._plan()
        self._pending: list[Oid] = []
        self._singly = self._errors = 0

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
            self._errors = 0
        except RefusedError as error:
            self._on_refusal(error, len(oids))
        self._singly = max(self._singly - 1, 0)
        return False

    def _on_refusal(self, error: RefusedError, asked: int) -> None:
        """Only noSuchName says that an object is missing. Any other error may pass, and leaves it unknown."""
        missing = error.status == "noSuchName"
        if asked > self._session.batch:
            return  # The session split the request, so the index is no guide.
        if asked > 1 and missing and 0 < error.index <= asked:
            del self._pending[error.index - 1]
        elif asked > 1:  # In SNMPv1 one object fails the whole request, and the index may not say which.
            self._singly = asked + 1
        elif missing:
            del self._pending[0]
        elif self._errors + 1 < TRIES:
            self._errors, self._singly = self._errors + 1, self._singly + 1
        else:
            self._errors = 0
            self.tables.unreadable.add(self._pending.pop(0))

    def _plan(self) -> Iterator[list[Oid]]:
        tables = self.tables
        # The checksum comes first, so that an edit made while we read brings another upload.
        yield [ntcip.GLOBAL_SET_ID_PARAMETER, ntcip.SNMP_MAX_PACKET_SIZE]
        self._session.fit(tables.number(ntcip.SNMP_MAX_PACKET_SIZE, SMALLEST_PACKET_BYTES))
        yield [*_SCALARS, *URGENT_OBJECTS.values(), *UNIT_OBJECTS.values(), *SLOW_OBJECTS.values()]
        if tables.number(ntcip.UNIT_USER_DEFINED_BACKUP_TIME):
            yield [ntcip.MAX_USER_DEFINED_BACKUP_TIME_CONTENT]
            yield listed_objects(tables)
        for form in BACKUP_TIME_FORMS:
            yield [form]
            if form in tables:
                tables.unreadable.difference_update(BACKUP_TIME_FORMS)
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
        yield other_control_objects(self._signal)
        if ntcip.PREEMPT_STATUS not in tables:
            yield [(*ntcip.PREEMPT_STATE, preempt) for preempt in tables.rows(ntcip.MAX_PREEMPTS, 32)]
        yield from self._patterns(phases)

    def _patterns(self, phases: list[int]) -> Iterator[list[Oid]]:
        tables = self.tables
        patterns = tables.patterns()
        yield [(*column, pattern) for pattern in patterns for column in _PATTERN_COLUMNS]
        yield [
            (*ntcip.TIMEBASE_ASC_PATTERN, action)
            for action in tables.rows(ntcip.MAX_TIMEBASE_ASC_ACTIONS, 255)
        ]

        def details(pattern: int) -> list[Oid]:
            table = tables.split_table(pattern)
            v03 = _V03_PATTERN_COLUMNS if ntcip.UNIT_COORD_SYNC_POINT in tables else ()
            splits = ((*column, table, phase) for phase in phases for column in _SPLIT_COLUMNS)
            return [*((*column, pattern) for column in v03), *splits]

        scheduled = tables.scheduled_patterns()
        used = [pattern for pattern in patterns if tables.cycle_s(pattern) or pattern in scheduled]
        yield [oid for pattern in used for oid in details(pattern)]
        for pattern in candidates(tables, self._wanted, self._claims):
            used.append(pattern)
            yield details(pattern)
            if len(choose_spares(tables, self._wanted, self._claims)) == 2:
                break
        columns = sorted({ntcip.MAXIMUM_COLUMNS.get(tables.maximum_mode(pattern), ()) for pattern in used})
        yield [(*column, phase) for column in columns if column for phase in phases]
