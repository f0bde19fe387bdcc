"""A round of work on many episodes, which threads take one by one in compiled code.

Each thread starts with its own part, whose memory is in its core's cache, and then takes what is
left of the others' from the far end. So nobody waits for a thread that is slow or wakes up late.
"""

from typing import Annotated

from cellfree_gym.base.arrays import Ints
from cellfree_gym.kernel.compiler import (
    Record,
    call_fails,
    copy_bytes,
    entry,
    give_way,
    inline,
    peek,
    swap,
)
from cellfree_gym.kernel.state import Service

CALLER = 0
"""The thread that opens a round, and waits for its end."""
_DONE, _OPEN, _TAKEN = range(3)


class Round(Record):
    """The work of one step. Functions and records stand here as their addresses."""

    # This round's
    runner: int  # `run_program`, or 0 for a round without a slot
    sequel: int  # Or 0
    sequel_argument: int
    num_copies: int
    copies: Annotated[Ints, "copy", "three"]  # The target, the source and the bytes of a row
    patience: int  # How often another thread looks for the next round, before it returns
    has_raised: int

    # The episodes
    state: Annotated[Ints, "episode"]
    program: Annotated[Ints, "episode"]
    radio: Annotated[Ints, "episode"]
    service: Annotated[Ints, "episode"]

    # A `Radio`'s table ends in the addresses of its scratch arrays, and each thread has its own.
    part: Annotated[Ints, "thread", "two"]
    owner: Annotated[Ints, "episode"]
    spare_radio: Annotated[Ints, "episode", "thread"]
    scratch_start: int
    scratch_bytes: Annotated[Ints, "episode"]


_round_at, _service_at = Round.at, Service.at


@entry("void(int64, int64, int64, int64, int64[:, ::1], int64)", "the vector envs' start")
def open_round(
    address: int, runner: int, sequel: int, argument: int, copies: Ints, patience: int
) -> None:
    """Let other threads read and write the episodes, until the `CALLER` has taken part."""
    work = _round_at(address)
    work.runner, work.sequel, work.sequel_argument = runner, sequel, argument
    work.num_copies, work.patience, work.has_raised = len(copies), patience, 0
    for copy in range(len(copies)):
        for column in range(3):
            work.copies[copy, column] = copies[copy, column]
    for index in range(len(work.state)):
        swap(work.state, index, _DONE, _OPEN)


@entry("void(int64, int64)", "the vector envs")
def take_part(address: int, thread: int) -> None:
    work = _round_at(address)
    state, count = work.state, len(work.state)
    first, stop = work.part[thread, 0], work.part[thread, 1]
    while True:
        for turn in range(count):
            index = first + turn if first + turn < stop else (stop - 1 - turn) % count
            if peek(state, index) == _OPEN and swap(state, index, _OPEN, _TAKEN):
                _run(work, index, thread)
                swap(state, index, _TAKEN, _DONE)
        if thread == CALLER:
            for index in range(count):
                while peek(state, index) != _DONE:
                    give_way()
            return
        looks = 0
        while peek(state, first) != _OPEN:
            looks += 1
            if looks > work.patience:
                return
            give_way()


@inline
def _run(work: Round, index: int, thread: int) -> None:
    owner = work.owner[index]
    if thread != owner:
        _use_scratch(work, index, thread)
    raised = work.runner != 0 and call_fails(work.runner, work.program[index], 1)
    if thread != owner:
        _use_scratch(work, index, owner)
    if work.sequel:
        rows = _service_at(work.service[index]).ue_observation
        raised |= call_fails(work.sequel, work.sequel_argument, index, rows)
    if raised:
        work.has_raised = 1
    for copy in range(work.num_copies):
        size = work.copies[copy, 2]
        copy_bytes(work.copies[copy, 0] + index * size, work.copies[copy, 1] + index * size, size)


@inline
def _use_scratch(work: Round, index: int, thread: int) -> None:
    radio, spare = work.radio[index], work.spare_radio[index, thread]
    copy_bytes(radio + work.scratch_start, spare + work.scratch_start, work.scratch_bytes[index])
