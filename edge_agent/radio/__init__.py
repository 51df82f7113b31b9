"""From roadside datagrams to tracks on this signal's approaches. No id or position goes further than this."""

from edge_agent.radio.settings import RadioSettings
from edge_agent.radio.tracker import AT_LINE_M, Tracker, VehicleFix

__all__ = ["AT_LINE_M", "RadioSettings", "Tracker", "VehicleFix"]
