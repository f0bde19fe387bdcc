"""Spreads calls that release the GIL over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """The caller's thread and `count` − 1 others. They start on first use, in each process anew.

    A forked child inherits a pool but not its threads, and would wait for them for ever.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def share(self, work: Callable[[int, int], None], items: int) -> None:
        """Call `work(start, stop)` on equal parts of `range(items)`, and wait for all of them."""
        parts = min(self.count, items)
        if parts <= 1:
            work(0, items)
            return
        if self._pool is None or self._process != os.getpid():
            self._pool = ThreadPoolExecutor(self.count - 1, thread_name_prefix="cellfree-gym")
            self._process = os.getpid()
        others = [
            self._pool.submit(work, items * part // parts, items * (part + 1) // parts)
            for part in range(parts - 1)
        ]
        try:
            work(items * (parts - 1) // parts, items)
        finally:
            for other in others:
                other.exception()
        for other in others:
            other.result()

    def part_of(self, item: int, items: int) -> int:
        """Which of the parts that `share` makes holds the item."""
        return ((item + 1) * min(self.count, items) - 1) // items

    def close(self) -> None:
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}
