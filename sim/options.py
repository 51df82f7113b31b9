"""The bench's choices and defaults. The command line reads them without loading the bench."""

from typing import Literal

Demand = Literal["steady", "peak", "shift"]
Transport = Literal["wire", "memory"]
ActiveDelivery = Literal["pattern", "phase-control"]
Arm = Literal["baseline", "adaptive", "retimed", "webster", "free", "max-pressure", "nema"]
Fault = Literal[
    "coordinator-crash",
    "broker-restart",
    "edge-crash",
    "partition",
    "snmp-loss",
    "controller-reboot",
    "clock-step",
    "rsu-silent",
    "detector-stuck",
    "preemption",
]

DEFAULT_DELIVERY: ActiveDelivery = "phase-control"
DEFAULT_PENETRATION = 0.1
