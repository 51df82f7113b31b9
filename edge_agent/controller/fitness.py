"""Whether a controller is fit to be controlled at all."""

from collections.abc import Iterator

from msgspec import structs

from corridor.plan import Sequence
from corridor.rules import yellow_traps
from edge_agent.controller.backup import read_backup_timer
from edge_agent.controller.database import SAFETY_TIMES, Database, Tables
from edge_agent.controller.ledger import Claims
from edge_agent.controller.polling import count_objects, mask_objects, phase_groups, status_objects
from edge_agent.controller.spares import candidates, objection
from edge_agent.settings import AgentSettings
from protocols.messages import Delivery
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import PhaseOption

_NEEDED = {
    "coordPatternStatus": ntcip.COORD_PATTERN_STATUS,
    "localFreeStatus": ntcip.LOCAL_FREE_STATUS,
    "systemPatternControl": ntcip.SYSTEM_PATTERN_CONTROL,
    "unitFlashStatus": ntcip.UNIT_FLASH_STATUS,
    "unitControlStatus": ntcip.UNIT_CONTROL_STATUS,
    "controllerLocalTime": ntcip.CONTROLLER_LOCAL_TIME,
    "timebaseAscActionStatus": ntcip.TIMEBASE_ASC_ACTION_STATUS,
}


def uses_holds(database: Database, settings: AgentSettings) -> bool:
    timer = read_backup_timer(database.tables)
    return settings.holds and not timer.objection_to_holds(phase_groups(database.signal))


def unfitness(
    database: Database, settings: AgentSettings, delivery: Delivery, claims: Claims
) -> Iterator[str]:
    """Each reason why the controller must not be controlled by this delivery."""
    tables = database.tables
    yield from _unknowns(database)
    if (plan := tables.number(ntcip.ECONOLITE_TIMING_PLAN, 1)) != 1:
        yield timing_plan_fault(plan)
    timer = read_backup_timer(tables)
    renewal = timer.renewal(tables, phase_groups(database.signal), uses_holds(database, settings))
    yield from filter(None, [timer.objection(renewal)])
    yield from database.ring_faults()
    if len(database.spares) < 2:
        wanted = settings.spare_patterns or ()
        reasons = (objection(tables, each, wanted, claims) for each in candidates(tables, wanted, claims))
        yield f"there are no two spare patterns: {next(filter(None, reasons), 'all are in use')}"
    if delivery == "phase-control":
        yield from _unfit_for_phase_control(database)
    elif tables.number(ntcip.TIMEBASE_ASC_PATTERN_SYNC) >= 1440:
        yield "its sync reference follows the schedule; set timebaseAscPatternSync to a time of day"


def timing_plan_fault(plan: int) -> str:
    return f"it runs timing plan {plan}, and the standard phase table shows the times of plan 1; use plan 1"


def _unknowns(database: Database) -> Iterator[str]:
    tables = database.tables
    for number in database.phases:
        for name, column in SAFETY_TIMES.items():
            if not isinstance(tables.get((*column, number)), int):
                yield f"{name} of phase {number} cannot be read"
    unreadable = tables.unreadable.difference(count_objects(database.signal))
    if not _may_be_econolite(tables):
        unreadable.discard(ntcip.ECONOLITE_TIMING_PLAN)
    if unreadable:
        yield f"it gives an error for {'.'.join(map(str, min(unreadable)))}; ask the vendor why"
    yield from (f"it lacks {name}" for name, oid in _NEEDED.items() if oid not in tables)
    if ntcip.PREEMPT_STATUS not in tables and (*ntcip.PREEMPT_STATE, 1) not in tables:
        yield "it does not report preemption"


def _may_be_econolite(tables: Tables) -> bool:
    make = tables.octets(ntcip.MODULE_MAKE, 1).lower()
    return not make or b"econolite" in make


def _unfit_for_phase_control(database: Database) -> Iterator[str]:
    signal, tables = database.signal, database.tables
    if any(oid not in tables for oid in mask_objects(signal)):
        yield "it lacks the call, force-off, hold or omit objects; use pattern delivery"
    if any(oid not in tables for oid, name in status_objects(signal).items() if name != "detectors_on"):
        yield "it does not report every phase's indications and calls; use pattern delivery"


def trap_fault(database: Database, sequence: Sequence) -> str:
    """Why free running in this order could make a yellow trap that no recall prevents; empty if it cannot."""
    signal = database.signal
    remedy = "declare its display in the corridor file, or use pattern delivery"
    if traps := yellow_traps(signal, sequence):
        return f"the phase order makes a yellow trap for {min(traps)}; {remedy}"
    if len(sequence[0]) == 1 and (traps := yellow_traps(signal, sequence, backing_up=True)):
        return f"backing up would make a yellow trap for {min(traps)}; {remedy}"
    options = (database.tables.cell(ntcip.PHASE_OPTIONS, number) for number in database.phases)
    if any(each & PhaseOption.CONDITIONAL_SERVICE for each in options):
        backing = structs.replace(signal, backup_prevention=False)
        if traps := yellow_traps(backing, sequence, backing_up=True):
            return f"conditional service would make a yellow trap for {min(traps)}; turn it off, or {remedy}"
    return ""
