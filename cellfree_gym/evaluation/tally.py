"""Sums up an episode's infos, in constant memory unless they are to be kept."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools
from cellfree_gym.config import Config
from cellfree_gym.envs.env import Outline
from cellfree_gym.interface.extension import Arrays, Sums, extensions_of
from cellfree_gym.interface.info import info_keys
from cellfree_gym.interface.metrics import episode_metrics, metrics_of

_BLOCK_ENTRIES = 2**15


class Tally:
    """Turns an episode's infos into what a comparison stores of it.

    Slots are copied into a block and reduced together, as a NumPy call costs a microsecond.
    """

    def __init__(self, config: Config, burn_in_slots: int = 0, keep_infos: bool = False) -> None:
        self._config, self._burn_in_slots, self._keep_infos = config, burn_in_slots, keep_infos
        self._rows = max(1, _BLOCK_ENTRIES // config.num_ues)
        self._block: Arrays = {}

    def start(self, covered: Bools, totals: Callable[[], Arrays] = dict) -> None:
        """Begin an episode, whose metrics count these UEs. `totals` gives its extensions' own."""
        self.slots = self._filled = self._successes = 0
        self._covered, self._totals = covered, totals
        self._extensions = extensions_of(self._config)
        self._sums: Arrays = {}
        self._early_totals: Arrays = {}
        self._kept: list[Arrays] = []
        self._wait, self._longest_wait = np.zeros((2, len(covered)), dtype=np.int64)

    def add(self, info: Mapping[str, Any]) -> None:
        if not self._block:
            for key in info_keys(self._config):
                first = np.asarray(info[key])
                self._block[key] = np.zeros((self._rows, *first.shape), first.dtype)
        for key, rows in self._block.items():
            rows[self._filled] = info[key]
        self.slots += 1
        self._filled += 1
        if self.slots == self._burn_in_slots:
            self._early_totals = self._totals()
        if self._filled == self._rows or self.slots == self._burn_in_slots:
            self._reduce()

    def result(self) -> dict[str, Any]:
        """The measured fields of a `StoredEpisode`."""
        self._reduce()
        config, slots = self._config, self.slots - self._burn_in_slots
        totals = {key: own - self._early_totals.get(key, 0) for key, own in self._totals().items()}
        sums, attempts = Sums(self._sums | totals, slots, self._covered), self._sums["active"].sum()
        result = {
            "throughputs": sums.mean("service_rates"),
            "ergodic_throughputs": config.data_share * sums.mean("mutual_information"),
            "uncovered": np.flatnonzero(~self._covered),
            "outage_share": (attempts - self._successes) / max(attempts, 1),
            "longest_wait_slots": int(self._longest_wait[self._covered].max(initial=0)),
            "metrics": {name: float(m.of(sums)) for name, m in metrics_of(config).items() if m.of},
        }
        for extension in self._extensions:
            result |= extension.counts(sums)
        return result

    def infos(self) -> Arrays:
        """With `keep_infos`: new arrays of each key, stacked over the measured slots."""
        self._reduce()
        return {key: np.concatenate([block[key] for block in self._kept]) for key in self._block}

    def _reduce(self) -> None:
        rows, self._filled = self._filled, 0
        if not rows:
            return
        infos = {key: values[:rows] for key, values in self._block.items()}
        no_wait = served = infos["service_rates"] > 0
        for extension in self._extensions:
            no_wait = no_wait | extension.follow_infos(infos)
        if self.slots <= self._burn_in_slots:
            return
        if self._keep_infos:
            self._kept.append({key: values.copy() for key, values in infos.items()})
        self._successes += int(np.count_nonzero(served))
        for key, values in infos.items():
            self._sums[key] = self._sums.get(key, 0) + values.sum(axis=0)
        # The last row in which each UE did not wait, which lies before the block until one here.
        row = np.arange(rows)[:, None]
        waits = row - np.maximum.accumulate(np.where(no_wait, row, -1 - self._wait), axis=0)
        self._wait = waits[-1]
        np.maximum(self._longest_wait, waits.max(axis=0), out=self._longest_wait)


class _Measure:
    """The tally of one env's running episode."""

    def __init__(self, start: Outline) -> None:
        self._outline, self._tally = start, Tally(start.config)
        self._tally.start(start.covered, self._totals)
        self.add = self._tally.add

    def metrics(self, end: Outline) -> dict[str, float]:
        if self._tally.slots != end.slots:
            raise ValueError(
                f"EpisodeMetrics saw {self._tally.slots} slots of an episode of {end.slots}: put "
                "it beneath any wrapper that repeats actions, and reset the env through it"
            )
        self._outline = end
        metrics = episode_metrics(self._tally.result(), end.config)
        return {name: float(value) for name, value in metrics.items()}

    def _totals(self) -> dict[str, Any]:
        return self._outline.totals


class Recorder:
    """Follows the episodes of `count` envs. `call` calls a method of each, wherever it runs."""

    def __init__(
        self, count: int, call: Callable[[str], Sequence[Any]], *, same_step: bool
    ) -> None:
        try:
            fits = len(call("_outlines")) == count
        except (AttributeError, ValueError):
            fits = False
        if not fits:
            raise ValueError("EpisodeMetrics needs cellfree-gym's envs, with one agent per network")
        self._call, self._same_step = call, same_step
        self._measures: dict[int, _Measure] = {}

    def forget(self, indices: Iterable[int]) -> None:
        for index in indices:
            self._measures.pop(index, None)

    def add(
        self, infos: Sequence[dict[str, Any]], ends: Sequence[Any]
    ) -> dict[int, dict[str, float]]:
        """Take one step of each env. Returns the metrics of the episodes that it ended."""
        outlines, finished = None, {}
        for index, (info, ended) in enumerate(zip(infos, ends, strict=True)):
            if not ended and index in self._measures:
                self._measures[index].add(info)
                continue
            outlines = outlines or self._call("_outlines")
            current, previous = outlines[index]
            outline = previous if ended and self._same_step else current
            if outline.slots == 0:  # This step was a reset.
                continue
            if index not in self._measures:
                self._measures[index] = _Measure(outline)
            self._measures[index].add(info)
            if ended:
                finished[index] = self._measures.pop(index).metrics(outline)
        return finished
