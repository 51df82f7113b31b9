"""The controller's own configuration, as read from it. Plans are checked against this, not the corridor file."""

from collections.abc import Container, Iterator
from itertools import combinations

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Phase, Plan, Reference, Sequence, may_run_together, sequence_phases
from corridor.rules import plan_faults, yellow_traps
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import PhaseOption
from protocols.transport import Oid, Value

# The proper form, then those that some firmware wants.
BACKUP_TIME_FORMS = (ntcip.UNIT_BACKUP_TIME, (*ntcip.UNIT_BACKUP_TIME[:-1], 1), ntcip.UNIT_BACKUP_TIME[:-1])
SAFETY_TIMES = {
    "the minimum green": ntcip.PHASE_MINIMUM_GREEN,
    "the maximum green": ntcip.PHASE_MAXIMUM1,
    "the yellow": ntcip.PHASE_YELLOW_CHANGE,
    "the red clearance": ntcip.PHASE_RED_CLEAR,
    "the walk": ntcip.PHASE_WALK,
    "the pedestrian clearance": ntcip.PHASE_PEDESTRIAN_CLEAR,
}


class Tables(dict[Oid, Value]):
    """Values by object. One that the controller lacks is absent, and so is one in `unreadable`."""

    def __init__(self) -> None:
        super().__init__()
        self.unreadable: set[Oid] = set()  # It has these, or may have, and gave an error.

    def number(self, oid: Oid, default: int = 0) -> int:
        value = self.get(oid)
        return value if isinstance(value, int) else default

    def cell(self, column: Oid, *row: int) -> int:
        return self.number((*column, *row))

    def octets(self, column: Oid, *row: int) -> bytes:
        value = self.get((*column, *row))
        return value.replace(b"\0", b"") if isinstance(value, bytes) else b""

    def rows(self, count: Oid, limit: int) -> range:
        return range(1, min(self.number(count), limit) + 1)

    def phases_in_rings(self) -> list[int]:
        """A phase that has timings but is in no ring or no sequence never runs."""
        listed = {number for oid in self if oid[:-2] == ntcip.SEQUENCE_DATA for number in self.octets(oid)}
        return [
            number
            for number in self.rows(ntcip.MAX_PHASES, 32)
            if number in listed
            and self.cell(ntcip.PHASE_RING, number)
            and self.cell(ntcip.PHASE_OPTIONS, number) & 1
        ]

    def patterns(self) -> range:
        return self.rows(ntcip.MAX_PATTERNS, 253)

    def scheduled_patterns(self) -> set[int]:
        actions = self.rows(ntcip.MAX_TIMEBASE_ASC_ACTIONS, 255)
        return {self.cell(ntcip.TIMEBASE_ASC_PATTERN, action) for action in actions}

    def maximum_mode(self, pattern: int) -> int:
        """As coordMaximumMode gives it, which patternOptions may override."""
        own = ntcip.PATTERN_MAXIMUM_MODES.get(self.cell(ntcip.PATTERN_OPTIONS, pattern))
        return own or self.number(ntcip.COORD_MAXIMUM_MODE)

    def cycle_s(self, pattern: int) -> int:
        return self.cell(ntcip.PATTERN_CYCLE_TIME, pattern)

    def split_table(self, pattern: int) -> int:
        return self.cell(ntcip.PATTERN_SPLIT_NUMBER, pattern)


def _recall(options: int) -> str:
    if options & PhaseOption.PED_RECALL:
        return "ped"
    return (
        "max" if options & PhaseOption.MAX_RECALL else "min" if options & PhaseOption.MIN_RECALL else "none"
    )


class Database:
    def __init__(
        self, tables: Tables, signal: Signal, spares: tuple[int, ...], reference: Reference | None
    ) -> None:
        self.tables, self.signal, self.spares = tables, signal, spares
        self._reference = reference or signal.plan.reference
        self.phases = {number: self._phase(number) for number in tables.phases_in_rings()}
        self.sequences = {
            number: sequence
            for number in tables.rows(ntcip.MAX_SEQUENCES, 64)
            if (sequence := self._sequence(number))
        }
        scheduled = tables.scheduled_patterns()
        self.agency_patterns = [
            n for n in tables.patterns() if (tables.cycle_s(n) or n in scheduled) and n not in spares
        ]
        # A split may be shorter than its pedestrian time only if the agency's own is.
        plans = [plan for number in self.agency_patterns if (plan := self.plan(number))]
        plans = plans or [signal.plan]  # A signal that always runs free has only its maximum times.
        shortest_s = {number: min(each.splits_s.get(number, 255) for each in plans) for number in self.phases}
        self._base = structs.replace(signal.plan, splits_s=shortest_s)

    def _phase(self, number: int) -> Phase:
        cell = self.tables.cell
        blank = Phase(number=number, min_green_s=0, max_green_s=0, yellow_s=0, red_s=0)
        return structs.replace(
            self.signal.phase_table().get(number, blank),
            min_green_s=cell(ntcip.PHASE_MINIMUM_GREEN, number),
            max_green_s=cell(ntcip.PHASE_MAXIMUM1, number),
            passage_s=cell(ntcip.PHASE_PASSAGE, number) / 10,
            yellow_s=cell(ntcip.PHASE_YELLOW_CHANGE, number) / 10,
            red_s=cell(ntcip.PHASE_RED_CLEAR, number) / 10,
            walk_s=cell(ntcip.PHASE_WALK, number),
            ped_clear_s=cell(ntcip.PHASE_PEDESTRIAN_CLEAR, number),
            recall=_recall(cell(ntcip.PHASE_OPTIONS, number)),
        )

    def _sequence(self, number: int) -> Sequence | None:
        """A sequence table in the corridor file's barrier groups; None if it does not fit them."""
        tables = self.tables
        orders = [
            tables.octets(ntcip.SEQUENCE_DATA, number, ring) for ring in tables.rows(ntcip.MAX_RINGS, 8)
        ]
        orders = [bytes(phase for phase in order if phase in self.phases) for order in orders]
        rings = []
        for ring in self.signal.plan.sequence:
            members = set(sequence_phases((ring,)))
            order = next((each for each in orders if set(each) == members), None)
            if order is None:
                return None
            rings.append(tuple(tuple(sorted(group, key=order.index)) for group in ring))
            if bytes(sequence_phases((rings[-1],))) not in order + order:  # It may begin at another barrier.
                return None
        return tuple(rings)

    def ring_faults(self) -> Iterator[str]:
        """Where the controller's rings are not those of the corridor file."""
        filed = self.signal.phase_table().keys()
        if self.phases.keys() != filed:
            yield f"it runs phases {sorted(self.phases)}, and the corridor file has {sorted(filed)}"
            return
        for first, second in combinations(self.phases, 2):
            allowed = second in self.tables.octets(ntcip.PHASE_CONCURRENCY, first)
            if allowed != may_run_together(self.signal.plan.sequence, first, second):
                yield f"phases {first} and {second} may{'' if allowed else ' not'} run together, unlike in the file"
        if not self.sequences:
            yield "none of its sequences has the rings of the corridor file"

    def reference(self, pattern: int) -> Reference:
        own = self.tables.cell(ntcip.PATTERN_COORD_SYNC_POINT, pattern) - 1
        unit = self.tables.number(ntcip.UNIT_COORD_SYNC_POINT)
        return ntcip.SYNC_POINTS.get(own) or ntcip.SYNC_POINTS.get(unit) or self._reference

    def sequence_number(self, sequence: Sequence) -> int:
        """0 if the controller has no such order."""
        return min((number for number, each in self.sequences.items() if each == sequence), default=0)

    def maximums_s(self, pattern: int, coordinated: Container[int]) -> dict[int, float]:
        """The maximum greens that apply while a pattern runs with a cycle. An unknown mode is taken for maximum 1."""
        mode = self.tables.maximum_mode(pattern)
        if mode == ntcip.MAX_INHIBIT:
            return {}
        column = ntcip.MAXIMUM_COLUMNS.get(mode, ntcip.PHASE_MAXIMUM1)
        return {
            number: min(self.tables.number((*column, number), round(phase.max_green_s)), 255)
            for number, phase in self.phases.items()
            if number not in coordinated
        }

    def split_column(self, column: Oid, pattern: int) -> dict[int, int]:
        table = self.tables.split_table(pattern)
        return {number: self.tables.cell(column, table, number) for number in self.phases}

    def plan(self, pattern: int) -> Plan | None:
        """Follows the pattern's row to its own split table and sequence."""
        tables = self.tables
        sequence = self.sequences.get(tables.cell(ntcip.PATTERN_SEQUENCE_NUMBER, pattern))
        coordinated = tuple(
            n for n, flag in self.split_column(ntcip.SPLIT_COORD_PHASE, pattern).items() if flag
        )
        if not (sequence and coordinated and tables.cycle_s(pattern)) or self.phases.keys() != set(
            sequence_phases(sequence)
        ):
            return None
        return Plan(
            cycle_s=tables.cycle_s(pattern),
            offset_s=tables.cell(ntcip.PATTERN_OFFSET_TIME, pattern),
            reference=self.reference(pattern),
            coordinated_phases=coordinated,
            sequence=sequence,
            splits_s=self.split_column(ntcip.SPLIT_TIME, pattern),
        )

    def plan_faults(self, plan: Plan, ped_recalls: set[int], agency_order: Sequence) -> list[str]:
        """Why this controller must not run a plan. `ped_recalls` are those that the split table adds."""
        phases = {
            n: structs.replace(p, recall="ped") if n in ped_recalls else p for n, p in self.phases.items()
        }
        if faults := plan_faults(plan, phases, self._base):
            return faults
        if plan.sequence not in self.sequences.values():
            return ["the controller has no sequence with this phase order"]
        traps = yellow_traps(self.signal, plan.sequence) - yellow_traps(self.signal, agency_order)
        return [f"the phase order would make a yellow trap for {name}" for name in sorted(traps)]
