"""Phase control: plan the coming greens, and carry the plan out with holds and force-offs."""

from edge_agent.phase_control.neighbours import Neighbours
from edge_agent.phase_control.timer import Lookout, PhaseTimer

__all__ = ["Lookout", "Neighbours", "PhaseTimer"]
