"""Shows progress on standard error: a bar on a terminal, a count in a notebook, lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rich import progress
from rich.console import Console
from rich.table import Column

_LOG_INTERVAL_S = 30.0
_NOTEBOOK_INTERVAL_S = 0.25


class Advance(Protocol):
    def __call__(self, label: str, amount: int = 1) -> None:
        """Count some more as done. `label` names the last of them."""


@contextmanager
def progress_bar(description: str, total: int, done: int, shown: bool) -> Iterator[Advance]:
    """Gives the function to call as the work goes on."""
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
