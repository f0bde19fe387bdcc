"""The figures of merit of one episode. All are finite, whatever the throughputs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats
from cellfree_gym.config import Config

FLOOR = 1e-3
"""Logarithms and negative powers count a lower throughput as this many bit/s/Hz."""


class Metric(NamedTuple):
    heading: str
    unit: str
    decimals: int


METRICS = {
    "objective": Metric("Objective", "bit/s/Hz", 3),
    "sum_throughput": Metric("Sum", "bit/s/Hz", 1),
    "geometric_mean": Metric("Geometric mean", "bit/s/Hz", 3),
    "minimum": Metric("Minimum", "bit/s/Hz", 3),
    "percentile_10": Metric("10th percentile", "bit/s/Hz", 3),
    "sum_log": Metric("Sum-log", "", 1),
    "jain_index": Metric("Jain's index", "", 3),
    "outage_share": Metric("Outage share", "", 3),
    "longest_wait_slots": Metric("Longest wait", "slots", 0),
    "decision_time_ms": Metric("Decision", "ms", 3),
}


def episode_metrics(measured: Mapping[str, Any], config: Config) -> dict[str, float]:
    """All that the task has but the decision time, from a `Tally`'s result or a stored episode."""
    counted = np.delete(np.arange(config.num_ues), np.asarray(measured["uncovered"], dtype=int))
    metrics = throughput_metrics(np.asarray(measured["throughputs"])[counted], config.alpha)
    return metrics | {
        name: float(measured[name]) for name in ("outage_share", "longest_wait_slots")
    }


def throughput_metrics(throughputs: ArrayLike, alpha: float) -> dict[str, float]:
    """The metrics that follow from the covered UEs' throughputs. Without any, all are 0."""
    x = np.asarray(throughputs, dtype=np.float64)
    if x.size == 0:
        return dict.fromkeys(throughput_metrics([1.0], alpha), 0.0)
    relative = x / x.max() if x.any() else None
    return {
        "objective": fair_mean(x, alpha),
        "sum_throughput": float(x.sum()),
        "geometric_mean": fair_mean(x, 1.0),
        "minimum": float(x.min()),
        "percentile_10": float(np.percentile(x, 10)),
        "sum_log": float(np.log(np.maximum(x, FLOOR)).sum()),
        "jain_index": 0.0
        if relative is None
        else float(relative.mean() ** 2 / (relative**2).mean()),
    }


def fair_mean(throughputs: Floats, alpha: float) -> float:
    """The power mean of order 1 − α: arithmetic at 0, geometric at 1, the minimum at infinity."""
    if not throughputs.any():
        return 0.0
    if alpha == math.inf:
        return float(throughputs.min())
    order = 1 - alpha
    if order > 0.5:
        return float(np.mean(throughputs**order) ** (1 / order))
    # In logarithms, from the dominant UE, so that no α overflows or cancels.
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(throughputs if order > 0 else np.maximum(throughputs, FLOOR))
        if order == 0:
            return math.exp(logs.mean())
        anchor = logs.max() if order > 0 else logs.min()
        return math.exp(anchor + math.log1p(np.expm1(order * (logs - anchor)).mean()) / order)
