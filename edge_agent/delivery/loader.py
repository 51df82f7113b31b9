"""Getting a plan into the spare pattern that is idle, within the day's budget of downloads."""

from edge_agent.controller.commands import Commands
from edge_agent.controller.download import Download
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.spares import content, pattern_objects
from edge_agent.controller.view import ControllerView
from edge_agent.modes import BudgetSpentError
from protocols.transport import Oid


class Loader:
    def __init__(self, view: ControllerView, commands: Commands, ledger: Ledger, writes_per_day: int) -> None:
        self._view, self._commands, self._ledger = view, commands, ledger
        self._writes_per_day = writes_per_day
        self._download: tuple[int, Download] | None = None

    @property
    def busy(self) -> bool:
        return self._download is not None

    def writes_left(self, now_s: float) -> int:
        """A damaged ledger may have counted any number, so the budget is then spent."""
        if self._ledger.recently_damaged(now_s):
            return 0
        return max(self._writes_per_day - len(self._ledger.recent_downloads_s(now_s)), 0)

    def cancel(self) -> None:
        if self._download is not None:
            self._download = None
            self._view.read_again()  # Some of it may have been stored.

    def idle_spare(self) -> int | None:
        """None while one is called and the other still runs."""
        view = self._view
        in_use = (self._commands.called, view.unit.pattern, view.unit.command)
        return next((spare for spare in view.database.spares if spare not in in_use), None)

    async def begin(self, spare: int, values: dict[Oid, int], now_s: float) -> None:
        """Begin a download, unless the controller has been edited since it was read."""
        view, ledger = self._view, self._ledger
        if not self.writes_left(now_s):
            raise BudgetSpentError
        oids = pattern_objects(view.database.tables, spare)
        if not await view.is_current(oids):
            return
        tables, spares = view.database.tables, view.database.spares
        contents = {each: ledger.claims.get(each) or (content(tables, each),) for each in spares}
        contents[spare] = content(tables, spare), tuple(values[oid] for oid in oids)
        ledger.note(spares=spares, contents=contents, downloads_s=(*ledger.recent_downloads_s(now_s), now_s))
        view.forget_plan(spare)
        self._download = spare, Download(view.session, view.database, ledger, values)

    async def advance(self) -> None:
        if self._download is not None and await self._download[1].advance():
            self._download = None
            await self._view.note_own_edit()
