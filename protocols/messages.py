"""The MQTT messages between edges and coordinators, and their topics.

Payloads are JSON. The format version is the `v1` in each topic. Within a version fields are only added, with
defaults, and a reader ignores fields that it does not know.
"""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from corridor.plan import Plan
from protocols.transport import Publication

ROOT = "tscs/v1"
MAX_PAYLOAD_BYTES = 256 * 1024
MAX_STEPS = 600
INTENT_STEP_S = 2
MAX_PRICE_S = 60

Instant = Annotated[float, Meta(ge=0, le=1e11)]
Amount = Annotated[float, Meta(ge=0, le=1e5)]
Name = Annotated[str, Meta(max_length=64)]
Text = Annotated[str, Meta(max_length=500)]
Serial = Annotated[int, Meta(ge=0, le=2**53)]
Series = Annotated[tuple[Annotated[int, Meta(ge=0, le=100_000)], ...], Meta(max_length=MAX_STEPS)]

Mode = Literal["shadow", "adaptive", "fallback", "preempted", "manual"]
Delivery = Literal["shadow", "pattern", "phase-control"]
Stage = Literal["major", "minor", "joint"]
Directive = Literal["adaptive", "shadow", "agency"]


class BadMessageError(Exception):
    """A peer sent something that is not a message. Count it, drop it and go on."""


class Part(Struct, frozen=True, kw_only=True, omit_defaults=True):
    pass


class TimedPlan(Part, frozen=True, kw_only=True):
    """A plan tied to UTC: its offset counts from `zero_s`, and from each whole cycle before and after."""

    plan: Plan
    zero_s: Instant


class GroupForecast(Part, frozen=True, kw_only=True):
    """One lane group. Counts are for all its lanes; element k of a series is k seconds after the forecast."""

    group: Name
    valid: bool = True  # False: no source is working, and the figures are historical
    age_s: Amount = 0.0  # since the last observation behind it
    queue_veh: Amount
    queue_sd_veh: Amount = 0.0
    flow_vph: Amount  # demand, smoothed over the last several cycles
    sat_flow_vph: Amount
    queue_tenths_veh: Series = ()
    arrivals_hundredths_veh: Series = ()  # reaching the stop line, had they no queue to join


class SensingHealth(Part, frozen=True, kw_only=True):
    bsm_per_s: Amount = 0.0
    penetration: Annotated[float, Meta(ge=0, le=1)] | None = None
    clock_offset_s: Annotated[float, Meta(ge=-60, le=60)] | None = None  # BSM clock less the edge's
    detector_faults: dict[int, Name] = {}  # by channel


class FromEdge(Part, frozen=True, kw_only=True):
    corridor: Name
    signal: int
    time_s: Instant


class Forecast(FromEdge, frozen=True, kw_only=True):
    """Queues and arrivals, twice a cycle."""

    serial: Serial = 0  # of the stage call that it answers; 0 if it was sent unasked
    groups: Annotated[tuple[GroupForecast, ...], Meta(max_length=128)]


class LinkPrices(Part, frozen=True, kw_only=True):
    """The delay, beyond the usual, that a vehicle will cause at `to_node` if it leaves `from_node` in each step."""

    from_node: int
    to_node: int
    prices_s: Annotated[
        tuple[Annotated[int, Meta(ge=-MAX_PRICE_S, le=MAX_PRICE_S)], ...], Meta(max_length=MAX_STEPS)
    ]


class Intent(Part, frozen=True, kw_only=True):
    """What a signal under phase control means to do, in steps of `INTENT_STEP_S` from `start_s`."""

    start_s: Instant
    hundredths_veh: dict[int, Series]  # to leave towards each node
    prices: Annotated[tuple[LinkPrices, ...], Meta(max_length=32)] = ()


class Discharge(FromEdge, frozen=True, kw_only=True):
    """For the edges downstream: vehicles that left towards each node, in 1 s steps from `start_s`."""

    start_s: Instant
    hundredths_veh: dict[int, Series]
    intent: Intent | None = None  # if it has planned anew; the edges upstream read this too


class Status(FromEdge, frozen=True, kw_only=True):
    """What a signal is doing. Sent every few seconds, and at once when its mode or plan changes."""

    mode: Mode
    reason: Text = ""
    delivery: Delivery
    available: bool = False  # it would act on a valid plan now (in shadow: it would, were control on)
    running: TimedPlan | None = None  # what the controller runs; None when free, flashing or unknown
    in_transition: bool = False
    writes_left: int | None = None  # pattern downloads left in today's budget
    following: Name = ""  # the coordinator that it listens to
    confirmed_serial: Serial = 0  # the last order seen to run
    rejected_serial: Serial = 0
    rejection: Text = ""
    greens: Annotated[
        tuple[tuple[int, Instant, Instant], ...], Meta(max_length=256)
    ] = ()  # phase, start, end
    sensing: SensingHealth = SensingHealth()


class StageCall(Part, frozen=True, kw_only=True):
    """A stage begins: every edge of the corridor answers at once with a forecast."""

    corridor: Name
    coordinator: Name
    serial: Serial
    time_s: Instant
    stage: Stage


class PlanOrder(Part, frozen=True, kw_only=True):
    """One stage's result for one signal. An unchanged plan is sent again to renew its expiry."""

    corridor: Name
    signal: int
    coordinator: Name
    serial: Serial  # the stage call's; it always rises, across restarts too
    time_s: Instant
    expires_s: Instant
    stage: Stage
    directive: Directive = "adaptive"  # shadow: log it; agency: hand control back
    timing: TimedPlan
    # The rest is for phase control.
    early_end: bool = False  # a green may end before its force-off once its platoon has passed
    coordinated: bool = True  # False: keep no cycle, and hold each green while that pays
    omit_arrows: bool = False  # a leading left arrow may be left out, where the turn is also permitted
    major_weight: Annotated[float, Meta(gt=0, le=100)] = 1.0
    minor_weight: Annotated[float, Meta(gt=0, le=100)] = 1.0


Message = Forecast | Discharge | Status | StageCall | PlanOrder

_LEAVES: dict[type[Message], str] = {
    Forecast: "forecast",
    Discharge: "discharge",
    Status: "status",
    PlanOrder: "plan",
    StageCall: "call",
}
_DECODERS = {leaf: msgspec.json.Decoder(kind) for kind, leaf in _LEAVES.items()}


def topic(kind: type[Message], corridor: str, signal: int | str = "+") -> str:
    """The topic of a kind of message. With no signal it is a filter for all of the corridor's."""
    if kind is StageCall:
        return f"{ROOT}/{corridor}/call"
    return f"{ROOT}/{corridor}/{signal}/{_LEAVES[kind]}"


def _topic_of(message: Message) -> str:
    return topic(type(message), message.corridor, "" if isinstance(message, StageCall) else message.signal)


def encode(message: Message) -> Publication:
    return Publication(_topic_of(message), msgspec.json.encode(message))


def decode(publication: Publication) -> Message:
    """Read a message. It must name the same sender as its topic, which is all that the broker vouches for."""
    decoder = _DECODERS.get(publication.topic.rpartition("/")[2])
    if decoder is None:
        raise BadMessageError("unknown topic")
    if len(publication.payload) > MAX_PAYLOAD_BYTES:
        raise BadMessageError(f"payload is over {MAX_PAYLOAD_BYTES} bytes")
    try:
        message: Message = decoder.decode(publication.payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadMessageError(str(error)[:200]) from error
    if _topic_of(message) != publication.topic:
        raise BadMessageError("payload and topic name different signals")
    return message
