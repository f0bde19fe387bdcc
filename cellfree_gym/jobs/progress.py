"""Shows progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console
from rich.table import Column

_LOG_INTERVAL_S = 30.0


@contextmanager
def progress_bar(
    description: str, total: int, done: int, shown: bool
) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with the label of each task that has ended."""
    console = Console(stderr=True)
    if shown and done:
        print(f"{description}: resuming with {done} of {total} runs done", file=sys.stderr)
    live = console.is_terminal or console.is_jupyter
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
        redirect_stdout=False,
        disable=not (shown and live),
    )
    row = bar.add_task(description, total=total, completed=done, last="")
    logged = time.monotonic()

    def advance(label: str) -> None:
        nonlocal done, logged
        done += 1
        bar.update(row, completed=done, last=label)
        if shown and not live and (done == total or time.monotonic() - logged > _LOG_INTERVAL_S):
            print(f"{description}: {done}/{total}", file=sys.stderr, flush=True)
            logged = time.monotonic()

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
