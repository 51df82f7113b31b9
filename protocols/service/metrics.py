"""Metrics in the Prometheus text format, version 0.0.4."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metric(NamedTuple):
    """One sample. A name that ends in `_total` is a counter; any other is a gauge."""

    name: str
    value: float
    labels: Mapping[str, str | int] = {}
    help: str = ""


def counter_metrics(prefix: str, counters: Mapping[str, int], **labels: str | int) -> list[Metric]:
    return [Metric(f"{prefix}_{name}_total", count, labels) for name, count in sorted(counters.items())]


class _Snapshot(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Family]:
        families: dict[str, Family] = {}
        for metric in self._metrics:
            name = re.sub(r"[^a-zA-Z0-9_]", "_", metric.name)
            if name not in families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                families[name] = kind(name, metric.help)
            labels = {key: str(value) for key, value in metric.labels.items()}
            families[name].add_sample(name, labels, float(metric.value))
        return families.values()


def render(metrics: Iterable[Metric]) -> str:
    return generate_latest(_Snapshot(metrics)).decode()
