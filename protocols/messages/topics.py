"""Each message's topic, and its bytes."""

import msgspec

from protocols.messages.detail import Live, Watch
from protocols.messages.discharge import Discharge
from protocols.messages.forecast import Forecast
from protocols.messages.orders import PlanOrder, StageCall
from protocols.messages.status import Status
from protocols.transport import Publication

ROOT = "tscs/v1"
MAX_PAYLOAD_BYTES = 256 * 1024


class BadMessageError(Exception):
    """A peer sent something that is not a message. Count it, drop it and go on."""


Message = Forecast | Discharge | Status | StageCall | PlanOrder | Watch | Live

_LEAVES: dict[type[Message], str] = {
    Forecast: "forecast",
    Discharge: "discharge",
    Status: "status",
    PlanOrder: "plan",
    StageCall: "call",
    Watch: "watch",
    Live: "live",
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
