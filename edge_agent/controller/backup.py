"""The controller's backup timer: what restarts it, and whether it answers to us alone."""

from collections.abc import Collection
from typing import NamedTuple

from edge_agent.controller.database import BACKUP_TIME_FORMS, Tables
from protocols.ntcip import objects as ntcip
from protocols.transport import Oid

MIN_BACKUP_S = 3
MAX_BACKUP_S = (
    900  # What we leave is safe for ever, but the agency's schedule waits this long for a dead edge.
)
MAX_HOLD_BACKUP_S = 30  # A held green stands for this long.
MAX_LISTED_OBJECTS = 255


class BackupTimer(NamedTuple):
    time_s: int = 0
    user_defined: bool = False
    listed: frozenset[Oid] | None = None  # what restarts a user-defined timer; None if that is unknown

    def renewal(self, tables: Tables, groups: Collection[int], holds: bool) -> Oid | None:
        """The object to write again and again. The pattern is the last choice, as flash is called through it."""
        columns = [ntcip.PHASE_CONTROL_GROUP_VEH_CALL, *[ntcip.PHASE_CONTROL_GROUP_HOLD] * holds]
        choices = [
            *((*column, group) for column in columns for group in groups),
            ntcip.SYSTEM_PATTERN_CONTROL,
        ]
        usable = (oid for oid in choices if not self.user_defined or oid in (self.listed or ()))
        return next(filter(tables.__contains__, usable), None)

    def objection(self, renewal: Oid | None) -> str:
        name = "unitUserDefinedBackupTime" if self.user_defined else "unitBackupTime"
        if self.user_defined and renewal is None:
            return (
                f"{name} is {self.time_s} s, which turns unitBackupTime off, "
                f"and no command of ours restarts it; set {name} to 0"
            )
        if not self.time_s:
            return f"the backup timer is off; set {name} to 20 s, or longer than a central system's interval"
        if not MIN_BACKUP_S <= self.time_s <= MAX_BACKUP_S:
            return (
                f"the backup time is {self.time_s} s; set {name} between {MIN_BACKUP_S} and {MAX_BACKUP_S} s"
            )
        return ""

    def objection_to_holds(self, groups: Collection[int]) -> str:
        """Whoever else writes the hold mask replaces our holds, so a timer that hears only that cannot keep them."""
        holds = {(*ntcip.PHASE_CONTROL_GROUP_HOLD, group) for group in groups}
        if not self.user_defined or not self.listed or not self.listed <= holds:
            return (
                "another manager's write would restart the backup timer; set unitUserDefinedBackupTime "
                "to 20 s, and list only phaseControlGroupHold in its table"
            )
        if self.time_s > MAX_HOLD_BACKUP_S:
            return f"unitUserDefinedBackupTime is {self.time_s} s; set it to {MAX_HOLD_BACKUP_S} s or less"
        return ""


def listed_objects(tables: Tables) -> list[Oid]:
    rows = tables.rows(ntcip.MAX_USER_DEFINED_BACKUP_TIME_CONTENT, MAX_LISTED_OBJECTS)
    return [(*ntcip.UNIT_USER_DEFINED_BACKUP_TIME_CONTENT_OID, row) for row in rows]


def read_backup_timer(tables: Tables) -> BackupTimer:
    """A user-defined time, unless it is 0, takes the place of the standard one (NTCIP 1202, 5.4.19)."""
    user_s = tables.number(ntcip.UNIT_USER_DEFINED_BACKUP_TIME)
    if not user_s:
        return BackupTimer(next((tables.number(form) for form in BACKUP_TIME_FORMS if form in tables), 0))
    rows = [tables.get(oid) for oid in listed_objects(tables)]
    oids = [row for row in rows if isinstance(row, tuple)]
    if len(oids) != tables.number(ntcip.MAX_USER_DEFINED_BACKUP_TIME_CONTENT, -1):
        return BackupTimer(user_s, True)
    return BackupTimer(user_s, True, frozenset(oid for oid in oids if any(oid)))  # 0.0 is an empty row.
