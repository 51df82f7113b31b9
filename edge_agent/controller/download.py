"""Writing a plan to a spare pattern, in a transaction if the controller insists, and reading it back."""

from corridor.plan import Plan
from edge_agent.controller.database import Database
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.session import Session
from edge_agent.modes import TripError
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import Transaction
from protocols.transport import Oid, RefusedError


def pattern_values(database: Database, spare: int, plan: Plan, modes: dict[int, int]) -> dict[Oid, int]:
    """The objects that make a spare pattern hold this plan."""
    table = database.tables.split_table(spare)
    values: dict[Oid, int] = {
        (*ntcip.PATTERN_CYCLE_TIME, spare): plan.cycle_s,
        (*ntcip.PATTERN_OFFSET_TIME, spare): plan.offset_s,
        (*ntcip.PATTERN_SEQUENCE_NUMBER, spare): database.sequence_number(plan.sequence),
    }
    for phase, split_s in plan.splits_s.items():
        values[*ntcip.SPLIT_TIME, table, phase] = split_s
        values[*ntcip.SPLIT_MODE, table, phase] = int(modes[phase])
        values[*ntcip.SPLIT_COORD_PHASE, table, phase] = int(phase in plan.coordinated_phases)
    return values


class Download:
    """Call `advance` once a poll until it is done. After a lost answer it reads the state and goes on."""

    def __init__(self, session: Session, database: Database, ledger: Ledger, values: dict[Oid, int]) -> None:
        self.values = values
        self._session, self._tables, self._ledger = session, database.tables, ledger
        # Only what differs is written, as each write wears the controller's memory.
        self._changes = [(oid, value) for oid, value in values.items() if self._tables.get(oid) != value]
        self._plainly = True
        self._committed = False

    async def advance(self) -> bool:
        """Raises LinkError, after which it may be called again, or TripError."""
        for oid, _ in self._changes:
            self._tables[oid] = -1  # unknown until it has been read back
        if self._plainly:
            if ntcip.DB_CREATE_TRANSACTION in self._tables and await self._state() != Transaction.NORMAL:
                raise TripError("another manager has a database transaction open")
            try:
                await self._session.set(self._changes)
            except RefusedError as error:
                if error.status != "genErr":
                    raise TripError(f"the controller refused the download: {error}") from error
                self._plainly = False
        if not (self._plainly or await self._transact()):
            return False
        found = await self._session.numbers(list(self.values))
        self._tables.update(zip(self.values, found, strict=True))
        if found != list(self.values.values()):
            raise TripError("the spare pattern does not read back as it was written")
        return True

    async def _state(self) -> int:
        return (await self._session.numbers([ntcip.DB_CREATE_TRANSACTION]))[0]

    async def _transact(self) -> bool:
        session, state = self._session, await self._state()
        try:
            if state == Transaction.NORMAL and not self._committed:
                self._ledger.note(transaction_open=True)
                await session.set([(ntcip.DB_CREATE_TRANSACTION, state := Transaction.OPEN)])
            if state == Transaction.OPEN:
                await session.set(self._changes)
                await session.set([(ntcip.DB_CREATE_TRANSACTION, Transaction.VERIFY)])
                state = await self._state()
            if state == Transaction.DONE:
                # The closing write succeeds whether it commits or drops, so ask first.
                if await session.numbers([ntcip.DB_VERIFY_STATUS]) != [ntcip.VERIFY_PASSED]:
                    raise TripError("the download failed the controller's own check")
                self._committed = True
                await session.set([(ntcip.DB_CREATE_TRANSACTION, state := Transaction.NORMAL)])
        except RefusedError as error:
            raise TripError(f"the controller refused the transaction: {error}") from error
        if state == Transaction.NORMAL:
            self._ledger.note(transaction_open=False)
        return state == Transaction.NORMAL


async def abandon_transaction(session: Session, ledger: Ledger) -> None:
    """Close one of ours that a crash or a fault left open, as it would lock other managers out."""
    (state,) = await session.numbers([ntcip.DB_CREATE_TRANSACTION])
    if state == Transaction.VERIFY:
        return
    try:
        if state == Transaction.DONE:  # From here a write of "normal" would commit.
            await session.set([(ntcip.DB_CREATE_TRANSACTION, Transaction.OPEN)])
        if state != Transaction.NORMAL:
            await session.set([(ntcip.DB_CREATE_TRANSACTION, Transaction.NORMAL)])
    except RefusedError:
        pass  # It is someone else's by now.
    ledger.note_if_possible(transaction_open=False)
