"""Metrics in the Prometheus text format, version 0.0.4."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})


class Metric(NamedTuple):
    """One sample. A name that ends in `_total` is a counter; any other is a gauge."""

    name: str
    value: float
    labels: Mapping[str, str | int] = {}
    help: str = ""


def counter_metrics(prefix: str, counters: Mapping[str, int], **labels: str | int) -> list[Metric]:
    return [Metric(f"{prefix}_{name}_total", count, labels) for name, count in sorted(counters.items())]


def render(metrics: Iterable[Metric]) -> str:
    families: dict[str, list[Metric]] = {}
    for metric in metrics:
        families.setdefault(re.sub(r"[^a-zA-Z0-9_]", "_", metric.name), []).append(metric)
    lines = []
    for name, samples in families.items():
        if samples[0].help:
            lines.append(f"# HELP {name} {samples[0].help}")
        lines.append(f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}")
        lines += (f"{name}{_labels(sample.labels)} {_number(sample.value)}" for sample in samples)
    return "".join(f"{line}\n" for line in lines)


def _labels(labels: Mapping[str, str | int]) -> str:
    pairs = ",".join(f'{key}="{str(value).translate(_ESCAPES)}"' for key, value in labels.items())
    return f"{{{pairs}}}" if pairs else ""


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "NaN" if math.isnan(value) else "+Inf" if value > 0 else "-Inf"
