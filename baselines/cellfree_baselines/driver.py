"""Runs schedulers for as long as one likes, for the paper's experiments and for fitting."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cellfree_baselines.lyapunov import HFS, PFS
from cellfree_gym import Config, Policy
from cellfree_gym.base.arrays import Floats
from cellfree_gym.evaluation.episode import endless_env, play
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.payload import Failure
from cellfree_gym.jobs.store import Store
from cellfree_gym.jobs.tasks import Task, run_tasks


class Driver:
    """The episode that `env.reset(seed=seed)` starts, but without an end."""

    def __init__(self, policy: Policy, config: Config, seed: int) -> None:
        env = endless_env(config)
        self.simulator = env.simulator
        self._steps = play(env, policy, config, seed)
        self._covered = self.simulator.covered

    def infos(self, slots: int) -> Iterator[dict[str, Any]]:
        """Run the next `slots` slots, one at a time."""
        return (info for info, _ in islice(self._steps, slots))

    def advance(self, slots: int) -> Floats:
        """Each covered UE's sum of service rates over the next `slots` slots."""
        served = np.zeros(len(self._covered))
        for info, _ in islice(self._steps, slots):
            served += info["service_rates"]
        return served[self._covered]


@cache
def schedulers_digest() -> str:
    """Of the code that a run depends on, besides the simulator's, when V and A_max are given."""
    package = Path(__file__).parent
    names = "driver", "scheduler", "ranking", "lyapunov/__init__", "lyapunov/decision"
    return fingerprint(*(package / f"{name}.py" for name in names))


def schedulers_task(label: str, function: Callable[..., dict[str, Any]], *arguments: Any) -> Task:
    """A task whose stored result is not reused once the schedulers' code has changed."""
    return Task(label, function, arguments, identity=(schedulers_digest(), arguments))


def run_all(
    tasks: Sequence[Task], title: str, store: Store, jobs: int | None, cluster: str | None = None
) -> list[dict[str, Any]]:
    """Each task's result. If one fails, the others are stored before that is raised."""
    outcomes = run_tasks(
        tasks, jobs=jobs, cluster=cluster, store=store, description=title, prepare=_compile
    )
    results = []
    for task, outcome in zip(tasks, outcomes, strict=True):
        if isinstance(outcome, Failure):
            raise ChildProcessError(
                f"the run {task.label!r} failed with {outcome.message}. "
                f"The finished runs are kept in {store.folder}"
            )
        results.append(outcome)
    return results


def _compile() -> None:
    for kind in (PFS, HFS):
        Driver(kind(1, 1), Config(num_ues=2, num_rus=1, warmup_slots=0), 0).advance(1)
