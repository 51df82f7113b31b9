"""The controller's rings, times and schedule, against the corridor file and what control needs."""

from collections.abc import Iterator, Mapping

from corridor.plan import sequence_text
from corridor.rules import yellow_traps
from edge_agent.commissioning.finding import Finding
from edge_agent.controller.fitness import trap_fault
from edge_agent.controller.schedule import read_scheduled
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.free_pattern import free_pattern
from edge_agent.settings import AgentSettings
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode

_TIMES = ("min_green_s", "yellow_s", "red_s", "walk_s", "ped_clear_s")
_MODES: dict[int, str] = {
    SplitMode.MIN_RECALL: "minimum recall",
    SplitMode.MAX_RECALL: "maximum recall",
    SplitMode.PED_RECALL: "pedestrian recall",
    SplitMode.MAX_AND_PED_RECALL: "maximum and pedestrian recall",
    SplitMode.NON_ACTUATED: "non-actuated",
}


def check_timing(view: ControllerView) -> Iterator[Finding]:
    database, signal = view.database, view.signal
    mend = "Correct the corridor file, or the controller."
    if orders := set(database.sequences.values()):
        others = f"; it stores {len(orders)} phase orders" * (len(orders) > 1)
        yield Finding("rings", sequence_text(view.scheduled.sequence) + others)
    yield from (Finding("rings", fault, mend) for fault in database.ring_faults())
    for number, phase in database.phases.items():
        yield Finding(f"phase {number}", ", ".join(f"{name} {getattr(phase, name):g}" for name in _TIMES))
        filed = signal.phase_table().get(number, phase)
        for name in (*_TIMES, "passage_s"):
            # A controller holds green and pedestrian times in whole seconds.
            whole = name not in ("yellow_s", "red_s", "passage_s")
            if not -0.05 < getattr(phase, name) - getattr(filed, name) < (1 if whole else 0.05):
                text = f"{name} is {getattr(phase, name):g}, but {getattr(filed, name):g} in the file"
                yield Finding(f"phase {number}", text, mend)
        if phase.recall != filed.recall and filed.recall != "rest-in-walk":
            yield Finding(
                f"phase {number}", f"recall is {phase.recall}, but {filed.recall} in the file", mend
            )
    plans = (view.plan(number) for number in database.agency_patterns)
    wanted = signal.plan.cycle_s, signal.plan.offset_s, signal.plan.splits_s
    if signal.coordinated and all(
        (plan.cycle_s, plan.offset_s, plan.splits_s) != wanted for plan in plans if plan
    ):
        yield Finding("plan", "no pattern has the file's cycle, offset and splits", mend)


def check_schedule(view: ControllerView, control: AgentSettings) -> Iterator[Finding]:
    """Each pattern that the schedule may call, and not only the one that it calls now."""
    database, signal = view.database, view.signal
    for pattern in sorted(database.tables.scheduled_patterns() - {ntcip.NO_PATTERN}):
        scheduled = read_scheduled(database, pattern, control.replace_free or not signal.coordinated)
        if scheduled.objection:
            usual = scheduled.objection in ("flash", "free running")
            action = "" if usual else "Change that pattern, or accept the agency's own timing at those hours."
            yield Finding(
                "schedule", f"control is handed back while it calls for {scheduled.objection}", action
            )
            continue
        if scheduled.sequence != signal.plan.sequence:
            text = f"pattern {pattern} has the order {sequence_text(scheduled.sequence)}, unlike the file"
            yield Finding(
                "schedule", text, "Control keeps this order. Put it in the file if it is the usual one."
            )
        if modes := [f"phase {n} {_MODES[mode]}" for n, mode in scheduled.modes.items() if mode in _MODES]:
            yield Finding("schedule", f"control keeps pattern {pattern}'s split modes: {', '.join(modes)}")
        if scheduled.max_greens_s:
            text = f"pattern {pattern} runs with maximum greens: {_seconds(scheduled.max_greens_s)}"
            action = "No plan will pass these. To allow longer greens, set coordMaximumMode to maxInhibit."
            yield Finding("maximum green", text, action)
        if scheduled.sequence != view.scheduled.sequence and (
            fault := trap_fault(database, scheduled.sequence)
        ):
            yield Finding(
                "yellow trap", f"under pattern {pattern}, {fault}", "Mend this before using phase-control."
            )


def check_free_running(view: ControllerView, control: AgentSettings) -> Iterator[Finding]:
    """What phase control would leave the signal with."""
    if view.unfit_for("phase-control") or view.scheduled.objection:
        return
    pattern = free_pattern(view.database, view.scheduled, view.scheduled.sequence, control.max_greens_s)
    yield Finding("maximum green", f"under phase-control: {_seconds(pattern.max_greens_s)}")
    if traps := yellow_traps(view.signal, view.scheduled.sequence, backing_up=True):
        yield Finding(
            "yellow trap",
            f"backing up would trap {', '.join(sorted(traps))}, so a phase across the barrier is always called",
            "If the controller has backup prevention, or these turns a flashing arrow, say so in the corridor file.",
        )


def _seconds(times_s: Mapping[int, float]) -> str:
    return ", ".join(f"phase {number} {time_s:g} s" for number, time_s in times_s.items())
