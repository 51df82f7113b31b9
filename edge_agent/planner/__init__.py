"""The order and the queues in, the ends of greens out. It knows no NTCIP."""

from edge_agent.planner.greens import GreenPlanner, Lookout
from edge_agent.planner.limits import Limits, maximum_greens_s
from edge_agent.planner.neighbours import Neighbours

__all__ = ["GreenPlanner", "Limits", "Lookout", "Neighbours", "maximum_greens_s"]
