"""Runs independent tasks here, on local cores or on a cluster, and saves each as it ends."""

import json
import numbers
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cellfree_gym.base.digests import SIMULATOR_DIGEST
from cellfree_gym.jobs import workers
from cellfree_gym.jobs.failure import Failure
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.one_thread import one_thread
from cellfree_gym.jobs.progress import progress_bar
from cellfree_gym.jobs.store import Store

__all__ = ["Failure", "Task", "check_workers", "run_tasks"]


@dataclass(frozen=True)
class Task:
    """A call that depends on its arguments alone, and returns JSON values and arrays or a failure.

    `identity` stands in for the arguments in the stored run's name, where they are slow to digest.
    """

    label: str
    function: Callable[..., dict[str, Any] | Failure]
    arguments: tuple[Any, ...]
    identity: object = None

    def key(self) -> str:
        inputs = self.arguments if self.identity is None else self.identity
        return fingerprint(SIMULATOR_DIGEST, self.function, inputs)


def run_tasks(
    tasks: Sequence[Task],
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    store: Store | None = None,
    description: str = "Running",
    progress: bool = True,
    prepare: Callable[[], object] | None = None,
) -> list[dict[str, Any] | Failure]:
    """Each task's result, in order. Arrays come back as lists, from a store and a worker alike.

    Tasks in `store` are not run again. One that raises gives a `Failure` and is not stored.

    Args:
        jobs: local processes; None or -1 is one per core, and 1 runs in this process.
        cluster: the address of a Dask scheduler, to use in place of local processes.
        prepare: called before local tasks start, to fill the compiler's cache once for all.
    """
    check_workers(jobs, cluster)
    keys = [task.key() for task in tasks] if store else []
    results: list[Any] = [store.load(key) for key in keys] if store else [None] * len(tasks)
    missing = [index for index, result in enumerate(results) if result is None]
    if not missing:
        return results
    calls = [partial(_execute, tasks[index], _installation()) for index in missing]
    if cluster is None:
        if prepare:
            prepare()
        outcomes = workers.run_locally(calls, jobs)
    else:
        outcomes = workers.run_on_cluster(calls, cluster)
    done = len(tasks) - len(missing)
    if progress and done:
        print(f"{description}: resuming with {done} of {len(tasks)} runs done", file=sys.stderr)
    with closing(outcomes), progress_bar(description, len(tasks), done, progress) as advance:
        for position, outcome in outcomes:
            index = missing[position]
            results[index] = outcome if isinstance(outcome, Failure) else json.loads(outcome)
            if store and not isinstance(outcome, Failure):
                store.save(keys[index], results[index])
            advance(tasks[index].label)
    return results


def check_workers(jobs: int | None, cluster: str | None) -> None:
    if jobs is not None and (not isinstance(jobs, numbers.Integral) or jobs == 0 or jobs < -1):
        raise ValueError(f"jobs={jobs!r}: must be a whole number from 1, or -1 for all cores")
    if cluster is not None and not (isinstance(cluster, str) and cluster.strip()):
        raise ValueError(f"cluster={cluster!r}: must be an address such as tcp://127.0.0.1:8786")


def _installation() -> tuple[str, ...]:
    """What a worker must share with the sender for its results to be the same."""
    return SIMULATOR_DIGEST, np.__version__, sys.implementation.cache_tag


def _execute(task: Task, senders_installation: tuple[str, ...]) -> str | Failure:
    if _installation() != senders_installation:
        return Failure(
            "a worker has another version of cellfree-gym, NumPy or Python: "
            "install the same everywhere, and restart the workers"
        )
    try:
        with one_thread():
            result = task.function(*task.arguments)
        return result if isinstance(result, Failure) else json.dumps(result, default=_plain)
    except (Exception, SystemExit) as error:
        return Failure.of(error)


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a task's result cannot hold a {type(value).__name__}")
