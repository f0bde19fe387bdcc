"""Spreads calls that release the GIL over threads."""

import os
import threading
import weakref
from collections.abc import Callable
from itertools import pairwise
from queue import SimpleQueue
from typing import TypeAlias

Work: TypeAlias = Callable[[int], None]
_Replies: TypeAlias = SimpleQueue[BaseException | None]
_Inbox: TypeAlias = SimpleQueue[tuple[Work, _Replies] | None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(items: int, parts: int) -> list[range]:
    """At most `parts` ranges that make up `range(items)`."""
    parts = max(1, min(parts, items))
    return [range(*edges) for edges in pairwise(items * n // parts for n in range(parts + 1))]


class Threads:
    """The caller's thread, which is number 0, and others. They start in each process anew.

    A forked child inherits the queues but not their threads, and would wait for ever.
    `ThreadPoolExecutor` cannot name the thread for a part, whose memory is in that core's cache.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._inboxes: list[_Inbox] = []
        self._process = os.getpid()
        weakref.finalize(self, _dismiss, self._inboxes)

    def share(self, work: Callable[[range], None], items: int) -> None:
        """Call `work` on each part of `split(items, count)`, in that thread, and wait for all."""
        parts = split(items, self.count)
        replies: _Replies = SimpleQueue()
        for inbox in self._started()[: len(parts) - 1]:
            inbox.put((lambda number: work(parts[number]), replies))
        try:
            work(parts[0])
        finally:
            errors = [replies.get() for _ in parts[1:]]
        for error in errors:
            if error is not None:
                raise error

    def invite(self, work: Work) -> None:
        """Have each other thread call `work(number)`, unless a call already waits for it."""
        for inbox in self._started():
            if inbox.empty():
                inbox.put((work, SimpleQueue()))

    def close(self) -> None:
        _dismiss(self._inboxes)

    def _started(self) -> list[_Inbox]:
        inboxes = self._inboxes
        if self._process != os.getpid():
            inboxes.clear()
            self._process = os.getpid()
        while (number := len(inboxes) + 1) < self.count:
            inbox: _Inbox = SimpleQueue()
            threading.Thread(None, _serve, "cellfree-gym", (inbox, number), daemon=True).start()
            inboxes.append(inbox)
        return inboxes


def _serve(inbox: _Inbox, number: int) -> None:
    while job := inbox.get():
        _run(*job, number)
        del job  # It would keep the envs alive, and with them this thread.


def _run(work: Work, replies: _Replies, number: int) -> None:
    try:
        work(number)
    except BaseException as error:
        replies.put(error)
    else:
        replies.put(None)


def _dismiss(inboxes: list[_Inbox]) -> None:
    while inboxes:
        inboxes.pop().put(None)
