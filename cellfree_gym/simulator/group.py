"""Episodes that are stepped together, on threads."""

from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools
from cellfree_gym.base.threads import Threads, split
from cellfree_gym.kernel.compiler import address_of
from cellfree_gym.kernel.slot import run_program
from cellfree_gym.kernel.state import Radio
from cellfree_gym.simulator import Simulator
from cellfree_gym.simulator.episode import NEVER, Episode
from cellfree_gym.simulator.rounds import CALLER, Round, open_round, take_part

Packed = TypeVar("Packed")

_SHORT_PAUSE_S, _PATIENCE = 150e-6, 400
"""While the caller's pauses between rounds are this short, the other threads stay awake for about
as long. After a longer one, as for a learner's turn, they sleep as soon as they are done."""
_MOST_COPIES = 16


class Sequel(NamedTuple):
    """Compiled code that follows each episode's slot: `function(argument, index, UE rows)`."""

    function: int = 0
    argument: int = 0


_NO_SEQUEL = Sequel()


class Copier:
    """New memory for copies of some contiguous arrays with a row per episode.

    It is prepared a round ahead, since the other threads then have work in the meantime.
    """

    def __init__(self, *sources: NDArray[Any]) -> None:
        assert len(sources) <= _MOST_COPIES
        self._sources = sources
        rows = [(0, source.ctypes.data, source[:1].nbytes) for source in sources]
        self.addresses = np.array(rows, np.int64).reshape(-1, 3)
        self.prepare()

    def prepare(self) -> None:
        copies: list[Any] = [np.empty(source.shape, source.dtype) for source in self._sources]
        # `copy.ctypes.data` takes three times as long.
        targets = [addressof(c_char.from_buffer(copy)) for copy in copies]
        self.copies, self.addresses[:, 0] = copies, targets


class Group:
    """The episodes' inputs and outputs become rows of shared arrays.

    All that run on one thread share their scratch memory too, which keeps it in that core's cache.
    """

    def __init__(self, size: int, threads: Threads) -> None:
        self._size, self._threads = size, threads
        self._episodes: dict[int, Episode] = {}
        self._shared: dict[str, NDArray[Any]] = {}
        self._spares: dict[object, list[Radio]] = {}
        self._round = _new_round(split(size, threads.count))
        self._renewal_slots = np.zeros(size, np.int64)
        self._is_compiled = self._changing = False
        self._ended, self._runner = 0.0, address_of(run_program)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """The rows of "action", "observation", "reward", "slots" or one of the info's keys."""
        if len(self._episodes) < self._size:
            raise RuntimeError("call reset() for all envs first")
        return self._shared[name]

    def adopt(self, simulators: Sequence[Simulator]) -> None:
        """Take in the episodes that are new. Their configs must give arrays of one shape."""
        work = self._round
        for index, simulator in enumerate(simulators):
            episode = simulator._episode
            if episode is None or episode is self._episodes.get(index):
                continue
            records = dict.fromkeys(["action", "observation", "reward", "slots"], episode.service)
            for name, record in (records | episode.info).items():
                own = getattr(record, name)
                if name not in self._shared:
                    self._shared[name] = np.zeros((self._size, *own.shape), own.dtype)
                self._shared[name][index] = own
                record.bind(name, self._shared[name][index])
            self._share_scratch(index, episode.radio)
            work.program[index] = episode.program.address if episode.program else 0
            work.radio[index], work.service[index] = episode.radio.address, episode.service.address
            self._episodes[index], self._renewal_slots[index] = episode, episode.renewal_slot
        in_use = set(work.spare_radio[:, 0].tolist())
        self._spares = {k: each for k, each in self._spares.items() if each[0].address in in_use}
        self._is_compiled = bool(work.program.all())
        self._changing = bool((self._renewal_slots < NEVER).any())

    def step(
        self,
        copier: Copier,
        pack: Callable[..., Packed],
        sequel: Sequel = _NO_SEQUEL,
        chosen: Bools | None = None,
    ) -> Packed:
        """Run a slot in all episodes, or in those that are `chosen`. The rest is as for `run`."""
        if chosen is None and self._is_compiled and not (self._changing and self._changes_next()):
            return self.run(copier, pack, sequel, self._runner)

        def work(part: range) -> None:
            for index in part:
                if chosen is None or chosen[index]:
                    self._episodes[index].step()
                    self._renewal_slots[index] = self._episodes[index].renewal_slot

        self._round.patience = 0
        self._threads.share(work, self._size)
        return self.run(copier, pack, sequel)

    def run(
        self, copier: Copier, pack: Callable[..., Packed], sequel: Sequel, runner: int = 0
    ) -> Packed:
        """Run the sequel for each episode, copy the sources' rows, and return `pack(*copies)`.

        `pack` runs while the other threads work, so it must read no copy and no episode.
        """
        work, start, join = self._round, open_round.compiled, take_part.compiled
        copies = copier.copies
        patience = _PATIENCE * (perf_counter() - self._ended < _SHORT_PAUSE_S)
        try:
            start(work.address, runner, *sequel, copier.addresses, patience)
            self._threads.invite(lambda thread: join(work.address, thread))
            copier.prepare()
            packed = pack(*copies)
        finally:
            join(work.address, CALLER)
            self._ended = perf_counter()
        if work.has_raised:
            raise RuntimeError("compiled code raised an error: step a single env to see which")
        return packed

    def _changes_next(self) -> bool:
        """Whether an episode has work in Python after the coming slot."""
        return bool((self["slots"][:, 0] + 1 >= self._renewal_slots).any())

    def _share_scratch(self, index: int, radio: Radio) -> None:
        kind = type(radio), *(getattr(radio, name).shape for name in radio.scratch())
        if kind not in self._spares:
            self._spares[kind] = [_spare(radio) for _ in range(self._threads.count)]
        spares = self._spares[kind]
        self._round.spare_radio[index] = [spare.address for spare in spares]
        self._round.scratch_bytes[index] = 8 * radio.words - self._round.scratch_start
        for name in radio.scratch():
            radio.bind(name, getattr(spares[self._round.owner[index]], name))


def _new_round(parts: list[range]) -> Round:
    size = parts[-1].stop
    work = Round(episode=size, thread=len(parts), copy=_MOST_COPIES)
    work.part[:] = [(part.start, part.stop) for part in parts]
    work.owner[:] = [thread for thread, part in enumerate(parts) for _ in part]
    work.scratch_start = 8 * Radio.fields[Radio.scratch()[0]].word
    return work


def _spare(radio: Radio) -> Radio:
    """Make a record of the same class that has nothing but a copy of the scratch arrays."""
    spare = object.__new__(type(radio))
    empty = {name: np.zeros([0] * len(field.axes)) for name, field in radio.fields.items()}
    spare.__setstate__(empty | {name: getattr(radio, name) for name in radio.scratch()})
    return spare
