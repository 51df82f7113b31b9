"""A high-resolution event log, made from polls."""

from collections.abc import Iterator, Mapping

from corridor.plan import mask_members
from edge_agent.observations import ControllerSample
from protocols.eventlog import Code, Event


def events_between(
    before: ControllerSample, sample: ControllerSample, red_s: Mapping[int, float]
) -> Iterator[Event]:
    """The high-resolution events that two polls imply. Their times are only as fine as the polling."""
    time_s = (before.time_s + sample.time_s) / 2

    def began(name: str) -> list[int]:
        return mask_members(getattr(sample, name) & ~getattr(before, name))

    def ended(name: str) -> list[int]:
        return mask_members(getattr(before, name) & ~getattr(sample, name))

    changes = (
        *(
            (ended("greens"), Code.GREEN_END),
            (began("yellows"), Code.YELLOW),
            (ended("yellows"), Code.YELLOW_END),
        ),
        *(
            (ended("yellows"), Code.RED_CLEAR),
            (began("greens"), Code.GREEN),
            (began("ped_calls"), Code.PED_CALL),
        ),
        *(
            (began("walks"), Code.WALK),
            (began("ped_clears"), Code.PED_CLEAR),
            (ended("ped_clears"), Code.DONT_WALK),
        ),
        *((ended("detectors_on"), Code.DETECTOR_OFF), (began("detectors_on"), Code.DETECTOR_ON)),
    )
    for numbers, code in changes:
        yield from (Event(time_s, code, number) for number in numbers)
    yield from (
        Event(time_s + red_s.get(number, 0.0), Code.RED_CLEAR_END, number) for number in ended("yellows")
    )
