"""What a row of the pattern table asks for, or why the controller must run free instead."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Phase, Plan, Sequence, barrier_groups, phase_mask
from corridor.rules import minimum_cycle_s, plan_faults
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import FreeStatus, SplitMode
from sim.emulator.database import PATTERNS, Database
from sim.emulator.options import EmulatorOptions


class Pattern(NamedTuple):
    number: int
    status: FreeStatus
    plan: Plan | None = None  # None: free
    modes: Mapping[int, int] = {}  # each phase's splitMode
    maximums_s: Mapping[int, int] = {}  # with a cycle of 0, the splits take the place of maximum green
    sequence: Sequence | None = None  # with a cycle of 0; otherwise free running has sequence 1

    def mask(self, *modes: SplitMode) -> int:
        return phase_mask(number for number, mode in self.modes.items() if mode in modes)


def read_pattern(
    database: Database, number: int, signal: Signal, phases: Mapping[int, Phase], options: EmulatorOptions
) -> Pattern:
    if not 1 <= number <= PATTERNS:
        commanded = number in (ntcip.NO_PATTERN, ntcip.FREE_PATTERN, ntcip.FLASH_PATTERN)
        return Pattern(number, FreeStatus.COMMAND_FREE if commanded else FreeStatus.BAD_PLAN)
    table = database.split_tables[number]
    splits_s = {phase: database.number(ntcip.SPLIT_TIME, table, phase) for phase in phases}
    modes = {phase: database.number(ntcip.SPLIT_MODE, table, phase) for phase in phases}
    cycle_s = database.number(ntcip.PATTERN_CYCLE_TIME, number)
    sequence = database.sequence(database.number(ntcip.PATTERN_SEQUENCE_NUMBER, number))
    if not cycle_s:  # NTCIP 1202, 5.5.7.2
        modes = modes if options.cycle_zero_keeps_modes else {}
        own = sequence if options.cycle_zero_keeps_sequence else None
        return Pattern(number, FreeStatus.COORD_FREE, None, modes, splits_s, own)
    walking = (SplitMode.PED_RECALL, SplitMode.MAX_AND_PED_RECALL)
    lows_s = {
        n: int(
            -(
                -(max(p.min_green_s, p.ped_time_s * (p.ped_recall or modes[n] in walking)) + p.clearance_s)
                // 1
            )
        )
        for n, p in phases.items()
    }
    if minimum_cycle_s(sequence, lows_s) > cycle_s:
        return Pattern(number, FreeStatus.BAD_CYCLE_TIME)
    if minimum_cycle_s(sequence, splits_s) > cycle_s:
        return Pattern(number, FreeStatus.SPLIT_OVERRUN)
    own_point = database.number(ntcip.PATTERN_COORD_SYNC_POINT, number) - 1
    unit_point = database.number(ntcip.UNIT_COORD_SYNC_POINT)
    plan = Plan(
        cycle_s=cycle_s,
        offset_s=database.number(ntcip.PATTERN_OFFSET_TIME, number),
        reference=ntcip.SYNC_POINTS.get(own_point)
        or ntcip.SYNC_POINTS.get(unit_point)
        or signal.plan.reference,
        coordinated_phases=tuple(p for p in phases if database.number(ntcip.SPLIT_COORD_PHASE, table, p)),
        sequence=sequence,
        splits_s=splits_s,
    )
    plan = plan if options.exact_ring_sums else _filled(plan)
    if any(splits_s[phase] < low_s for phase, low_s in lows_s.items()) or plan_faults(plan, phases, plan):
        return Pattern(number, FreeStatus.BAD_PLAN)
    return Pattern(number, FreeStatus.NOT_FREE, plan, modes)


def _filled(plan: Plan) -> Plan:
    """Spare time in the cycle goes to the coordinated phases; a short ring's last phase waits at its barrier."""
    splits_s = dict(plan.splits_s)
    spare_s = plan.cycle_s - minimum_cycle_s(plan.sequence, splits_s)
    for rings in barrier_groups(plan.sequence):
        coordinated = any(number in ring for ring in rings for number in plan.coordinated_phases)
        group_s = max(sum(splits_s[number] for number in ring) for ring in rings) + spare_s * coordinated
        for ring in filter(None, rings):
            taker = next((number for number in ring if number in plan.coordinated_phases), ring[-1])
            splits_s[taker] += group_s - sum(splits_s[number] for number in ring)
    return structs.replace(plan, splits_s=splits_s)
