"""The bench's choices and defaults. The command line reads them without loading the bench."""

from typing import Literal

Transport = Literal["wire", "memory"]
ActiveDelivery = Literal["pattern", "phase-control"]
Comparator = Literal["retimed", "webster", "free", "max-pressure"]
Arm = Literal["baseline", "adaptive"] | Comparator

DEFAULT_DELIVERY: ActiveDelivery = "pattern"
DEFAULT_PENETRATION = 0.1
