"""Decides which requests for priority the planner weighs, answers each (SSM), and logs what became of it.

No sender can be told from a false one. So each approach has an allowance of time in which requests count at all,
and at most two count at once: however many ids a sender makes up, that is all that it can gain.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from corridor.model import Signal
from corridor.plan import phase_mask
from edge_agent.broadcast.groups import SiteMap
from edge_agent.broadcast.requests import Approaching, Ask, asks
from edge_agent.planner import GreenPlanner
from edge_agent.planner.terms import WeightedArrival
from edge_agent.radio.broadcast_settings import PrioritySettings
from protocols import j2735
from protocols.j2735.spat import time_stamp
from protocols.messages.priority import MAX_REQUESTS, PriorityRequest

BUSES, TRUCKS = ("transit", "publicTransport"), ("truck",)
EMERGENCY = ("emergency", "police", "fire", "ambulance", "roadRescue")
MAX_LISTED = 32  # what an SSM holds
MAX_WEIGHED = 2  # on one approach at once
MAX_SRMS_PER_S = 100
SILENT_S = 10.0
ALLOWANCE_S = 180.0  # what an approach can save up
ADMISSION_S = 30.0  # and needs for a new request
GRANT_AHEAD_S, GRANT_SPARE_S = 8.0, 2.0
ALARM_S = 900.0
_REPORTED_S = 25.0  # Two statuses overlap, so that one lost message leaves no hole.
_REMEMBERED = 1000
_ANSWER_S = 1.0
_SERVED_BY_M = 40.0  # A vehicle that falls silent this near the stop line, in green, has gone through.
_ECHOED = {"minute": 527_040, "second": 65_535, "duration": 65_535}


@dataclass(slots=True)
class _Request:
    ask: Ask
    start_s: float
    heard_s: float
    way: Approaching | None = None
    status: str = "requested"
    outcome: str = ""  # once it has ended; the vehicle is answered for as long as it asks
    reason: str = ""
    weight: float = 0.0
    weighed_s: float = 0.0
    green: bool = False


class Priority:
    """Its times are on the steady clock. `shift_s` is what turns them into UTC."""

    def __init__(
        self, signal: Signal, site: SiteMap, settings: PrioritySettings, counters: Counter[str]
    ) -> None:
        self._signal, self._site, self._settings, self._counters = signal, site, settings, counters
        self.heeded = dict.fromkeys(settings.truck, settings.truck_weight)
        self.heeded |= dict.fromkeys(settings.bus, settings.bus_weight)
        self._requests: dict[tuple[str, Any], _Request] = {}
        self._served_s: dict[tuple[str, Any], float] = {}
        self._allowances_s = [ALLOWANCE_S] * len(signal.approaches)
        self._log: deque[tuple[float, PriorityRequest]] = deque(maxlen=MAX_REQUESTS)
        self._abuse = "", -math.inf
        self._second = self._srms = self._count = 0
        self._reviewed_s = self._answered_s = -math.inf
        self._answered: list[dict[str, Any]] = []
        self._shift_s = 0.0

    def on_srm(self, body: bytes, shift_s: float, now_s: float) -> None:
        """Raises MalformedError."""
        if int(now_s) != self._second:
            self._second, self._srms = int(now_s), 0
        self._srms += 1
        if self._srms > MAX_SRMS_PER_S:
            self._counters["srms_shed"] += 1
            self._abuse = f"over {MAX_SRMS_PER_S} requests came in a second", now_s
            return
        self._shift_s = shift_s
        for ask in asks(j2735.decode_message(j2735.SRM, body), self._site, now_s + shift_s):
            self._counters["srms"] += 1
            if request := self._requests.get(ask.sender) or self._list(ask, now_s):
                self._update(request, ask, now_s)

    def _list(self, ask: Ask, now_s: float) -> _Request | None:
        if ask.cancels:
            return None
        if len(self._requests) >= MAX_LISTED:
            self._abuse = f"over {MAX_LISTED} vehicles asked at once", now_s
            idle = next((each for each in self._requests.values() if not each.weight), None)
            if idle is None:
                return None
            self._drop(idle, "rejected", now_s)
        return self._requests.setdefault(ask.sender, _Request(ask, now_s, now_s))

    def _update(self, request: _Request, ask: Ask, now_s: float) -> None:
        request.ask, request.heard_s = ask, now_s
        if ask.cancels:
            self._drop(request, "cancelled", now_s)
        elif not request.outcome and (way := request.way or Approaching.found(ask, self._site)):
            request.way = way
            way.follow(ask, self._site, now_s)

    def _drop(self, request: _Request, outcome: str, now_s: float) -> None:
        way = request.way
        through = way and request.green and way.back_m is not None and way.back_m < _SERVED_BY_M
        self._end(request, "served" if through else outcome, now_s)
        del self._requests[request.ask.sender]

    def _end(self, request: _Request, outcome: str, now_s: float) -> None:
        if request.outcome:
            return
        if request.weighed_s:
            self._served_s[request.ask.sender] = now_s
            if len(self._served_s) > _REMEMBERED:
                del self._served_s[next(iter(self._served_s))]
        elif request.status != "requested":
            outcome = "locked" if request.status == "reserviceLocked" else "rejected"
        request.outcome, request.weight = outcome, 0.0
        if request.weighed_s or request.status == "requested":
            request.status = "maxPresence" if outcome == "timed-out" else "reserviceLocked"
        self._counters["requests"] += 1
        self._counters[f"requests_{outcome.replace('-', '_')}"] += 1
        entry = PriorityRequest(
            number=self._counters["requests"] % 2**31,
            start_s=round(request.start_s + self._shift_s, 1),
            length_s=min(
                round(max(min(now_s, request.heard_s) - request.start_s, request.weighed_s), 1), 1e5
            ),
            role=request.ask.role,
            approach=self._signal.approaches[request.way.place].id if request.way else "",
            outcome=outcome,
            reason=request.reason,
            weighed_s=round(request.weighed_s, 1),
            stopped=request.way.stopped if request.way else None,
        )
        self._log.append((now_s, entry))

    def arrivals(self, now_s: float) -> list[WeightedArrival]:
        weighed = (each for each in self._requests.values() if each.weight)
        return [
            each.way.weighted(self._site, each.weight, now_s)
            for each in weighed
            if each.way and not each.way.gone
        ]

    @property
    def active(self) -> bool:
        return any(each.weight for each in self._requests.values())

    def review(self, planner: GreenPlanner | None, greens: int, shift_s: float, now_s: float) -> None:
        """Call at each poll. `planner` is None unless it is choosing the greens."""
        elapsed_s, self._reviewed_s = min(now_s - self._reviewed_s, SILENT_S), now_s
        busy = {each.way.place for each in self._requests.values() if each.weight and each.way}
        for place, left_s in enumerate(self._allowances_s):
            left_s += elapsed_s * (self._settings.max_share - (place in busy))
            self._allowances_s[place] = min(left_s, ALLOWANCE_S)
        for request in list(self._requests.values()):
            request.weighed_s += elapsed_s * bool(request.weight)
            if now_s - request.heard_s > SILENT_S:
                self._drop(request, "silent", now_s)
            elif not request.outcome:
                self._follow(request, greens, now_s)
            if not request.outcome:
                self._decide(request, planner, shift_s, now_s)

    def _follow(self, request: _Request, greens: int, now_s: float) -> None:
        if way := request.way:
            group = self._signal.approaches[way.place].lane_groups[way.group]
            green = bool(greens & phase_mask(group.served_by))
            way.note_green(green, now_s)
            request.green = green if now_s - request.heard_s < 2 else request.green
            if way.gone:
                self._end(request, "served", now_s)
        if not request.outcome and now_s - request.start_s > self._settings.max_presence_s:
            self._end(request, "timed-out", now_s)

    def _decide(self, request: _Request, planner: GreenPlanner | None, shift_s: float, now_s: float) -> None:
        way, settings = request.way, self._settings
        status, reason = self._refusal(request, planner is not None, now_s)
        if status or way is None or planner is None:
            request.status, request.reason, request.weight = status, reason, 0.0
            return
        weighed, request.reason = bool(request.weight), ""
        request.weight = settings.bus_weight if request.ask.role in BUSES else settings.truck_weight
        request.status = "processing"
        if weighed and request.green and way.arrival_s - now_s < GRANT_AHEAD_S:
            group = self._signal.approaches[way.place].lane_groups[way.group]
            ends_s = planner.planned_ends_s(now_s + shift_s)
            end_s = max((ends_s.get(number, -math.inf) for number in group.served_by), default=math.inf)
            if end_s - shift_s > max(way.arrival_s, now_s) + GRANT_SPARE_S:
                request.status = "granted"

    def _refusal(self, request: _Request, planning: bool, now_s: float) -> tuple[str, str]:
        """The status and the reason; empty if the request is to be weighed."""
        role, way, settings = request.ask.role, request.way, self._settings
        if role in EMERGENCY:
            return "rejected", "emergency vehicles are served by the controller's own preemption"
        allowed = settings.bus if role in BUSES else settings.truck if role in TRUCKS else ()
        if not allowed:
            return "rejected", "this role has no priority here"
        if way is None:
            return "rejected", "it is on no approach"
        name = self._signal.approaches[way.place].id
        if name not in allowed:
            return "rejected", "this approach has no priority"
        if not planning:
            return "rejected", "the planner is not timing the greens"
        if now_s - self._served_s.get(request.ask.sender, -math.inf) < settings.reservice_s:
            return "reserviceLocked", "this vehicle was served a short time ago"
        if self._allowances_s[way.place] < (0 if request.weight else ADMISSION_S):
            self._abuse = (
                f"requests on {name} have used more than {settings.max_share:.0%} of the time",
                now_s,
            )
            return "reserviceLocked", "this approach has had its share of priority"
        rivals = sum(
            bool(each.weight and each.way and each.way.place == way.place) for each in self._requests.values()
        )
        if not request.weight and rivals >= MAX_WEIGHED:
            return "reserviceLocked", "two others on this approach are being served"
        return "", ""

    def frame(self, shift_s: float, now_s: float) -> bytes | None:
        """The whole list: at once when an answer changes, and otherwise once a second."""
        intersection = self._site.intersection
        if intersection is None or not self._requests:
            return None
        answers = [_answer(each) for each in self._requests.values()]
        changed = [each["status"] for each in answers] != [each["status"] for each in self._answered]
        if not changed and now_s - self._answered_s < _ANSWER_S - 0.2:
            return None
        self._count = (self._count + (answers != self._answered)) % 128
        self._answered, self._answered_s = answers, now_s
        self._counters["ssms"] += 1
        reference = {"id": intersection.id} | (
            {} if intersection.region is None else {"region": intersection.region}
        )
        minute, millisecond = time_stamp(now_s + shift_s)
        return j2735.encode_message(
            {
                "messageId": j2735.SSM,
                "timeStamp": minute,
                "second": millisecond,
                "sequenceNumber": self._count,
                "status": [{"sequenceNumber": self._count, "id": reference, "sigStatus": answers}],
            }
        )

    def ended(self, now_s: float) -> tuple[PriorityRequest, ...]:
        return tuple(entry for ended_s, entry in self._log if now_s - ended_s < _REPORTED_S)

    def alarms(self, now_s: float) -> Iterator[tuple[str, str]]:
        what, when_s = self._abuse
        if now_s - when_s < ALARM_S:
            yield "priority-abuse", f"A sender of priority requests may be false or faulty: {what}"


def _answer(request: _Request) -> dict[str, Any]:
    """It echoes what the vehicle knows its request by. A value that is out of range is left out."""
    ask, asked = request.ask, request.ask.package["request"]
    requester = {"id": dict([ask.sender]), "request": asked["requestID"], "sequenceNumber": ask.sequence}
    times = {
        name: ask.package[name] for name, most in _ECHOED.items() if ask.package.get(name, most + 1) <= most
    }
    return {
        "requester": requester | {"role": ask.role},
        "inboundOn": asked["inBoundLane"] or {"lane": 0},
        **times,
        "status": request.status,
    }
