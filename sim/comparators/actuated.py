"""Free running, as an engineer would set it up."""

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Phase

# A phase that never gaps out often has a token passage time on file, which would end its green in mid-queue.
LEAST_PASSAGE_S = 3.0


def fully_actuated(signal: Signal) -> Signal:
    """No coordination, and no maximum recall on a phase that has detectors to extend it.

    A coordinated plan has its arterial on maximum recall. Left so, free running would be fixed time, out of step.
    """
    detectors = [each for _, group in signal.lane_groups() for each in group.detectors]
    extended = {phase for each in detectors if each.extends for phase in each.phases}
    called = {phase for each in detectors if each.calls for phase in each.phases}

    def actuated(phase: Phase) -> Phase:
        coordinated = phase.number in signal.plan.coordinated_phases
        if phase.recall != "max" and not (coordinated and phase.recall == "none"):
            return phase
        if phase.number not in extended:
            return structs.replace(phase, recall="max")
        return structs.replace(
            phase,
            recall="min" if coordinated or phase.number not in called else "none",
            passage_s=max(phase.passage_s, LEAST_PASSAGE_S),
        )

    return structs.replace(signal, coordinated=False, phases=tuple(map(actuated, signal.phases)))
