"""The figures of merit of one episode. All are finite, whatever the throughputs."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Floats
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import Metric, Stored, extensions_of
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.interface.rewards import THROUGHPUT_FLOOR

_THROUGHPUT, _SERVICE = "Throughput in bit/s/Hz", "Fairness and service"
METRICS = {
    "objective": Metric("Objective", "bit/s/Hz"),
    "sum_throughput": Metric("Sum", "bit/s/Hz", 1, _THROUGHPUT),
    "geometric_mean": Metric("Geometric mean", "bit/s/Hz", 3, _THROUGHPUT),
    "minimum": Metric("Minimum", "bit/s/Hz", 3, _THROUGHPUT),
    "percentile_10": Metric("10th percentile", "bit/s/Hz", 3, _THROUGHPUT),
    "sum_log": Metric("Sum-log", "", 1, _SERVICE),
    "jain_index": Metric("Jain's index", "", 3, _SERVICE),
    "outage_share": Metric("Outage share", "", 3, _SERVICE),
    "longest_wait_slots": Metric("Longest wait", "slots", 0, _SERVICE),
    "decision_time_ms": Metric("Decision", "ms", 3, _SERVICE),
}
"""Those of every task."""


def metrics_of(config: Config) -> dict[str, Metric]:
    """All metrics of the task, in the order of the CSV's columns."""
    metrics = dict(METRICS)
    for extension in reversed(extensions_of(config)):
        metrics |= extension.metrics()
    mean = "Geometric mean" if config.alpha == 1 else f"Fair mean (alpha = {config.alpha:g})"
    usual = METRICS["objective"]._replace(title=mean)
    if not is_fair_mean(config):
        usual = metrics[objective_of(config).metric]
    title = usual.title or usual.heading
    for name, weight in costs_of(config).items():
        title += f" less {weight:g} × {name}"
    unit = "" if costs_of(config) else usual.unit
    return metrics | {"objective": Metric("Objective", unit, usual.decimals, title=title)}


def is_fair_mean(config: Config) -> bool:
    """Whether the objective, its costs aside, is an α-fair mean of the throughputs."""
    return objective_of(config).metric in METRICS


def headline_metric(config: Config) -> str:
    """The column that ranks policies under the config's objective."""
    return "objective" if costs_of(config) else objective_of(config).metric


def usual_reference(config: Config) -> str:
    """The name of the objective's own scheduler."""
    return objective_of(config).reference


def episode_metrics(episode: Stored, config: Config) -> dict[str, float]:
    """All that the task has but the decision time, from a `Tally`'s result or a stored episode."""
    metrics: dict[str, float] = dict(episode["metrics"])
    metrics |= throughput_metrics(of_covered(episode, "throughputs"), config.alpha)
    metrics |= {name: float(episode[name]) for name in ("outage_share", "longest_wait_slots")}
    for extension in extensions_of(config):
        metrics |= extension.measure(episode)
    usual = metrics["objective" if is_fair_mean(config) else objective_of(config).metric]
    cost = sum(weight * metrics[name] for name, weight in costs_of(config).items())
    return metrics | {"objective": usual - cost}


def of_covered(episode: Stored, key: str) -> NDArray[Any]:
    """A stored list with a value for each UE, without the UEs that metrics leave out."""
    return np.delete(np.asarray(episode[key]), np.asarray(episode["uncovered"], dtype=int))


def costs_of(config: Config) -> dict[str, float]:
    """The metrics that are taken off the objective, and their weights."""
    costs = (item for extension in extensions_of(config) for item in extension.costs().items())
    return {name: weight for name, weight in costs if weight}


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
        "sum_log": float(np.log(np.maximum(x, THROUGHPUT_FLOOR)).sum()),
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
        logs = np.log(throughputs if order > 0 else np.maximum(throughputs, THROUGHPUT_FLOOR))
        if order == 0:
            return math.exp(logs.mean())
        anchor = logs.max() if order > 0 else logs.min()
        return math.exp(anchor + math.log1p(np.expm1(order * (logs - anchor)).mean()) / order)
