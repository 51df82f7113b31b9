"""The commands that stand in the controller: writing them, seeing them obeyed, and taking them back.

Control objects have no owner, and the last write wins. So the pattern is written only when it must change,
straight after reading it, and a mask only when its value must change or the backup timer needs a write.
"""

import math

from corridor.plan import barrier_groups, phase_mask
from edge_agent.controller.download import abandon_transaction
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import PhaseCommands, mask_objects
from edge_agent.controller.spares import may_have_been_spare
from edge_agent.controller.view import ControllerView
from edge_agent.modes import TripError
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus, FreeStatus
from protocols.transport import ControllerLink, Oid, RefusedError

RENEWALS_PER_BACKUP_TIME = 4
CONFIRM_CYCLES = 3  # A controller may wait for local zero, and then for its coordinated phases.
NO_COMMANDS = PhaseCommands()
_QUICKER_THAN_A_REBOOT_S = 2.5
_TIMED_S = 1.0  # in which a timed force-off has arrived, or never will
_ALL = -1
_REFUSALS = (
    FreeStatus.BAD_PLAN,
    FreeStatus.BAD_CYCLE_TIME,
    FreeStatus.SPLIT_OVERRUN,
    FreeStatus.INVALID_OFFSET,
    FreeStatus.FAILED,
)


class Commands:
    def __init__(self, view: ControllerView, ledger: Ledger) -> None:
        self.called = ntcip.NO_PATTERN
        self._view, self._ledger = view, ledger
        self._called_s = self._renewed_s = self._seen_s = -math.inf
        self._bytes = [
            (oid, PhaseCommands._fields.index(name), 8 * (oid[-1] - 1))
            for oid, name in mask_objects(view.signal).items()
        ]
        self._ours = self._left_behind()  # the bits that we may have set
        self._timed, self._timed_s = 0, -math.inf  # and the force-offs that went by another link

    @property
    def lapses_s(self) -> float:
        """The soonest that the backup timer can end our commands."""
        return self._renewed_s + self._view.backup.time_s

    def _left_behind(self) -> PhaseCommands:
        holds, calls = _ALL * self._ledger.entries.holding, _ALL * self._ledger.entries.commanding
        return PhaseCommands(holds, calls, calls, holds)

    def claim_leftovers(self, spare_patterns: tuple[int, ...], may_write: bool) -> bool:
        """With a new ledger, take for ours what an earlier run may have left. True if there is any."""
        view, unit = self._view, self._view.unit
        damaged = self._ledger.entries.damaged_s is not None
        # No other manager holds phases on both sides of a barrier.
        held = [unit.hold & phase_mask(sum(rings, ())) for rings in barrier_groups(view.signal.plan.sequence)]
        if unit.command == ntcip.FREE_PATTERN:
            ours = damaged or sum(map(bool, held)) > 1
        else:
            ours = may_have_been_spare(view.database.tables, unit.command, spare_patterns)
        if not may_write or not (ours or (damaged and not unit.command)):
            self._ledger.note_if_possible()
            return False
        self._ledger.note_if_possible(commanding=True, holding=True, called=(unit.command,) * ours)
        self._ours = self._left_behind()
        return True

    def foreign(self, now_s: float) -> str:
        """What another manager has commanded, as of the latest poll; empty if nothing."""
        unit, ours = self._view.unit, self._ours
        if self._timed:
            ours = ours._replace(force_off=ours.force_off | self._timed)
            self._timed &= unit.force_off if abs(now_s - self._timed_s) > 2 * _TIMED_S else _ALL
        if unit.command:
            if not self._ledger.wrote_pattern(unit.command):
                return {254: "free running", 255: "flash"}.get(unit.command, f"pattern {unit.command}")
            self._seen_s = now_s if self.called else -math.inf
        elif (
            0 <= now_s - self._seen_s < _QUICKER_THAN_A_REBOOT_S
            and unit.control_status != ControlStatus.BACKUP
        ):
            return "a return to the schedule"
        if unit.hold & ~ours.hold or unit.omit & ~ours.omit:
            return "a hold or an omit"
        if unit.call & ~ours.call or unit.force_off & ~ours.force_off:
            return "a call or a force-off"
        return "a ring control or a pedestrian omit" if unit.other_controls else ""

    async def release(self) -> None:
        """Take back whatever of ours may stand. Another manager's pattern and bits are left alone."""
        view, ledger = self._view, self._ledger
        self.called, self._renewed_s, self._seen_s = ntcip.NO_PATTERN, -math.inf, -math.inf
        if ledger.entries.commanding:
            self._ours = self._ours._replace(force_off=self._ours.force_off | self._timed)
            present = [each for each in self._bytes if each[0] in view.database.tables]
            *masks, command = await view.session.numbers(
                [*(oid for oid, _, _ in present), ntcip.SYSTEM_PATTERN_CONTROL]
            )
            pairs: list[tuple[Oid, int]] = []
            if ledger.wrote_pattern(command):
                pairs.append((ntcip.SYSTEM_PATTERN_CONTROL, ntcip.NO_PATTERN))
            pairs += [
                (oid, value & ~ours)
                for (oid, column, shift), value in zip(present, masks, strict=True)
                if value & (ours := self._ours[column] >> shift)
            ]
            await view.session.set(pairs)
            view.unit.command = ntcip.NO_PATTERN if ledger.wrote_pattern(command) else command
            self._note_masks(NO_COMMANDS)
            ledger.note_if_possible(commanding=False, holding=False, called=())
        if ledger.entries.transaction_open:
            await abandon_transaction(view.session, ledger)

    def _note_masks(self, written: PhaseCommands) -> None:
        """With small packets the next poll may not read the masks, so what is known of them is brought up to date."""
        unit, ours, self._ours = self._view.unit, self._ours, written
        unit.hold = unit.hold & ~ours.hold | written.hold
        unit.force_off = unit.force_off & ~ours.force_off | written.force_off
        unit.call = unit.call & ~ours.call | written.call
        unit.omit = unit.omit & ~ours.omit | written.omit

    async def command(self, pattern: int, now_s: float, masks: PhaseCommands = NO_COMMANDS) -> None:
        """Write what differs from the latest poll, and restart the backup timer before it runs out."""
        view, unit = self._view, self._view.unit
        if pattern != self.called:
            self.called, self._called_s = pattern, now_s
        due = not 0 <= now_s - self._renewed_s < view.backup.time_s / RENEWALS_PER_BACKUP_TIME
        renewal, found = view.renewal if due else None, unit.masks
        calling = pattern != unit.command or renewal == ntcip.SYSTEM_PATTERN_CONTROL
        if not (due or calling or masks != found):
            self._ours = masks
            return
        pairs = [
            (oid, masks[column] >> shift & 0xFF)
            for oid, column, shift in self._bytes
            if (masks[column] ^ found[column]) >> shift & 0xFF or oid == renewal
        ]
        self._record(pattern, masks)
        if calling:
            (unit.command,) = await view.session.numbers([ntcip.SYSTEM_PATTERN_CONTROL])
            if unit.command and not self._ledger.wrote_pattern(unit.command):
                return
            pairs.insert(0, (ntcip.SYSTEM_PATTERN_CONTROL, pattern))
        await self._write(pairs, masks)
        if due or not view.backup.user_defined:
            self._renewed_s = now_s

    async def force_off(self, mask: int, link: ControllerLink, now_s: float) -> None:
        """End these greens at once, whatever a poll is doing. Raises LinkError."""
        unit, recent = self._view.unit, self._timed * (abs(now_s - self._timed_s) < _TIMED_S)
        self._timed, self._timed_s = self._timed | mask, now_s
        masks = unit.masks._replace(
            hold=unit.hold & ~(mask | recent), force_off=unit.force_off | mask | recent
        )
        changed = PhaseCommands(hold=unit.hold & mask, force_off=mask)
        pairs = [
            (oid, masks[column] >> shift & 0xFF)
            for oid, column, shift in self._bytes
            if changed[column] >> shift & 0xFF
        ]
        if self.called:
            await self._view.session.through(link).set(pairs)

    def _record(self, pattern: int, masks: PhaseCommands) -> None:
        ledger, standing = self._ledger, self._view.unit.command
        if not ledger.wrote_pattern(pattern) or not ledger.entries.commanding:
            ledger.note(commanding=True, called=(*[standing] * ledger.wrote_pattern(standing), pattern))
        if (masks.hold or masks.omit) and not ledger.entries.holding:
            ledger.note(holding=True)

    async def _write(self, pairs: list[tuple[Oid, int]], masks: PhaseCommands) -> None:
        # If the answer is lost, either the old bits or the new may stand.
        self._ours = PhaseCommands(*map(int.__or__, self._ours, masks))
        try:
            await self._view.session.set(pairs)
        except RefusedError as error:
            raise TripError(f"the controller refused a command: {error}") from error
        self._note_masks(masks)

    def runs(self, pattern: int) -> bool:
        view, unit = self._view, self._view.unit
        # The standard does not say whether a pattern of cycle 0 is reported by its number or as free.
        running = unit.pattern == pattern or (
            unit.free_status == FreeStatus.COORD_FREE and not view.database.tables.cycle_s(pattern)
        )
        return unit.command == pattern and running

    def confirm(self, cycle_s: int, now_s: float) -> bool:
        """A successful write proves nothing. Only the controller's own status does."""
        view, unit, pattern = self._view, self._view.unit, self.called
        if self.runs(pattern):
            self._called_s = now_s
            return True
        if unit.command == pattern and unit.free_status in _REFUSALS:
            raise TripError(f"the controller runs free: {FreeStatus(unit.free_status).name.lower()}")
        if now_s - self._called_s > CONFIRM_CYCLES * max(cycle_s, view.cycle_s):
            raise TripError(f"the controller did not take up pattern {pattern}")
        return False
