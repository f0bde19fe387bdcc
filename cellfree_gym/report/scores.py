"""What a comparison keeps, which is the content of results.json, and the numbers that follow."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Annotated, Self

import numpy as np
import pydantic
from pydantic import Field

from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.base.intervals import Estimate, difference_interval, gain_interval, mean_interval
from cellfree_gym.base.text import count, printable
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import Metric, Stored, extensions_of
from cellfree_gym.interface.metrics import METRICS, costs_of, episode_metrics, metrics_of
from cellfree_gym.interface.policy import Parameters, suggestion
from cellfree_gym.layout import LayoutSet

MAX_SEED = 2**64 - 1
MAX_NAME_LENGTH = 1000
MAX_VALUE = 1e100
"""Of a metric, so that its variance is finite."""

OTHER_COLUMNS = ("policy", "model", "seed", "uncovered_ues", "parameters")
"""Of the CSV, beside the metrics."""

_OWN_PER_TABLE = 3
_ERGODIC_KEY = "told_throughputs"
_Seed = Annotated[int, Field(ge=0, le=MAX_SEED)]
_Count = Annotated[int, Field(ge=0, le=10**15)]
_Value = Annotated[float, Field(ge=-MAX_VALUE, le=MAX_VALUE)]
_Amount = Annotated[float, Field(ge=0, le=1e12)]
_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]


class _Part(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )


class StoredEpisode(_Part):
    """One policy on one seed, after the burn-in. The extensions' `counts` are further fields."""

    model_config = pydantic.ConfigDict(extra="allow", populate_by_name=True)
    __pydantic_extra__: dict[str, Annotated[list[_Count], Field(fail_fast=True)]]

    seed: _Seed
    throughputs: Annotated[list[_Amount], Field(fail_fast=True)]
    uncovered: Annotated[list[_Count], Field(fail_fast=True)]
    outage_share: Annotated[float, Field(ge=0, le=1)]
    longest_wait_slots: _Count
    decision_time_ms: _Amount
    parameters: Parameters
    cautions: Annotated[list[str], Field(fail_fast=True)]
    ergodic_throughputs: Annotated[list[_Amount], Field(fail_fast=True, alias=_ERGODIC_KEY)] = []
    """(1 − τp/T)·I over all slots. Files before version 3 have it only beside a ceiling."""
    metrics: dict[_Name, _Value] = {}
    """Those that extensions compute when the episode ends."""
    own_metrics: dict[_Name, _Value] = {}
    """The user's."""

    def fits(self, config: Config, lengths: dict[str, Collection[int]], costs: set[str]) -> bool:
        """Whether its lists have lengths that the task allows, and it has the objective's costs."""
        counts = self.__pydantic_extra__
        return (
            len(self.throughputs) == config.num_ues
            and len(self.ergodic_throughputs) in (0, config.num_ues)
            and max(self.uncovered, default=0) < config.num_ues
            and costs <= self.metrics.keys()
            and counts.keys() <= lengths.keys()
            and all(len(counts.get(key, ())) in allowed for key, allowed in lengths.items())
        )


def count_lengths(config: Config) -> dict[str, Collection[int]]:
    """The lists of counts that the extensions store with an episode, and their possible lengths."""
    return {k: v for each in extensions_of(config) for k, v in each.count_lengths().items()}


class Trial(_Part):
    """One candidate of a tuning, and its mean objective on the tuning seeds."""

    parameters: Parameters
    score: _Value


class Model(_Part):
    """One policy's episodes, in the order of the seeds."""

    episodes: Annotated[list[StoredEpisode], Field(fail_fast=True)]
    tuning: Annotated[list[Trial], Field(fail_fast=True)]


class FailedRun(_Part):
    """A policy that raised. `seed` is None if it did so outside an episode."""

    name: _Name
    seed: _Seed | None
    message: str
    traceback: str


def describe_failures(failures: Sequence[FailedRun]) -> list[str]:
    """One line for each policy."""
    lines = []
    for name in dict.fromkeys(failure.name for failure in failures):
        first, *others = (failure for failure in failures if failure.name == name)
        seed = "" if first.seed is None else f" on seed {first.seed}"
        more = f" and in {count(len(others), 'more run')}" if others else ""
        lines.append(f"policy {name!r} failed{seed}{more}: {first.message}")
    return lines


def seeds_by_layout(config: Config, seeds: Sequence[int]) -> list[int]:
    """One of the seeds for each layout of a set that they play, or just one without a set."""
    if not isinstance(config.layout, LayoutSet):
        return [seeds[0]]
    pick = config.layout.pick
    return list({id(pick(np.random.default_rng(seed))): seed for seed in seeds}.values())


class StoredComparison(_Part):
    """A whole comparison."""

    versions: dict[str, str]
    config: Config
    physics: str | None = None
    network: Annotated[list[str], Field(fail_fast=True)] = []
    """What the config was understood to mean: a summary, and then any notes."""
    doubts: Annotated[list[str], Field(fail_fast=True)] = []
    tx_power_range_dbm: Annotated[list[float], Field(max_length=2)] = []
    seeds: Annotated[list[_Seed], Field(min_length=1, fail_fast=True)]
    tuning_seeds: Annotated[list[_Seed], Field(fail_fast=True)]
    burn_in_slots: _Count
    reference: _Name
    failures: Annotated[list[FailedRun], Field(fail_fast=True)]
    methods: dict[_Name, Annotated[list[Model], Field(min_length=1, fail_fast=True)]]

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.reference not in self.methods:
            raise ValueError(f"the reference {self.reference!r:.60} is not among the methods")
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("a seed appears twice")
        if self.burn_in_slots >= self.config.episode_slots:
            raise ValueError("burn_in_slots is not below episode_slots")
        reserved = {*METRICS, *OTHER_COLUMNS}
        ues, layouts = self.config.num_ues, set()
        lengths, costs = count_lengths(self.config), set(costs_of(self.config))
        for name, models in self.methods.items():
            for model in models:
                if [episode.seed for episode in model.episodes] != self.seeds:
                    raise ValueError(f"the episodes of {name!r:.60} do not match the seeds")
                for episode in model.episodes:
                    if not episode.fits(self.config, lengths, costs):
                        raise ValueError(
                            f"seed {episode.seed} of {name!r:.60} does not match num_ues={ues} "
                            "and the task"
                        )
                    if taken := reserved.intersection(episode.own_metrics):
                        raise ValueError(f"an own metric takes the name {min(taken)!r}")
                layouts.add(tuple(tuple(episode.uncovered) for episode in model.episodes))
        if len(layouts) > 1:
            raise ValueError("the methods' uncovered UEs differ, unlike on the same layouts")
        return self


class Scores:
    """Metrics by policy, model and seed, and their intervals."""

    def __init__(self, record: StoredComparison) -> None:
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
    def tx_power_range_dbm(self) -> list[float]:
        """The lowest and the highest power of the networks played, or none if it is unknown."""
        return list(self._record.tx_power_range_dbm)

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
        """Those of this task, and then the user's own."""
        return list(self.definitions)

    @cached_property
    def definitions(self) -> dict[str, Metric]:
        """How each metric is shown. One that an older file lacks is left out."""
        measured = [each for models in self._metrics.values() for row in models for each in row]
        defined = metrics_of(self.config)
        for index, name in enumerate(self._models(self.reference)[0].episodes[0].own_metrics):
            part = f", part {index // _OWN_PER_TABLE + 1}" if index >= _OWN_PER_TABLE else ""
            defined[name] = Metric(printable(name), table=f"Further metrics{part}")
        return {name: defined[name] for name in defined if all(name in m for m in measured)}

    def stored(self) -> dict[str, list[Stored]]:
        """The episodes of all of each policy's models, for the extensions to read."""
        return {
            name: [dict(episode) for model in models for episode in model.episodes]
            for name, models in self._record.methods.items()
        }

    def throughputs(self, name: str, ergodic: bool = False) -> Floats:
        """(model, seed, UE) mean service rates in bit/s/Hz.

        With `ergodic`, the spectral efficiencies instead: (1 − τp/T)·I, averaged over all measured
        slots, with 0 for an idle one. No outage or lack of data lowers those. Files before version
        3 have them only beside a `ceiling`.
        """
        rows = [
            [e.ergodic_throughputs if ergodic else e.throughputs for e in model.episodes]
            for model in self._models(name)
        ]
        if not all(map(all, rows)):
            raise ValueError(
                "these results come from an earlier release, which did not store the ergodic "
                "throughputs of this task: run the comparison again"
            )
        return np.array(rows)

    def values(self, name: str, metric: str = "objective") -> Floats:
        """(model, seed) values of a metric."""
        if metric not in self.metrics:
            raise ValueError(
                f"unknown metric {metric!r}: {suggestion(metric, self.metrics)}this task lacks it, "
                f"and the metrics are {', '.join(self.metrics)}"
            )
        self._models(name)
        return np.array([[e[metric] for e in model] for model in self._metrics[name]], dtype=float)

    def estimate(self, name: str, metric: str = "objective") -> Estimate:
        """The mean over seeds and models, with its 95% interval.

        It has `mean`, `half_width`, `low` and `high`, as a difference and a gain do.
        """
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

    def _measure(self, episode: StoredEpisode) -> dict[str, float]:
        metrics = episode_metrics(dict(episode), self.config)
        return metrics | {"decision_time_ms": episode.decision_time_ms} | episode.own_metrics
