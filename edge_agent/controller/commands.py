"""The commands that stand in the controller: writing them, seeing them obeyed, and taking them back."""

import math
from typing import NamedTuple

from edge_agent.controller.download import abandon_transaction
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import phase_groups
from edge_agent.controller.session import MASK_COLUMNS
from edge_agent.controller.view import ControllerView
from edge_agent.modes import TripError
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import FreeStatus
from protocols.transport import Oid, RefusedError

RENEWALS_PER_BACKUP_TIME = 4
CONFIRM_CYCLES = 3  # A controller may wait for local zero, and then for its coordinated phases.
_REFUSALS = (
    FreeStatus.BAD_PLAN,
    FreeStatus.BAD_CYCLE_TIME,
    FreeStatus.SPLIT_OVERRUN,
    FreeStatus.INVALID_OFFSET,
    FreeStatus.FAILED,
)


class PhaseCommands(NamedTuple):
    """NTCIP phase control masks."""

    hold: int = 0
    force_off: int = 0
    call: int = 0
    omit: int = 0


class Commands:
    """With `uses_masks`, the controller is run free and given phase commands; without, a spare pattern is called."""

    def __init__(self, view: ControllerView, ledger: Ledger, uses_masks: bool) -> None:
        self.called = ntcip.NO_PATTERN
        self._view, self._ledger, self._uses_masks = view, ledger, uses_masks
        self._called_s = self._renewed_s = -math.inf
        self._masks: PhaseCommands | None = None

    def is_ours(self, command: int) -> bool:
        """Whether a value of systemPatternControl is one that we wrote, before a restart or since."""
        return self._ledger.wrote_pattern(command) and (self._uses_masks or command != ntcip.FREE_PATTERN)

    async def release(self) -> None:
        """Take back whatever of ours may stand. Another manager's command is left alone."""
        view, ledger = self._view, self._ledger
        self._masks = None
        self.called = ntcip.NO_PATTERN
        if ledger.entries.commanding:
            pairs = self._mask_pairs(PhaseCommands()) if self._uses_masks else []
            if self.is_ours((await view.session.numbers([ntcip.SYSTEM_PATTERN_CONTROL]))[0]):
                pairs.append((ntcip.SYSTEM_PATTERN_CONTROL, ntcip.NO_PATTERN))
            await view.session.set(pairs)
            ledger.note(commanding=False)
        if ledger.entries.transaction_open:
            await abandon_transaction(view.session, ledger)

    def _mask_pairs(self, commands: PhaseCommands) -> list[tuple[Oid, int]]:
        return [
            ((*column, group), mask >> 8 * (group - 1) & 0xFF)
            for column, mask in zip(MASK_COLUMNS, commands, strict=True)
            for group in phase_groups(self._view.signal)
        ]

    async def command(self, pattern: int, now_s: float, masks: PhaseCommands | None = None) -> None:
        """Write what has changed. Writing it again before the backup timer runs out keeps it in force."""
        view = self._view
        due = not 0 <= now_s - self._renewed_s < view.database.backup_s / RENEWALS_PER_BACKUP_TIME
        if due or masks != self._masks or pattern != view.unit.command:
            if pattern != self.called:
                self.called, self._called_s = pattern, now_s
            self._ledger.note(commanding=True)
            self._masks = None
            try:
                await view.session.set(
                    [(ntcip.SYSTEM_PATTERN_CONTROL, pattern), *(self._mask_pairs(masks) if masks else ())]
                )
            except RefusedError as error:
                raise TripError(f"the controller refused a command: {error}") from error
            self._masks, self._renewed_s = masks, now_s

    def confirm(self, pattern: int, cycle_s: int, now_s: float) -> bool:
        """A successful write proves nothing. Only the controller's own status does."""
        unit = self._view.unit
        if unit.command == pattern and unit.pattern == pattern:
            self._called_s = now_s
            return True
        if unit.command == pattern and unit.free_status in _REFUSALS:
            raise TripError(f"the controller runs free: {FreeStatus(unit.free_status).name.lower()}")
        if now_s - self._called_s > CONFIRM_CYCLES * max(cycle_s, self._view.cycle_s):
            raise TripError(f"the controller did not take up pattern {pattern}")
        return False
