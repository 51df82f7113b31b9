"""Phase control: each second, decide which greens to hold and which to force off."""

from edge_agent.phase_control.holding import OUTLOOK_S
from edge_agent.phase_control.timer import PhaseTimer

__all__ = ["OUTLOOK_S", "PhaseTimer"]
