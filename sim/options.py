"""The bench's choices and defaults. The command line reads them without loading the bench."""

from typing import Literal

Demand = Literal["steady", "peak", "shift"]
Conditions = Literal["street", "ideal"]
Detection = Literal["as-built", "with-loops"]  # without or with the loops that the file marks as assumed
Transport = Literal["wire", "memory"]
ActiveDelivery = Literal["pattern", "phase-control"]
Arm = Literal[
    "baseline",
    "adaptive",
    "retimed",
    "webster",
    "free",
    "max-pressure",
    "max-pressure-estimated",
    "nema",
    "greedy",
    "sumo",
    "sumo-actuated",
    "sumo-free",
]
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
    "central-system",
    "central-flash",
    "scheduled-flash",
    "state-lost",
    "slow-controller",
    "sequence-mismatch",
]
FAULTS_OF_BOTH_ARMS: tuple[Fault, ...] = ("central-flash", "scheduled-flash")

DEFAULT_DELIVERY: ActiveDelivery = "phase-control"
DEFAULT_PENETRATION = 0.1
