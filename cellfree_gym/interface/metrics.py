"""The figures of merit of one episode. All are finite, whatever the throughputs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats, Ints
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
"""Those of every task."""
PACKET_METRICS = {
    "on_time_share": Metric("On time", "", 3),
    "on_time_percentile_10": Metric("On time, 10th percentile", "", 3),
    "delay_median_slots": Metric("Median delay", "slots", 1),
    "delay_percentile_95_slots": Metric("95th-percentile delay", "slots", 1),
}
ALL_METRICS = {
    **METRICS,
    **PACKET_METRICS,
    "satisfied_share": Metric("Share satisfied", "", 3),
    "ceiling": Metric("Ceiling", "bit/s/Hz", 3),
}
SHARE_OBJECTIVES = {"admission": "satisfied_share", "on_time": "on_time_share"}
"""The objectives that are no mean of the throughputs, and their metrics."""
_MEAN_OBJECTIVES = {0.0: "sum_throughput", 1.0: "geometric_mean", math.inf: "minimum"}
_REFERENCES = {
    "sum_throughput": "max-sum-rate",
    "minimum": "hfs",
    "satisfied_share": "hfs",
    "on_time_share": "max-weight",
}


def headline_metric(config: Config) -> str:
    """The column that ranks policies under the config's objective."""
    mean = _MEAN_OBJECTIVES.get(config.alpha, "objective")
    return SHARE_OBJECTIVES.get(str(config.objective), mean)


def usual_reference(config: Config) -> str:
    """The name of the objective's own scheduler."""
    return _REFERENCES.get(headline_metric(config), "pfs")


def has_ceiling(config: Config) -> bool:
    """Where rates are chosen, and no queue limits what a slot can carry."""
    return "rate" in config.controls and config.offered_bps is None


def episode_metrics(measured: Mapping[str, Any], config: Config) -> dict[str, float]:
    """All that the task has but the decision time, from a `Tally`'s result or a stored episode."""
    counted = np.delete(np.arange(config.num_ues), np.asarray(measured["uncovered"], dtype=int))
    metrics = _of_throughputs(np.asarray(measured["throughputs"])[counted], config)
    metrics |= {name: float(measured[name]) for name in ("outage_share", "longest_wait_slots")}
    if config.offered_bps is not None:
        delivered, dropped = (np.asarray(measured[k])[counted] for k in ("delivered", "dropped"))
        metrics |= on_time_metrics(delivered, dropped)
        if measured.get("delay_counts") is not None:
            metrics |= delay_metrics(measured["delay_counts"], config.deadline_slots)
    if has_ceiling(config):
        told = _of_throughputs(np.asarray(measured["told_throughputs"])[counted], config)
        metrics["ceiling"] = told[headline_metric(config)]
    return metrics | {
        "objective": metrics[SHARE_OBJECTIVES.get(str(config.objective), "objective")]
    }


def on_time_metrics(delivered: Ints, dropped: Ints) -> dict[str, float]:
    """From each UE's packets. A UE with neither kind has no share, and without any both are 0."""
    ended = delivered + dropped
    shares = delivered[ended > 0] / ended[ended > 0]
    return {
        "on_time_share": float(delivered.sum() / max(ended.sum(), 1)),
        "on_time_percentile_10": float(np.percentile(shares, 10)) if shares.size else 0.0,
    }


def delay_metrics(counts: ArrayLike, deadline_slots: int) -> dict[str, float]:
    """From the numbers of delivered packets by delay. Without any, both are the deadline."""
    within = np.cumsum(counts)
    percents = {"delay_median_slots": 50, "delay_percentile_95_slots": 95}
    if not within.any():
        return dict.fromkeys(percents, float(deadline_slots))
    return {k: float(np.searchsorted(100 * within, p * within[-1])) for k, p in percents.items()}


def _of_throughputs(throughputs: Floats, config: Config) -> dict[str, float]:
    metrics = throughput_metrics(throughputs, config.alpha)
    if config.objective == "admission":
        satisfied = np.count_nonzero(throughputs >= config.target_throughput)
        metrics["satisfied_share"] = satisfied / max(len(throughputs), 1)
    return metrics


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
