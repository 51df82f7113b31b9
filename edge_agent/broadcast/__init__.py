"""What the edge tells vehicles: when the lights will change (SPaT), and what became of a request for priority."""

from edge_agent.broadcast.broadcaster import Broadcaster, Pace

__all__ = ["Broadcaster", "Pace"]
