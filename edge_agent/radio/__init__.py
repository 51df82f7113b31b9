"""From roadside datagrams to tracks on this signal's approaches. No id or position goes further than this."""

from edge_agent.radio.settings import RadioSettings
from edge_agent.radio.tracker import ProbeFix, Tracker

__all__ = ["ProbeFix", "RadioSettings", "Tracker"]
