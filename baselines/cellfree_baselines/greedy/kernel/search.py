"""Maximises Σ value[k]·chance[k] over sets of UEs: the best set of a pool, then a tabu search."""

from typing import Any

import numpy as np

from cellfree_baselines.greedy.kernel.chance import (
    PADDED_TERMS,
    TERMS,
    chance_now,
    chances_in_sets,
)
from cellfree_baselines.greedy.kernel.walk import Graph, Walk, assess_all, enter, flip, gain
from cellfree_gym.internal import Bools, Floats32, Ints
from cellfree_gym.internal.compiled import entry, stage

_LEAST_GAIN = 1e-6
"""Relative. Less than this is rounding."""

_GRAPH = "f4[:, ::1], f4[:, ::1], f4[:, :, ::1], i8[:, ::1], i8[::1], i8[::1], i8[::1], f4[:, ::1]"
_POOL = "b1[:, ::1], f4[:, :, ::1], i8[::1]"
_SIGNATURE = f"void(Tuple(({_GRAPH})), {_POOL}, f4[::1], f4[::1], i8, i8[::1], b1[::1], f4[::1])"


@entry(_SIGNATURE, "the set search")
def choose_set(
    graph_arrays: Any,
    members: Bools,
    loads: Floats32,
    last_used: Ints,
    values: Floats32,
    thresholds: Floats32,
    places: int,
    tenures: Ints,
    chosen: Bools,
    chances: Floats32,
) -> None:
    """Fill `chosen` with the best set found, and `chances` with each UE's chance if it is in it.

    The pool is (UE, set) `members`, (UE, TERMS, set) `loads` and (set,) `last_used`. A set that
    beats the pool replaces the one that was unused longest.
    """
    graph = Graph(*graph_arrays)
    num_ues, width = graph.neighbours.shape
    pool_chances = np.empty(members.shape, np.float32)
    totals = np.zeros(len(last_used))
    for ue in range(num_ues):
        chances_in_sets(loads[ue], graph.worth[ue], thresholds[ue], pool_chances[ue])
        for lane in range(len(totals)):
            totals[lane] += values[ue] * pool_chances[ue, lane] * members[ue, lane]
    best = np.argmax(totals)
    for ue in range(num_ues):
        chosen[ue], chances[ue] = members[ue, best], pool_chances[ue, best]

    if len(tenures):
        walk = Walk(
            values,
            thresholds,
            np.empty(num_ues, np.bool_),
            np.empty((num_ues, PADDED_TERMS)),
            np.empty((num_ues, width), np.float32),
            np.empty(num_ues),
            np.zeros((num_ues, width), np.float32),
            np.zeros(num_ues),
            np.empty(TERMS, np.float32),
            np.empty(width, np.float32),
        )
        if _improve(graph, walk, places, tenures, np.zeros(num_ues, np.int64), chosen):
            best = np.argmin(last_used)
            enter(graph, walk, chosen)
            for ue in range(num_ues):
                members[ue, best] = chosen[ue]
                chances[ue] = chance_now(walk.loads, graph.worth, thresholds, ue)
                for term in range(TERMS):
                    loads[ue, term, best] = walk.loads[ue, term]
    last_used[best] = last_used.max() + 1


@stage
def _improve(
    graph: Graph, walk: Walk, places: int, tenures: Ints, free_at: Ints, best: Bools
) -> bool:
    """Walk from the set `best` by one flip per tenure. A better set on the way replaces it.

    Each flip is the most gainful one, even at a loss, and cannot be undone for its tenure.
    A swap is two flips, by way of a set that is one too large.
    """
    enter(graph, walk, best)
    start = record = value = assess_all(graph, walk)
    size = 0
    for ue in range(len(best)):
        size += best[ue]
    for step in range(len(tenures)):
        ue = _best_flip(walk, free_at, step, size > places)
        if ue < 0:
            continue
        free_at[ue] = step + 1 + tenures[step]
        value += gain(walk, ue)
        flip(graph, walk, ue)
        size += 1 if walk.active[ue] else -1
        if size <= places and value > record * (1 + _LEAST_GAIN):
            record = value
            for ue in range(len(best)):
                best[ue] = walk.active[ue]
    return record > start


@stage
def _best_flip(walk: Walk, free_at: Ints, step: int, must_leave: bool) -> int:
    """The free UE whose flip gains most, or −1."""
    best, most = -1, -np.inf
    for ue in range(len(free_at)):
        allowed = (free_at[ue] <= step) & (walk.active[ue] | (not must_leave))
        if allowed & (gain(walk, ue) > most):
            best, most = ue, gain(walk, ue)
    return best
