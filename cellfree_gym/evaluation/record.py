"""What a comparison keeps, which is also the content of results.json."""

import math
from collections.abc import Sequence, Sized
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field

from cellfree_gym.base.text import count
from cellfree_gym.config import Config
from cellfree_gym.config_files import config_from_dict, config_to_dict
from cellfree_gym.evaluation.measures.metrics import has_ceiling
from cellfree_gym.jobs.documents import read_document, write_document

MAX_SEED = 2**64 - 1
MAX_NAME_LENGTH = 1000

_FORMAT, _VERSION = "cellfree-gym-results", 2
"""Version 1 lacks the fields that have defaults."""

Parameters = dict[str, bool | int | float | str]
_Seed = Annotated[int, Field(ge=0, le=MAX_SEED)]
_Count = Annotated[int, Field(ge=0, le=10**12)]
_Packets = Annotated[int, Field(ge=0, le=10**15)]
_Amount = Annotated[float, Field(ge=0, le=1e12)]
_Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]


def parameters_of(policy: Any) -> Parameters:
    """As a record holds them. A torch module has a `parameters` too, which gives no dict."""
    method = getattr(policy, "parameters", None)
    values = method() if callable(method) else method
    plain: Parameters = {}
    for name, value in values.items() if isinstance(values, dict) else ():
        number = value.item() if isinstance(value, np.generic) else value
        exact = isinstance(number, int) or (isinstance(number, float) and math.isfinite(number))
        plain[str(name)] = number if exact else str(value)
    return plain


def cautions_of(policy: Any) -> list[str]:
    said = policy.cautions() if hasattr(policy, "cautions") else []
    return [said] if isinstance(said, str) else list(map(str, said or ()))


class _Part(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )


class Episode(_Part):
    """One policy on one seed, after the burn-in."""

    seed: _Seed
    throughputs: Annotated[list[_Amount], Field(fail_fast=True)]
    uncovered: Annotated[list[_Count], Field(fail_fast=True)]
    outage_share: Annotated[float, Field(ge=0, le=1)]
    longest_wait_slots: _Count
    decision_time_ms: _Amount
    parameters: Parameters
    cautions: Annotated[list[str], Field(fail_fast=True)]
    told_throughputs: Annotated[list[_Amount], Field(fail_fast=True)] = []
    """Where the task has a ceiling: of the same sets, had each rate been the slot's I."""
    delivered: Annotated[list[_Packets], Field(fail_fast=True)] = []
    dropped: Annotated[list[_Packets], Field(fail_fast=True)] = []
    """Where there is traffic: packets by UE."""
    delay_counts: Annotated[list[_Packets], Field(fail_fast=True)] = []
    """Delivered packets by their delay in slots, from 0 to the longest."""

    def fits(self, config: Config) -> bool:
        """Whether it has a number for each UE in the lists that the task needs, and no other."""
        has_queues = config.offered_bps is not None
        needed = [True, has_ceiling(config), has_queues, has_queues]
        lists: list[Sized] = [self.throughputs, self.told_throughputs, self.delivered, self.dropped]
        return (
            [len(values) for values in lists] == [config.num_ues * need for need in needed]
            and max(self.uncovered, default=0) < config.num_ues
            and len(self.delay_counts) <= has_queues * (config.deadline_slots + 1)
        )


class Trial(_Part):
    """One candidate of a tuning, and its mean objective on the tuning seeds."""

    parameters: Parameters
    score: _Amount


class Model(_Part):
    """One policy's episodes, in the order of the seeds."""

    episodes: Annotated[list[Episode], Field(fail_fast=True)]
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


class Record(_Part):
    versions: dict[str, str]
    config: Config
    physics: str | None = None
    network: Annotated[list[str], Field(fail_fast=True)] = []
    """What the config was understood to mean: a summary, and then any notes."""
    doubts: Annotated[list[str], Field(fail_fast=True)] = []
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
        ues, layouts = self.config.num_ues, set()
        for name, models in self.methods.items():
            for model in models:
                if [episode.seed for episode in model.episodes] != self.seeds:
                    raise ValueError(f"the episodes of {name!r:.60} do not match the seeds")
                for episode in model.episodes:
                    if not episode.fits(self.config):
                        raise ValueError(
                            f"seed {episode.seed} of {name!r:.60} does not match num_ues={ues} "
                            "and the task"
                        )
                layouts.add(tuple(tuple(episode.uncovered) for episode in model.episodes))
        if len(layouts) > 1:
            raise ValueError("the methods' uncovered UEs differ, unlike on the same layouts")
        return self


def write_record(record: Record, path: Path) -> None:
    content = record.model_dump(exclude={"config"}, exclude_defaults=True)
    write_document(path, _FORMAT, {"config": config_to_dict(record.config), **content}, _VERSION)


def read_record(path: Path) -> Record:
    content: dict[str, Any] = read_document(path, _FORMAT, _VERSION)
    try:
        if not isinstance(content.get("config"), dict):
            raise ValueError("it has no config")
        return Record.model_validate(content | {"config": config_from_dict(content["config"])})
    except pydantic.ValidationError as error:
        problem = error.errors(include_input=False)[0]
        place = ".".join(map(str, problem["loc"]))
        cause = problem["msg"].removeprefix("Value error, ")
        raise ValueError(f"{path}: {f'{place!r:.200}: ' if place else ''}{cause}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
