"""What makes a program a daemon: logs, secrets, health, metrics, systemd and a clean stop."""

from protocols.service.lifecycle import Service, ServiceSettings, state_directory, state_path
from protocols.service.logs import configure_logging
from protocols.service.metrics import Metric, counter_metrics
from protocols.service.secrets import FileName, find_file, read_secret

__all__ = [
    "FileName",
    "Metric",
    "Service",
    "ServiceSettings",
    "configure_logging",
    "counter_metrics",
    "find_file",
    "read_secret",
    "state_directory",
    "state_path",
]
