"""Runs the policies of a comparison on lists of seeds: to tune them, to test them, and to check."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from statistics import fmean
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.seeds import TUNING_SEEDS
from cellfree_gym.base.text import printable
from cellfree_gym.config import Config
from cellfree_gym.evaluation.episode import probe, run_episode
from cellfree_gym.evaluation.setting import Setting
from cellfree_gym.evaluation.trained import TrainedPolicy, as_policy
from cellfree_gym.interface import observation
from cellfree_gym.interface.metrics import episode_metrics, is_fair_mean
from cellfree_gym.interface.objectives import OBJECTIVES
from cellfree_gym.interface.policy import Policy
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.payload import Failure, Payload
from cellfree_gym.jobs.store import Store
from cellfree_gym.jobs.tasks import Task, run_tasks
from cellfree_gym.jobs.workers import run_locally
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import make_links
from cellfree_gym.report.scores import FailedRun, StoredEpisode, Trial
from cellfree_gym.simulator import Simulator

_SAMPLING_EPISODES = 3
_FAR_BETTER = 0.1


class PolicyEntry:
    """One policy under its method's name. Several models of a method are several entries."""

    def __init__(self, name: str, policy: Policy, setting: Setting) -> None:
        self.name, self.policy, self._setting = name, policy, setting
        self.payload = Payload(policy)
        self.trials: list[Trial] = []
        self.cautions = [f"it {_shared(self.payload)}."] if self.payload.problem else []
        """What holds for all of its episodes."""

    @cached_property
    def identity(self) -> str:
        """A digest of the policy's code and state, and of its first decisions.

        Those show what the rest hides, such as weights that `reset` reads from a file, and
        whether it matters how a generator was seeded before `reset`.
        """
        state = fingerprint(self.payload.open(), generators=False)
        decisions = probe(self.payload, self._setting)
        repeats = decisions == probe(self.payload, self._setting)
        return fingerprint(state, decisions if repeats else None)


Episodes = dict[PolicyEntry, list[StoredEpisode]]


@dataclass
class Runner:
    """Runs episodes on the workers. It collects the failures, and who has finished any episode."""

    setting: Setting
    burn_in_slots: int
    jobs: int | None
    cluster: str | None
    progress: bool
    store: Store | None = None
    failures: list[FailedRun] = field(default_factory=list)
    finishers: set[str] = field(default_factory=set)

    def run(self, entries: Sequence[PolicyEntry], seeds: Sequence[int], title: str) -> Episodes:
        """The episodes of the entries whose methods have not failed."""
        jobs, setting = self._usable_jobs(entries), self.setting
        task = fingerprint(setting.config, setting.code(), self.burn_in_slots) if self.store else ""
        # Seed by seed, so that slow and fast policies mix and the time estimate holds.
        runs = [(entry, seed) for seed in seeds for entry in entries]
        tasks = [
            Task(
                f"{printable(entry.name)}, seed {seed}",
                run_episode,
                (entry.payload, setting, seed, self.burn_in_slots),
                (entry.identity, task, seed) if self.store else None,
            )
            for entry, seed in runs
        ]
        outcomes = run_tasks(
            tasks,
            jobs=jobs,
            cluster=self.cluster,
            store=self.store,
            description=title,
            progress=self.progress,
            prepare=None if jobs == 1 else partial(_precompile, entries, setting.config, jobs),
        )
        episodes: Episodes = {entry: [] for entry in entries}
        for (entry, seed), outcome in zip(runs, outcomes, strict=True):
            if isinstance(outcome, Failure):
                self.failures.append(FailedRun(name=entry.name, seed=seed, **vars(outcome)))
            else:
                episodes[entry].append(StoredEpisode.model_validate(outcome))
                self.finishers.add(entry.name)
        return {entry: episodes[entry] for entry in self._survivors(entries)}

    def tune(self, entries: Sequence[PolicyEntry], seeds: Sequence[int]) -> list[PolicyEntry]:
        """Replace each policy that offers `candidates` by the best of them on these seeds."""
        config = self.setting.config
        groups, goals = {entry: [entry] for entry in entries}, {}
        for entry in entries:
            if not hasattr(entry.policy, "candidates"):
                continue
            try:
                goals[entry] = _tuning_goal(getattr(entry.policy, "objective", None), config)
                variants = map(as_policy, entry.payload.open().candidates(config))
                groups[entry] = [PolicyEntry(entry.name, v, self.setting) for v in variants]
            except Exception as error:
                cause = vars(Failure.of(error))
                self.failures.append(FailedRun(name=entry.name, seed=None, **cause))
        tried = [candidate for group in groups.values() if len(group) > 1 for candidate in group]
        episodes, chosen = self._without_own_metrics().run(tried, seeds, "Tuning"), []
        for entry in self._survivors(entries):
            best, *others = group = groups[entry] or [entry]
            if others:
                trials = [
                    Trial(parameters=runs[0].parameters, score=_mean_objective(runs, goals[entry]))
                    for runs in (episodes[candidate] for candidate in group)
                ]
                best = group[np.argmax([trial.score for trial in trials])]
                best.trials = trials
            chosen.append(best)
        return chosen

    def check_sampling(self, episodes: Episodes, seeds: Sequence[int]) -> None:
        """Caution of models that score far better on the first seeds by acting the other way.

        That is sampling where their actions were deterministic, and the reverse.
        """
        others = {
            PolicyEntry(entry.name, flipped, self.setting): entry
            for entry in episodes
            if isinstance(entry.policy, TrainedPolicy) and (flipped := entry.policy.flipped())
        }
        # A model may have only one way, which is no failure.
        aside = replace(self._without_own_metrics(), failures=[], finishers=set())
        found = aside.run(list(others), seeds[:_SAMPLING_EPISODES], "Sampled or deterministic")
        for other, runs in found.items():
            theirs = _mean_objective(runs, self.setting.config)
            ours = _mean_objective(episodes[others[other]][: len(runs)], self.setting.config)
            if theirs - ours > _FAR_BETTER * abs(ours):
                way = runs[0].parameters["actions"]
                flag = way == "deterministic"
                others[other].cautions.append(
                    f"with {way} actions its objective is {theirs:.3g} instead of {ours:.3g} on "
                    f"the first seeds. For those, use Trained(model, deterministic={flag}) or "
                    f"PATH:deterministic={str(flag).lower()}."
                )

    def _without_own_metrics(self) -> "Runner":
        """A runner for episodes that no table shows. It shares the failures with this one."""
        return replace(self, setting=replace(self.setting, metrics={}))

    def _survivors(self, entries: Iterable[PolicyEntry]) -> list[PolicyEntry]:
        failed = {failure.name for failure in self.failures}
        return [entry for entry in entries if entry.name not in failed]

    def _usable_jobs(self, entries: Sequence[PolicyEntry]) -> int | None:
        """The number of processes: 1, with a warning, if anything cannot be pickled."""
        payloads = [(f"policy {entry.name!r}", entry.payload) for entry in entries]
        payloads += self.setting.payloads().items() if entries else ()
        jobs = self.jobs
        for name, payload in payloads:
            if payload.problem:
                trouble = _shared(payload)
            elif (self.cluster or self.jobs != 1) and payload.portable is None:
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


def _shared(payload: Payload) -> str:
    return (
        f"cannot be pickled ({payload.problem}), so all episodes share one object in this process, "
        "and what `reset` does not clear carries over"
    )


def _tuning_goal(objective: Any, config: Config) -> Config:
    """The config that ranks a policy's candidates. It keeps its own α, so HFS stays max-min."""
    if objective is None or not is_fair_mean(config):
        return config
    try:
        return config.replace(objective=objective)
    except ValueError:
        if objective in OBJECTIVES:  # It needs an extension that this task lacks.
            return config
        raise


def _mean_objective(episodes: Iterable[StoredEpisode], config: Config) -> float:
    return fmean(episode_metrics(dict(episode), config)["objective"] for episode in episodes)


def _precompile(entries: Sequence[PolicyEntry], config: Config, jobs: int | None) -> None:
    """Fill the compiler's cache, so that each worker need not compile it all.

    One worker compiles the simulator. The others show each policy a made-up observation meanwhile,
    which makes it compile whatever it uses. Any fault is left for the episodes to report.
    """
    calls = [partial(_start_simulator, config)]
    with suppress(Exception):
        made_up = _made_up_observation(config)
        # The last ones first: the simple ones lead the list, and may wait for the simulator.
        payloads = reversed({entry.name: entry.payload for entry in entries}.values())
        calls += [partial(_act_once, payload, config, made_up) for payload in payloads]
    list(run_locally(calls, jobs))


def _start_simulator(config: Config) -> str:
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        Simulator(config.replace(warmup_slots=0)).reset(TUNING_SEEDS[0])
    return ""


def _act_once(payload: Payload, config: Config, made_up: Floats32) -> str:
    with suppress(Exception, SystemExit):
        policy = payload.open()
        policy.reset(config, TUNING_SEEDS[0])
        policy.act(made_up.copy())
    return ""


def _made_up_observation(config: Config) -> Floats32:
    layout = draw_layout(config, np.random.default_rng(TUNING_SEEDS[0]))
    links = make_links(layout, config)
    form = observation.observation_rows(config)
    made_up = np.zeros(form.size, dtype=np.float32)
    observation.show_links(form.ue_rows(made_up), links, config)
    for name in ("expected_rate", "allocated_rate", "throughput", "covered"):
        form.column(made_up, name)[:] = links.covered
    return made_up
