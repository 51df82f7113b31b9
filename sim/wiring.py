"""What passes between the simulated street, the cabinet and the radio."""

from typing import NamedTuple


class Indications(NamedTuple):
    """What one controller shows. In each mask, bit 0 is phase 1; a phase in neither colour mask is red."""

    green: int = 0
    yellow: int = 0
    walk: int = 0
    ped_clear: int = 0
    next_phases: int = 0  # committed to follow; an overlap stays green between two of its phases
    flash: bool = False
    clearing: int = 0  # in red clearance


class Actuation(NamedTuple):
    """A detector turning on or off."""

    time_s: float
    channel: int
    on: bool


class VehicleFix(NamedTuple):
    """Where a connected vehicle truly is: the centre of its outline, in the corridor file's coordinates."""

    vehicle: int
    x_m: float
    y_m: float
    speed_mps: float
    heading_deg: float
    length_m: float
