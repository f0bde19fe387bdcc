"""Runs independent tasks here, on local cores or on a cluster, and saves each as it ends."""

import json
import numbers
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from rich import progress
from rich.console import Console
from rich.table import Column

from cellfree_gym.base.digests import SIMULATOR_DIGEST
from cellfree_gym.jobs import workers
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.payload import Failure
from cellfree_gym.jobs.store import Store
from cellfree_gym.jobs.workers import one_thread

_LOG_INTERVAL_S = 30.0
_NOTEBOOK_INTERVAL_S = 0.25


class FatalFailure(Failure):
    """A fault that all tasks share, which ends them as a `ValueError`."""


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
            if isinstance(outcome, FatalFailure):
                error = ValueError(outcome.message)
                error.add_note(f"In the run of {tasks[index].label}:\n{outcome.traceback}")
                raise error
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


class Advance(Protocol):
    def __call__(self, label: str, amount: int = 1) -> None:
        """Count some more as done. `label` names the last of them."""


@contextmanager
def progress_bar(description: str, total: int, done: int, shown: bool) -> Iterator[Advance]:
    """Show progress on standard error: a bar on a terminal, a count in a notebook, lines in a log.

    Gives the function to call as the work goes on.
    """
    console = Console(stderr=True)
    # In a notebook rich's bar needs ipywidgets, but a carriage return works in all of them.
    notebook = console.is_jupyter
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn(
            "{task.fields[last]}", markup=False, table_column=Column(max_width=24, no_wrap=True)
        ),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        disable=notebook or not (shown and console.is_terminal),
    )
    row = bar.add_task(description, total=total, completed=done, last="")
    start, interval_s = ("\r", _NOTEBOOK_INTERVAL_S) if notebook else ("", _LOG_INTERVAL_S)
    written = time.monotonic()

    def advance(label: str, amount: int = 1) -> None:
        nonlocal done, written
        done = min(done + amount, total)
        bar.update(row, completed=done, last=label)
        if shown and bar.disable and (done == total or time.monotonic() - written > interval_s):
            end = "" if notebook and done < total else "\n"
            print(f"{start}{description}: {done}/{total}", end=end, file=sys.stderr, flush=True)
            written = time.monotonic()

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
