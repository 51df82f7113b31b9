"""Textbook facts about how fast a lane group discharges, shared by the optimizer and phase control."""

import math

START_LOSS_S = 2.5  # from the start of green until the queue flows at saturation
END_GAIN_S = 2.0  # of the yellow, still used by traffic
QUEUE_SPACING_M = 7.5
SNEAKERS_VEH = 1.5  # permitted left turns that clear as each green ends
GAP_USE = 0.55  # of the HCM's flow through gaps, which drivers on the bench fall well short of

_CRITICAL_GAP_S = 4.5
_FOLLOW_UP_S = 2.5


def permitted_flow_vps(opposing_vps: float) -> float:
    """Left turns per lane through a random opposing stream, by gap acceptance as in the HCM."""
    if opposing_vps < 1e-6:
        return 1 / _FOLLOW_UP_S
    return (
        opposing_vps * math.exp(-opposing_vps * _CRITICAL_GAP_S) / -math.expm1(-opposing_vps * _FOLLOW_UP_S)
    )


def stop_loss_s(speed_mps: float) -> float:
    """What braking and pulling away cost a vehicle that stops, beyond its wait in the queue."""
    return speed_mps / 4
