"""What the agency's schedule asks for. It goes on underneath our commands, and we keep to it."""

from typing import NamedTuple

from corridor.plan import Plan, Sequence
from edge_agent.controller.database import Database
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode

_KEPT_MODES = frozenset(SplitMode) - {SplitMode.OTHER, SplitMode.OMITTED}


class Scheduled(NamedTuple):
    plan: Plan | None  # None: free running, or a pattern that makes no plan
    sequence: Sequence
    modes: dict[int, int]  # each phase's splitMode
    max_greens_s: dict[int, float]  # those that bound the agency's own splits
    objection: str = ""  # why we must not have control meanwhile


def read_scheduled(database: Database, pattern: int, may_replace_free: bool) -> Scheduled:
    tables, filed = database.tables, database.signal.plan.sequence
    scheduled = Scheduled(None, filed, dict.fromkeys(database.phases, SplitMode.NONE), {})
    free = "" if may_replace_free else "free running"
    if pattern == ntcip.FLASH_PATTERN:
        return scheduled._replace(objection="flash")
    if pattern not in tables.patterns():
        return scheduled._replace(objection=free)
    sequence = database.sequences.get(tables.cell(ntcip.PATTERN_SEQUENCE_NUMBER, pattern))
    if sequence is None:
        return scheduled._replace(objection=f"pattern {pattern}, whose rings are not the corridor file's")
    modes = database.split_column(ntcip.SPLIT_MODE, pattern)
    # An omit could be copied, but if we then died the phase would never be served again.
    odd = [
        f"pattern {pattern}, which omits phase {number}"
        if mode == SplitMode.OMITTED
        else f"pattern {pattern}, whose split mode for phase {number} is not a standard one"
        for number, mode in modes.items()
        if mode not in _KEPT_MODES
    ]
    if not tables.cycle_s(pattern):
        return Scheduled(None, sequence, modes, {}, next(iter(odd), free))
    plan = database.plan(pattern)
    limits_s = database.maximums_s(pattern, plan.coordinated_phases if plan else ())
    return Scheduled(plan, sequence, modes, limits_s, next(iter(odd), ""))
