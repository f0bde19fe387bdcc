"""The policies of a comparison, and how they are run on a list of seeds."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cellfree_gym.base.text import printable
from cellfree_gym.evaluation.episode import BadSetting, probe, run_episode
from cellfree_gym.evaluation.record import MAX_NAME_LENGTH, Episode, FailedRun, Trial
from cellfree_gym.evaluation.setting import Setting
from cellfree_gym.evaluation.specs import parse_policies, parse_policy
from cellfree_gym.evaluation.trained.policy import as_policy
from cellfree_gym.evaluation.warm_up import warm_up
from cellfree_gym.interface.policy import Policy
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.parcel import Parcel
from cellfree_gym.jobs.runner import Failure, Task, run_tasks
from cellfree_gym.jobs.store import Store


class Entrant:
    """One policy under its method's name. Several models of a method are several entrants."""

    def __init__(self, name: str, policy: Policy, setting: Setting) -> None:
        self.name = name
        self.policy = policy
        self.parcel = Parcel(policy)
        self.trials: list[Trial] = []
        self.cautions = [f"it {_shared(self.parcel)}."] if self.parcel.problem else []
        """What holds for all of its episodes."""
        self._setting = setting

    @cached_property
    def identity(self) -> str:
        """Changes with the policy's code and state, and with its first decisions.

        Those show what the rest hides, such as weights that `reset` reads from a file, and
        whether it matters how a generator was seeded before `reset`.
        """
        state = fingerprint(self.parcel.open(), generators=False)
        decisions = probe(self.parcel, self._setting)
        repeats = decisions == probe(self.parcel, self._setting)
        return fingerprint(state, decisions if repeats else None)


def gather_policies(policies: Any) -> list[tuple[str, Policy]]:
    """A name and a policy for each model."""
    if isinstance(policies, list | tuple) and all(isinstance(spec, str) for spec in policies):
        policies = parse_policies(policies)
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError(
            'policies must be a dict such as {"mine": policy}, or a list such as ["pfs", "hfs"]'
        )
    gathered = []
    for name, given in policies.items():
        if not (isinstance(name, str) and _is_name(name)):
            raise ValueError(
                f"a policy's name must be text of 1 to {MAX_NAME_LENGTH} characters, "
                f"not {name!r:.60}"
            )
        models = given if isinstance(given, list | tuple) else [given]
        if not models:
            raise ValueError(f"policy {name!r} is an empty list of models")
        gathered += [(name, _policy(name, model)) for model in models]
    return gathered


def _is_name(name: str) -> bool:
    is_unicode = name.encode(errors="replace").decode() == name
    return is_unicode and bool(name.strip()) and len(name) <= MAX_NAME_LENGTH


def _policy(name: str, model: Any) -> Policy:
    if isinstance(model, str | os.PathLike):
        return parse_policy(os.fspath(model))
    try:
        return as_policy(model)
    except ValueError as error:
        raise ValueError(f"policy {name!r}: {error}") from error


@dataclass
class Arena:
    """Where and how episodes run. It collects the failures, and who has finished any episode."""

    setting: Setting
    burn_in_slots: int
    jobs: int | None
    cluster: str | None
    store: Store | None
    progress: bool
    failures: list[FailedRun] = field(default_factory=list)
    finishers: set[str] = field(default_factory=set)

    def run(
        self, entrants: Sequence[Entrant], seeds: Sequence[int], description: str
    ) -> dict[Entrant, list[Episode]]:
        """The episodes of the entrants whose methods have not failed."""
        jobs = self._usable_jobs(entrants)
        setting = self.setting
        task = fingerprint(setting.config, setting.code(), self.burn_in_slots) if self.store else ""
        # Seed by seed, so that slow and fast policies mix and the time estimate holds.
        runs = [(entrant, seed) for seed in seeds for entrant in entrants]
        tasks = [
            Task(
                f"{printable(entrant.name)}, seed {seed}",
                run_episode,
                (entrant.parcel, setting, seed, self.burn_in_slots),
                (entrant.identity, task, seed) if self.store else None,
            )
            for entrant, seed in runs
        ]
        outcomes = run_tasks(
            tasks,
            jobs=jobs,
            cluster=self.cluster,
            store=self.store,
            description=description,
            progress=self.progress,
            prepare=None if jobs == 1 else lambda: self._compile(entrants),
        )
        episodes: dict[Entrant, list[Episode]] = {entrant: [] for entrant in entrants}
        for (entrant, seed), outcome in zip(runs, outcomes, strict=True):
            if isinstance(outcome, BadSetting):
                error = ValueError(outcome.message)
                error.add_note(outcome.traceback)
                raise error
            if isinstance(outcome, Failure):
                self.fail(entrant.name, seed, outcome)
            else:
                episodes[entrant].append(Episode.model_validate(outcome))
                self.finishers.add(entrant.name)
        return {entrant: episodes[entrant] for entrant in self.survivors(entrants)}

    def fail(self, name: str, seed: int | None, failure: Failure) -> None:
        self.failures.append(
            FailedRun(name=name, seed=seed, message=failure.message, traceback=failure.traceback)
        )

    def survivors(self, entrants: Iterable[Entrant]) -> list[Entrant]:
        failed = {failure.name for failure in self.failures}
        return [entrant for entrant in entrants if entrant.name not in failed]

    def _compile(self, entrants: Sequence[Entrant]) -> None:
        parcels = {entrant.name: entrant.parcel for entrant in entrants}
        warm_up(list(parcels.values()), self.setting.config, self.jobs)

    def _usable_jobs(self, entrants: Sequence[Entrant]) -> int | None:
        parcels = [(f"policy {entrant.name!r}", entrant.parcel) for entrant in entrants]
        parcels += self.setting.parcels().items()
        jobs = self.jobs
        for name, parcel in parcels:
            if parcel.problem:
                trouble = _shared(parcel)
            elif (self.cluster or self.jobs != 1) and parcel.portable is None:
                trouble = "cannot be pickled for workers, so all episodes run in this process"
            else:
                continue
            if self.cluster:
                raise ValueError(
                    f"{name} cannot be pickled for a cluster: open its resources in reset"
                )
            warnings.warn(f"{name} {trouble}", stacklevel=4)
            jobs = 1
        return jobs


def _shared(parcel: Parcel) -> str:
    return (
        f"cannot be pickled ({parcel.problem}), so all episodes share one object in this process, "
        "and what `reset` does not clear carries over"
    )
