"""Bars links for one slot: a stage in the phase `PREPARE` drops RUs from `radio.candidates`.

Steps 1 and 2 then run on those that are left, and a UE with none takes no place.
"""

from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Indices
from cellfree_gym.kernel.compiler import Record, flat, inline, short_loops, stage
from cellfree_gym.kernel.state import Radio


class AllCandidates(Record):
    """The candidates from which each slot starts."""

    candidates: Annotated[Indices, "ue", "ru"]
    num_candidates: Annotated[Indices, "ue"]

    def note(self, radio: Radio) -> None:
        self.candidates, self.num_candidates = radio.candidates, radio.num_candidates


@stage
def restore_candidates(whole: AllCandidates, radio: Radio) -> None:
    source, target = flat(whole.candidates), flat(radio.candidates)
    for index in range(len(source)):
        target[index] = source[index]
    for ue in range(len(whole.num_candidates)):
        radio.num_candidates[ue] = whole.num_candidates[ue]


@inline
def keep_candidates(radio: Radio, ue: int, allowed: Bools) -> None:
    """Drop a UE's candidates that are not `allowed`, which has an entry for each RU."""
    short_loops()
    candidates, count = radio.candidates[ue], np.uint32(0)
    for rank in range(radio.num_candidates[ue]):
        candidates[count] = ru = candidates[rank]
        count += allowed[ru]
    radio.num_candidates[ue] = count


def keep_candidates_in_numpy(radio: Radio, allowed: Bools) -> None:
    """The same for all UEs, with `allowed` as (UE, RU)."""
    kept = np.take_along_axis(allowed, radio.candidates, axis=1)
    kept &= np.arange(kept.shape[1]) < radio.num_candidates[:, None]
    order = np.argsort(~kept, axis=1, kind="stable")
    radio.candidates = np.take_along_axis(radio.candidates, order, axis=1)
    radio.num_candidates = kept.sum(axis=1)


def candidate_mask(radio: Radio) -> Bools:
    """(UE, RU) whether the RU is one of the UE's candidates."""
    mask = np.zeros(radio.candidates.shape, dtype=bool)
    ue, rank = np.nonzero(np.arange(radio.candidates.shape[1]) < radio.num_candidates[:, None])
    mask[ue, radio.candidates[ue, rank]] = True
    return mask
