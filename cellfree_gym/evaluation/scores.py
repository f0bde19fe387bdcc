"""The numbers that follow from a comparison's record."""

from functools import cached_property

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.config import Config
from cellfree_gym.evaluation.intervals import (
    Estimate,
    difference_interval,
    gain_interval,
    mean_interval,
)
from cellfree_gym.evaluation.measures.metrics import ALL_METRICS, episode_metrics
from cellfree_gym.evaluation.record import Episode, FailedRun, Model, Parameters, Record
from cellfree_gym.interface.policy import suggestion


class Scores:
    """Metrics by policy, model and seed, and their intervals."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scores) and self._record == other._record

    @property
    def config(self) -> Config:
        return self._record.config

    @property
    def physics(self) -> str | None:
        """The class of `physics=` and the steps that it replaced, or None for the paper's."""
        return self._record.physics

    @property
    def network(self) -> list[str]:
        return list(self._record.network)

    @property
    def doubts(self) -> list[str]:
        """What was assumed of a layout's file, and what is implausible about the network."""
        return list(self._record.doubts)

    @property
    def names(self) -> list[str]:
        """The policies that finished every episode."""
        return list(self._record.methods)

    @property
    def seeds(self) -> list[int]:
        return list(self._record.seeds)

    @property
    def tuning_seeds(self) -> list[int]:
        """Empty unless a policy was tuned."""
        return list(self._record.tuning_seeds)

    @property
    def burn_in_slots(self) -> int:
        return self._record.burn_in_slots

    @property
    def reference(self) -> str:
        return self._record.reference

    @property
    def versions(self) -> dict[str, str]:
        """Of Python and the libraries."""
        return dict(self._record.versions)

    @property
    def failures(self) -> list[FailedRun]:
        """The `name`, `seed`, `message` and `traceback` of each run in which a policy raised."""
        return list(self._record.failures)

    @property
    def covered(self) -> Bools:
        """(seed, UE): the UEs that the metrics count."""
        covered = np.ones((len(self.seeds), self.config.num_ues), dtype=bool)
        for row, episode in zip(covered, self._models(self.reference)[0].episodes, strict=True):
            row[episode.uncovered] = False
        return covered

    @property
    def metrics(self) -> list[str]:
        """Those that this task has."""
        return [metric for metric in ALL_METRICS if metric in self._metrics[self.reference][0][0]]

    def delay_shares(self, name: str) -> Floats:
        """The mean share of packets delivered within 0, 1, ... slots, up to the longest delay."""
        episodes = [episode for model in self._models(name) for episode in model.episodes]
        shares = np.zeros(max(1, *(len(episode.delay_counts) for episode in episodes)))
        for episode, on_time in zip(episodes, self.values(name, "on_time_share").flat, strict=True):
            counts = np.array(episode.delay_counts, dtype=float)
            shares[: len(counts)] += on_time * counts / max(counts.sum(), 1)
        return np.cumsum(shares / len(episodes))

    def throughputs(self, name: str) -> Floats:
        """(model, seed, UE) mean service rates in bit/s/Hz."""
        return np.array([[e.throughputs for e in model.episodes] for model in self._models(name)])

    def values(self, name: str, metric: str = "objective") -> Floats:
        """(model, seed) values of a metric."""
        if metric not in self.metrics:
            hint = (
                "this task lacks it, and "
                if metric in ALL_METRICS
                else suggestion(metric, self.metrics)
            )
            raise ValueError(
                f"unknown metric {metric!r}: {hint}the metrics are {', '.join(self.metrics)}"
            )
        self._models(name)
        return np.array([[e[metric] for e in model] for model in self._metrics[name]], dtype=float)

    def estimate(self, name: str, metric: str = "objective") -> Estimate:
        """The mean over seeds and models, with its 95% interval."""
        return mean_interval(self.values(name, metric))

    def difference(
        self, name: str, metric: str = "objective", *, reference: str | None = None
    ) -> Estimate:
        """The policy's value less the reference's, paired by seed."""
        reference = reference or self.reference
        values = self.values(name, metric), self.values(reference, metric)
        return Estimate(0.0, 0.0) if name == reference else difference_interval(*values)

    def gain(
        self, name: str, metric: str = "objective", *, reference: str | None = None
    ) -> Estimate | None:
        """The difference as a share of the reference's mean, or None unless that is positive."""
        reference = reference or self.reference
        gain = gain_interval(self.values(name, metric), self.values(reference, metric))
        return Estimate(0.0, 0.0) if gain and name == reference else gain

    def parameters(self, name: str) -> list[list[Parameters]]:
        """[model][seed]: the values in use, which may depend on the layout."""
        return [[dict(e.parameters) for e in model.episodes] for model in self._models(name)]

    def cautions(self, name: str) -> list[list[list[str]]]:
        """[model][seed]: what the policy had to say about its episode."""
        return [[list(e.cautions) for e in model.episodes] for model in self._models(name)]

    def tuning(self, name: str) -> list[list[tuple[Parameters, float]]]:
        """[model]: each candidate's parameters, and its objective on the tuning seeds."""
        return [[(dict(t.parameters), t.score) for t in m.tuning] for m in self._models(name)]

    def _models(self, name: str) -> list[Model]:
        if name not in self._record.methods:
            for failure in self.failures:
                if failure.name == name:
                    raise ValueError(f"{name!r} has no results, as it raised {failure.message}")
            raise ValueError(f"no policy {name!r} in these results, only {', '.join(self.names)}")
        return self._record.methods[name]

    @cached_property
    def _metrics(self) -> dict[str, list[list[dict[str, float]]]]:
        return {
            name: [[self._measure(episode) for episode in model.episodes] for model in models]
            for name, models in self._record.methods.items()
        }

    def _measure(self, episode: Episode) -> dict[str, float]:
        metrics = episode_metrics(dict(episode), self.config)
        return metrics | {"decision_time_ms": episode.decision_time_ms}
