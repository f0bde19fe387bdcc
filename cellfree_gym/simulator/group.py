"""Episodes that are stepped together, on threads."""

from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools
from cellfree_gym.base.threads import Threads, split
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.compiler import address_of
from cellfree_gym.kernel.radio.state import SCRATCH, Radio
from cellfree_gym.simulator import Simulator
from cellfree_gym.simulator.episode import Episode
from cellfree_gym.simulator.rounds import CALLER, Round, open_round, take_part

Packed = TypeVar("Packed")

_SHORT_PAUSE_S, _PATIENCE = 150e-6, 400
"""While the caller's pauses between rounds are this short, the other threads stay awake for about
as long. After a longer one, as for a learner's turn, they sleep as soon as they are done."""
_MOST_COPIES = 16


class Sequel(NamedTuple):
    """Compiled code that follows each episode's slot: `function(argument, index, observation)`."""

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
        self._periods = np.ones((size, 2), np.int64)
        self._is_compiled = self._changing = False
        self._ended = 0.0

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
            for name in ("action", "observation", "reward", "slots", *episode.info_keys):
                own = getattr(episode.service, name)
                if name not in self._shared:
                    self._shared[name] = np.zeros((self._size, *own.shape), own.dtype)
                self._shared[name][index] = own
                episode.service.bind(name, self._shared[name][index])
            work.bind("observation", self._shared["observation"])
            self._share_scratch(index, episode.radio)
            work.runner[index] = address_of(episode.runner)
            work.radio[index], work.service[index] = episode.radio.address, episode.service.address
            self._episodes[index], self._periods[index] = episode, episode.periods
        in_use = set(work.spare_radio[:, 0].tolist())
        self._spares = {k: each for k, each in self._spares.items() if each[0].address in in_use}
        self._is_compiled = all(episode.is_compiled for episode in self._episodes.values())
        self._changing = any(episode.changes for episode in self._episodes.values())

    def step(
        self,
        copier: Copier,
        pack: Callable[..., Packed],
        sequel: Sequel = _NO_SEQUEL,
        chosen: Bools | None = None,
    ) -> Packed:
        """Run a slot in all episodes, or in those that are `chosen`. The rest is as for `run`."""
        if chosen is None and self._is_compiled and not (self._changing and self._changes_next()):
            return self.run(copier, pack, sequel, slot.WHOLE_SLOT)

        def work(part: range) -> None:
            for index in part:
                if chosen is None or chosen[index]:
                    self._episodes[index].step()

        self._round.patience = 0
        self._threads.share(work, self._size)
        return self.run(copier, pack, sequel)

    def run(
        self, copier: Copier, pack: Callable[..., Packed], sequel: Sequel, slot_parts: int = 0
    ) -> Packed:
        """Run the sequel for each episode, copy the sources' rows, and return `pack(*copies)`.

        `pack` runs while the other threads work, so it must read no copy and no episode.
        """
        work, start, join = self._round, open_round.compiled, take_part.compiled
        copies = copier.copies
        patience = _PATIENCE * (perf_counter() - self._ended < _SHORT_PAUSE_S)
        try:
            start(work.address, slot_parts, *sequel, copier.addresses, patience)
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
        """Whether an episode moves its UEs or associates them after the coming slot."""
        return not ((self["slots"] + 1) % self._periods).all()

    def _share_scratch(self, index: int, radio: Radio) -> None:
        kind = type(radio), *(getattr(radio, name).shape for name in SCRATCH)
        if kind not in self._spares:
            self._spares[kind] = [_spare(radio) for _ in range(self._threads.count)]
        spares = self._spares[kind]
        self._round.spare_radio[index] = [spare.address for spare in spares]
        for name in SCRATCH:
            radio.bind(name, getattr(spares[self._round.owner[index]], name))


def _new_round(parts: list[range]) -> Round:
    size = parts[-1].stop
    work = Round(episode=size, thread=len(parts), copy=_MOST_COPIES, ue=0, column=0, two=2, three=3)
    work.part[:] = [(part.start, part.stop) for part in parts]
    work.owner[:] = [thread for thread, part in enumerate(parts) for _ in part]
    first = Radio.fields[SCRATCH[0]].word
    work.scratch_start, work.scratch_bytes = 8 * first, 8 * (Radio.words - first)
    return work


def _spare(radio: Radio) -> Radio:
    """One that has little but a copy of the scratch arrays."""
    lengths = {axis: 0 for field in radio.fields.values() for axis in field.axes}
    for name in SCRATCH:
        lengths.update(zip(radio.fields[name].axes, getattr(radio, name).shape, strict=True))
    spare = type(radio)(**lengths)
    for name in SCRATCH:
        setattr(spare, name, getattr(radio, name))
    return spare
