"""Queues and arrivals at one signal, from its detectors, connected vehicles and the signals upstream."""

from edge_agent.sensing.estimator import TrafficEstimator
from edge_agent.sensing.settings import SensingSettings

__all__ = ["SensingSettings", "TrafficEstimator"]
