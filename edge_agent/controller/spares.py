"""Which two patterns are ours to write."""

from edge_agent.controller.database import Tables
from edge_agent.controller.ledger import Claims, Content
from protocols.ntcip import objects as ntcip
from protocols.transport import Oid

# A pattern of cycle 0 has no use for its offset. Ours carries this one, so that it is known without the ledger.
FREE_MARK_S = 251


def pattern_objects(tables: Tables, pattern: int) -> list[Oid]:
    """All that we write of a pattern."""
    table = tables.split_table(pattern)
    own = (ntcip.PATTERN_CYCLE_TIME, ntcip.PATTERN_OFFSET_TIME, ntcip.PATTERN_SEQUENCE_NUMBER)
    splits = (ntcip.SPLIT_TIME, ntcip.SPLIT_MODE, ntcip.SPLIT_COORD_PHASE)
    return [
        *((*column, pattern) for column in own),
        *((*column, table, phase) for phase in tables.phases_in_rings() for column in splits),
    ]


def content(tables: Tables, pattern: int) -> Content:
    return tuple(tables.number(oid, -1) for oid in pattern_objects(tables, pattern))


def is_marked(tables: Tables, pattern: int) -> bool:
    return not tables.cycle_s(pattern) and tables.cell(ntcip.PATTERN_OFFSET_TIME, pattern) == FREE_MARK_S


def candidates(tables: Tables, wanted: tuple[int, ...], claims: Claims) -> list[int]:
    """Those named in the settings; else those that we have used before, then the last that are empty."""
    free = [number for number in reversed(tables.patterns()) if not tables.cycle_s(number)]
    marked = (number for number in free if is_marked(tables, number))
    return list(wanted or dict.fromkeys((*claims, *marked, *free)))


def objection(tables: Tables, pattern: int, wanted: tuple[int, ...], claims: Claims) -> str:
    """Why a pattern cannot be a spare; empty if it can."""
    table, scheduled = tables.split_table(pattern), tables.scheduled_patterns()
    if pattern not in tables.patterns() or not table:
        return f"it has no pattern {pattern}"
    if tables.number(ntcip.PATTERN_TABLE_TYPE) != ntcip.INDEPENDENT_PATTERNS:
        return "its patterns share cycles and splits in blocks"
    if pattern in scheduled:
        return f"pattern {pattern} is in the agency's schedule"
    for other in tables.patterns():
        in_use = tables.cycle_s(other) or other in scheduled or other in wanted
        if other != pattern and in_use and tables.split_table(other) == table:
            return f"pattern {pattern} shares split table {table} with pattern {other}"
    splits = [tables.get((*ntcip.SPLIT_TIME, table, phase)) for phase in tables.phases_in_rings()]
    if None in splits:
        return f"split table {table} cannot be read"
    if (tables.cycle_s(pattern) or any(splits)) and not _is_our_writing(tables, pattern, claims):
        return f"pattern {pattern} holds a plan that this agent did not write; clear it first"
    return ""


def _is_our_writing(tables: Tables, pattern: int, claims: Claims) -> bool:
    """After a crash in a download, each value is either the one from before it or the new one."""
    if pattern not in claims:
        return is_marked(tables, pattern)
    found, versions = content(tables, pattern), claims[pattern]
    if any(len(version) != len(found) for version in versions):
        return False
    return not versions or all(value in written for value, *written in zip(found, *versions, strict=True))


def choose_spares(tables: Tables, wanted: tuple[int, ...], claims: Claims) -> tuple[int, ...]:
    chosen: dict[int, int] = {}  # by split table
    for each in candidates(tables, wanted, claims):
        if not objection(tables, each, wanted, claims):
            chosen.setdefault(tables.split_table(each), each)
        if len(chosen) == 2:
            break
    return tuple(chosen.values())


def may_have_been_spare(tables: Tables, pattern: int, wanted: tuple[int, ...]) -> bool:
    """With no ledger to ask: it is named, or marked, or lies unscheduled above every empty pattern."""
    if pattern not in tables.patterns() or pattern in tables.scheduled_patterns():
        return False
    empty = [each for each in tables.patterns() if not tables.cycle_s(each) and not is_marked(tables, each)]
    on_top = not wanted and bool(empty) and pattern > max(empty)
    return pattern in wanted or is_marked(tables, pattern) or on_top
