"""Which two patterns are ours to write, and whether a controller is fit to be controlled at all."""

from collections.abc import Iterator

from edge_agent.controller.database import Database, Tables
from edge_agent.controller.polling import mask_objects
from edge_agent.settings import AgentSettings
from protocols.messages import Delivery
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode

MIN_BACKUP_S = 3
# If the edge dies, its last command stands for this long: a held green, or a pattern that is itself safe.
MAX_BACKUP_S: dict[Delivery, int] = {"phase-control": 30, "pattern": 120}
_NEEDED = {
    "coordPatternStatus": ntcip.COORD_PATTERN_STATUS,
    "localFreeStatus": ntcip.LOCAL_FREE_STATUS,
    "systemPatternControl": ntcip.SYSTEM_PATTERN_CONTROL,
    "unitFlashStatus": ntcip.UNIT_FLASH_STATUS,
    "unitControlStatus": ntcip.UNIT_CONTROL_STATUS,
    "controllerLocalTime": ntcip.CONTROLLER_LOCAL_TIME,
}


def candidates(tables: Tables, wanted: tuple[int, ...], claimed: tuple[int, ...]) -> list[int]:
    """Those named in the settings; else those that we have used before, then the last that are empty."""
    empty = [
        number for number in reversed(tables.rows(ntcip.MAX_PATTERNS, 253)) if not tables.cycle_s(number)
    ]
    return list(wanted or dict.fromkeys((*claimed, *empty)))


def objection(tables: Tables, pattern: int, wanted: tuple[int, ...], claimed: tuple[int, ...]) -> str:
    """Why a pattern cannot be a spare; empty if it can."""
    table, patterns = tables.split_table(pattern), tables.rows(ntcip.MAX_PATTERNS, 253)
    scheduled = {tables.cell(ntcip.TIMEBASE_ASC_PATTERN, each) for each in range(1, 256)}
    if pattern not in patterns or not table:
        return f"it has no pattern {pattern}"
    if tables.number(ntcip.PATTERN_TABLE_TYPE) != ntcip.INDEPENDENT_PATTERNS:
        return "its patterns share cycles and splits in blocks"
    if pattern in scheduled:
        return f"pattern {pattern} is in the agency's schedule"
    for other in patterns:
        in_use = tables.cycle_s(other) or other in scheduled or other in wanted
        if other != pattern and in_use and tables.split_table(other) == table:
            return f"pattern {pattern} shares split table {table} with pattern {other}"
    splits = [tables.get((*ntcip.SPLIT_TIME, table, phase)) for phase in tables.phases_in_rings()]
    if None in splits:
        return f"split table {table} cannot be read"
    if pattern not in claimed and (tables.cycle_s(pattern) or any(splits)):
        return f"pattern {pattern} holds a plan that this agent did not write; clear it first"
    return ""


def choose_spares(tables: Tables, wanted: tuple[int, ...], claimed: tuple[int, ...]) -> tuple[int, ...]:
    usable = (
        each for each in candidates(tables, wanted, claimed) if not objection(tables, each, wanted, claimed)
    )
    return tuple({tables.split_table(each): each for each in usable}.values())[:2]


def unfitness(
    database: Database, settings: AgentSettings, delivery: Delivery, claimed: tuple[int, ...]
) -> Iterator[str]:
    """Each reason why the controller must not be controlled by this delivery."""
    tables = database.tables
    yield from (f"it lacks {name}" for name, oid in _NEEDED.items() if oid not in tables)
    if ntcip.PREEMPT_STATUS not in tables and (*ntcip.PREEMPT_STATE, 1) not in tables:
        yield "it does not report preemption"
    if not database.backup_s:
        yield "the backup timer is off, or replaced by a user-defined one; set unitBackupTime to 20 s"
    elif not MIN_BACKUP_S <= database.backup_s <= MAX_BACKUP_S[delivery]:
        yield f"the backup time is {database.backup_s} s; set it between {MIN_BACKUP_S} and {MAX_BACKUP_S[delivery]} s"
    yield from database.ring_faults()
    if delivery == "pattern":
        wanted = settings.spare_patterns or ()
        if len(database.spares) < 2:
            reasons = (
                objection(tables, each, wanted, claimed) for each in candidates(tables, wanted, claimed)
            )
            yield f"there are no two spare patterns: {next(filter(None, reasons), 'all are in use')}"
        if tables.number(ntcip.TIMEBASE_ASC_PATTERN_SYNC) >= 1440:
            yield "its sync reference follows the schedule; set timebaseAscPatternSync to a time of day"
        return
    if any(oid not in tables for oid in mask_objects(database.signal)):
        yield "it lacks hold, force-off or call objects; use pattern delivery"
    # Free running drops a split table's modes. We can place its vehicle recalls, but not these.
    lost = (SplitMode.PED_RECALL, SplitMode.MAX_AND_PED_RECALL, SplitMode.OMITTED)
    for pattern in database.agency_patterns:
        if any(mode in lost for mode in database.split_column(ntcip.SPLIT_MODE, pattern).values()):
            yield f"pattern {pattern} omits a phase or recalls pedestrians; use pattern delivery"
