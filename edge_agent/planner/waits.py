"""Whether some call can be served within the wait limit only if every green now gives way."""

from edge_agent.planner.rings import RingWatch

_REACTION_S = 1.0  # for each green to be seen, and its force-off to arrive


def overdue(watch: RingWatch, limit_s: float, now_s: float) -> bool:
    """A pedestrian who pushed the button after the walk waits through the rest of that green, too."""
    waiting = [*watch.called_since_s.items(), *watch.ped_called_since_s.items()]
    return any(
        now_s - since_s + soonest_service_s(watch, number, now_s) >= limit_s
        for number, since_s in waiting
        if now_s - since_s > limit_s / 3
    )


def soonest_service_s(watch: RingWatch, target: int, now_s: float) -> float:
    """Until a phase next turns green, if all greens on the way are as short as the controller allows.

    Any phase on the way may yet be called, so each counts with its minimum green, and with its crossing if
    people use that.
    """
    if not watch.green_since_s:
        return 0.0
    first, total_s = watch.stage(), 0.0
    for step in range(len(watch.stages) + 1):
        lengths_s = []
        for ring in watch.stages[(first + step) % len(watch.stages)]:
            numbers, length_s = (ring, 0.0) if step else watch.remaining(ring, now_s)
            for number in numbers:
                phase = watch.phases[number]
                if not step and number in watch.green_since_s:
                    length_s += max(watch.earliest_end_s(number, surely=True) - now_s, 0.0)
                elif number == target:
                    return total_s + length_s
                else:
                    crossed = phase.ped_calls_per_h or phase.ped_recall or number in watch.ped_called_since_s
                    length_s += max(phase.min_green_s, phase.ped_time_s if crossed else 0.0)
                length_s += phase.clearance_s + _REACTION_S
            lengths_s.append(length_s)
        total_s += max(lengths_s)
    return total_s
