"""The MQTT messages between edges and coordinators, and their topics.

Payloads are JSON. The format version is the `v1` in each topic. Within a version fields are only added, with
defaults, and a reader ignores fields that it does not know.
"""

from protocols.messages.detail import Green, Live, Observed, Watch
from protocols.messages.discharge import INTENT_STEP_S, MAX_PRICE_S, Discharge, Intent, LinkPrices
from protocols.messages.forecast import Forecast, GroupForecast, SensingHealth
from protocols.messages.orders import PlanOrder, StageCall
from protocols.messages.parts import (
    MAX_STEPS,
    Delivery,
    Directive,
    FromEdge,
    Mode,
    Name,
    Scheme,
    Stage,
    TimedPlan,
)
from protocols.messages.status import EdgeAlarm, Status
from protocols.messages.topics import MAX_PAYLOAD_BYTES, ROOT, BadMessageError, Message, decode, encode, topic

__all__ = [
    "INTENT_STEP_S",
    "MAX_PAYLOAD_BYTES",
    "MAX_PRICE_S",
    "MAX_STEPS",
    "ROOT",
    "BadMessageError",
    "Delivery",
    "Directive",
    "Discharge",
    "EdgeAlarm",
    "Forecast",
    "FromEdge",
    "Green",
    "GroupForecast",
    "Intent",
    "LinkPrices",
    "Live",
    "Message",
    "Mode",
    "Name",
    "Observed",
    "PlanOrder",
    "Scheme",
    "SensingHealth",
    "Stage",
    "StageCall",
    "Status",
    "TimedPlan",
    "Watch",
    "decode",
    "encode",
    "topic",
]
