"""Spreads calls over processes of one thread each, and yields (position, outcome) as each ends."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from cellfree_gym.jobs.payload import Failure

Calls = Sequence[Callable[[], str | Failure]]
Outcomes = Generator[tuple[int, str | Failure], None, None]

CONNECT_TIMEOUT_S = 5.0
_LOST = (CancelledError, OSError)


def run_locally(calls: Calls, jobs: int | None) -> Outcomes:
    import joblib

    processes = min(len(calls), joblib.cpu_count() if jobs in (None, -1) else jobs)
    if processes == 1:
        yield from enumerate(call() for call in calls)
        return
    # One call a batch, so that each is saved as soon as it ends.
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            processes, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
    outcomes = pool(joblib.delayed(_in_child)(*item, os.getpid()) for item in enumerate(calls))
    try:
        for outcome in outcomes:  # noqa: UP028 (`yield from` would close it outside the filter)
            yield outcome
    except BrokenExecutor as error:
        raise ChildProcessError(
            "a worker process died, from a crash or a lack of memory: try --jobs 1"
        ) from error
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib's note on abandoned calls
            outcomes.close()


def run_on_cluster(calls: Calls, address: str) -> Outcomes:
    """Dask repeats the calls of a worker that dies, so only a lost scheduler ends the run."""
    with _without_logged_tracebacks(), connect(address) as client:
        try:
            yield from _gather(calls, client, address)
        except Exception as error:
            if isinstance(error, _LOST) or client.status != "running":
                raise ConnectionError(f"lost the Dask scheduler at {address}") from error
            raise


def _gather(calls: Calls, client: Any, address: str) -> Outcomes:
    from distributed import as_completed

    if not client.nthreads():
        print(f"Waiting for a worker to join {address}...", file=sys.stderr, flush=True)
    futures = client.map(_call, calls, pure=False)
    positions = {future.key: position for position, future in enumerate(futures)}
    for future in as_completed(futures, loop=client.loop):
        try:
            outcome = future.result()
        except _LOST:
            raise
        except Exception as error:  # The call killed its workers, or they cannot import it.
            outcome = Failure.of(error)
        yield positions[future.key], outcome


@contextmanager
def _without_logged_tracebacks() -> Iterator[None]:
    """A client logs one when it loses its scheduler, which we report in a line."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_plain)
    try:
        yield
    finally:
        logger.removeFilter(is_plain)


def connect(address: str) -> Any:
    """A Dask client, or a prompt error."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            'a cluster needs Dask. In the cellfree-gym checkout, run: pip install ".[cluster]"'
        ) from error
    try:
        with ThreadPoolExecutor(1) as thread:  # A notebook's own thread has an event loop already.
            thread.submit(asyncio.run, _greet(address)).result()
        return Client(address, timeout=2 * CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address} within {CONNECT_TIMEOUT_S:g} s: "
            "check the address, and that `dask scheduler` is running"
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"cannot use the cluster {address!r} ({error}): an address reads tcp://HOST:PORT"
        ) from error


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts and then stays silent."""
    from distributed import Security
    from distributed.comm.core import connect as open_channel

    options = Security().get_connection_args("client")
    channel = await asyncio.wait_for(open_channel(address, **options), CONNECT_TIMEOUT_S)
    await channel.close()


def _call(call: Callable[[], str | Failure]) -> str | Failure:
    return call()


def _in_child(
    position: int, call: Callable[[], str | Failure], parent: int
) -> tuple[int, str | Failure]:
    if os.getpid() != parent:  # joblib stays in this process where it cannot start another.
        _end_with(parent)
        _keep_the_imports()
    return position, call()


@cache
def _keep_the_imports() -> None:
    """Hide them from the garbage collector, which joblib may call once a second."""
    gc.freeze()


@cache
def _end_with(parent: int) -> None:
    """Leave Ctrl-C to the parent, which ends its workers, and end when the parent is killed.

    An idle worker would answer Ctrl-C with a traceback. Orphans would hold their cores and the
    terminal's pipes for minutes.
    """
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        if sys.platform == "win32":  # There, an orphan keeps its parent's id.
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the BLAS, OpenMP and torch that are loaded now. Their sums then have one order too."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_controller(len(sys.modules)).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import brings new ones."""
    return ThreadpoolController()
