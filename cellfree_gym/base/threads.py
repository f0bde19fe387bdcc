"""Spreads calls that release the GIL over threads."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from itertools import pairwise
from queue import SimpleQueue
from typing import TypeAlias

Work: TypeAlias = Callable[[int, int], None]
_Replies: TypeAlias = SimpleQueue[BaseException | None]
_Inbox: TypeAlias = SimpleQueue[tuple[Work, range, _Replies] | None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(items: int, parts: int, head_start: int = 0) -> list[range]:
    """At most `parts` ranges that make up `range(items)`. The last has `head_start` items more."""
    parts = max(1, min(parts, items))
    even = max(items - head_start, parts)
    edges = [*(even * part // parts for part in range(parts)), items]
    return [range(start, stop) for start, stop in pairwise(edges)]


class Threads:
    """The caller's thread and as many others as it needs. They start in each process anew.

    A forked child inherits the queues but not their threads, and would wait for ever.
    `ThreadPoolExecutor` would do, but its futures cost a tenth of a 32-env step.
    """

    def __init__(self) -> None:
        self._inboxes: list[_Inbox] = []
        self._process = os.getpid()
        weakref.finalize(self, _dismiss, self._inboxes)

    def share(self, work: Work, parts: Sequence[range]) -> None:
        """Call `work(start, stop)` on each part, the last in this thread, and wait for all."""
        *others, own = parts
        if self._process != os.getpid():
            self._inboxes.clear()
            self._process = os.getpid()
        while len(self._inboxes) < len(others):
            inbox: _Inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="cellfree-gym", daemon=True).start()
            self._inboxes.append(inbox)
        replies: _Replies = SimpleQueue()
        for inbox, part in zip(self._inboxes, others, strict=False):
            inbox.put((work, part, replies))
        try:
            work(own.start, own.stop)
        finally:
            errors = [replies.get() for _ in others]
        for error in errors:
            if error is not None:
                raise error

    def close(self) -> None:
        _dismiss(self._inboxes)


def _serve(inbox: _Inbox) -> None:
    while job := inbox.get():
        _run(*job)
        del job  # It would keep the envs alive, and with them this thread.


def _run(work: Work, part: range, replies: _Replies) -> None:
    try:
        work(part.start, part.stop)
    except BaseException as error:
        replies.put(error)
    else:
        replies.put(None)


def _dismiss(inboxes: list[_Inbox]) -> None:
    while inboxes:
        inboxes.pop().put(None)
