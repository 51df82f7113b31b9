"""From phases' marks to each signal group's events. Within one state a mark only ever narrows."""

import math
from collections.abc import Mapping

from corridor.plan import Phase
from edge_agent.broadcast.confidence import CERTAIN
from edge_agent.broadcast.groups import SignalGroup
from edge_agent.broadcast.history import MAX_AGE_S, Colour
from edge_agent.broadcast.marks import Marks
from protocols.j2735.spat import Event, State

_UNSEEN_TENTHS = round(10 * MAX_AGE_S) + 1
_YELLOWS = {State.PROTECTED_GREEN: State.PROTECTED_YELLOW, State.PERMISSIVE_GREEN: State.PERMISSIVE_YELLOW}
_PROTECTED = {Colour.GREEN: State.PROTECTED_GREEN, Colour.YELLOW: State.PROTECTED_YELLOW}
_PERMITTED = {Colour.GREEN: State.PERMISSIVE_GREEN, Colour.YELLOW: State.PERMISSIVE_YELLOW}


def _state(group: SignalGroup, marks: Mapping[int, Marks]) -> tuple[State, Marks | None]:
    """An arrow outranks the green in which its turn is permitted, so it may cut that short."""
    arrow, ball = marks.get(group.protected or 0), marks.get(group.permitted or 0)
    if arrow and arrow.colour is not Colour.RED:
        return _PROTECTED[arrow.colour], arrow
    if arrow is None or ball is None:
        only = arrow or ball
        return (_PERMITTED.get(only.colour, State.RED) if only else State.UNAVAILABLE), only
    first = min(arrow, ball, key=lambda each: each.likely_s or math.inf)
    if ball.colour is Colour.YELLOW and arrow.min_s < ball.min_s - 0.05:
        return State.PERMISSIVE_YELLOW, None
    both = first._replace(min_s=min(arrow.min_s, ball.min_s), max_s=ball.max_s)
    return _PERMITTED.get(ball.colour, State.RED), ball if ball.colour is Colour.YELLOW else both


class Events:
    def __init__(self) -> None:
        self._sent: dict[int, Event] = {}

    def forget(self) -> None:
        self._sent = {}

    def of(
        self,
        group: SignalGroup,
        marks: Mapping[int, Marks],
        phases: Mapping[int, Phase],
        shift_s: float,
        now: int,
    ) -> tuple[Event, ...]:
        """`shift_s` turns the marks into UTC, and `now` is the first tenth that is not in the past."""
        state, own = _state(group, marks)
        event = _event(state, own, shift_s, now)
        before = self._sent.get(group.number)
        if before and before.state == state and (before.max_end or now) >= now:
            event = before if state in _YELLOWS.values() else _narrowed(event, before)
        self._sent[group.number] = event
        phase = phases.get(group.protected or group.permitted or 0)
        if phase is None or event.min_end is None or (group.protected and group.permitted):
            return (event,)
        return event, _following(event, event.min_end, phase, group, now)


def _event(state: State, marks: Marks | None, shift_s: float, now: int) -> Event:
    if marks is None or (marks.colour is Colour.YELLOW and marks.max_s is None):
        return Event(state)  # A yellow has both its ends or neither.
    least = max(math.floor(10 * (max(marks.min_s, 0.0) + shift_s) + 0.01), now)
    most = None if marks.max_s is None else max(round(10 * (marks.max_s + shift_s)), now)
    if most is not None and (least >= most or marks.colour is Colour.YELLOW):
        return Event(state, None, most, most, most, CERTAIN)
    if marks.likely_s is None:
        return Event(state, None, least, most)
    likely = max(round(10 * (marks.likely_s + shift_s)), least)
    return Event(state, None, least, most, min(likely, most or likely), marks.confidence)


def _narrowed(event: Event, before: Event) -> Event:
    if event.min_end is None or before.min_end is None:
        return event
    most = min(filter(None, (event.max_end, before.max_end)), default=None)
    least = min(max(event.min_end, before.min_end), most or 2**62)
    likely = event.likely and min(max(event.likely, least), most or 2**62)
    return event._replace(min_end=least, max_end=most, likely=likely)


def _following(event: Event, least: int, phase: Phase, group: SignalGroup, now: int) -> Event:
    """A state whose minEndTime has come may have ended already, since the latest poll."""
    start = least if least == event.max_end else None
    since = least - _UNSEEN_TENTHS if start is None and least <= now + 1 else least

    def after(length_s: float) -> int:
        return max(since + round(10 * length_s), least)

    if event.state in _YELLOWS:
        return Event(
            _YELLOWS[event.state],
            start,
            after(phase.yellow_s),
            event.max_end and event.max_end + round(10 * phase.yellow_s),
        )
    if event.state is State.RED:
        green = State.PROTECTED_GREEN if group.protected else State.PERMISSIVE_GREEN
        return Event(green, start, after(phase.min_green_s))
    return Event(State.RED, start, after(phase.red_s))
