"""Maximises Σ value[k]·chance[k] over sets of UEs: a pool of good sets, and a tabu search.

The two entries take the same groups of arrays as plain tuples, and name them inside.
"""

from typing import Any, NamedTuple

import numpy as np

from cellfree_baselines.greedy.kernel.chance import (
    TERMS,
    chance_now,
    chances_after_flips,
    chances_in_sets,
)
from cellfree_gym.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.kernel.jit import entry, inline, stage


class Graph(NamedTuple):
    """Who harms whom. An edge is one place in one UE's list of neighbours."""

    floor: Floats32  # (UE, TERMS)
    worth: Floats32  # (UE, TERMS)
    harm: Floats32  # (UE, TERMS, neighbour)
    neighbours: Ints  # (UE, neighbour)
    first_edge: Ints  # (UE + 1,): the edges are sorted by the UE that does the harm
    edge_victim: Ints
    edge_place: Ints
    edge_harm: Floats32  # (edge, TERMS)


class _Walk(NamedTuple):
    """One set, with what flipping each UE would gain. Running sums are 64-bit against drift."""

    values: Floats32
    thresholds: Floats32
    active: Bools
    loads: Floats  # (UE, TERMS)
    signs: Floats32  # (UE, neighbour): −1 for an active neighbour, else 1
    own: Floats  # (UE,): value × chance, were the UE active
    effects: Floats32  # (UE, neighbour): what a neighbour's flip changes for an active UE
    on_others: Floats  # (UE,): the sum of the effects of its flip
    rounded_loads: Floats32  # (TERMS,) scratch
    chances: Floats32  # (neighbour,) scratch


_GRAPH = (
    "Tuple((f4[:, ::1], f4[:, ::1], f4[:, :, ::1], i8[:, ::1], i8[::1], i8[::1], i8[::1],"
    " f4[:, ::1]))"
)
_PURPOSE = "the set search"


@entry("i8(f4[:, ::1], f4[:, :, ::1], b1[:, ::1], f4[::1], f4[::1], f4[:, ::1])", _PURPOSE)
def best_in_pool(
    worth: Floats32,
    loads: Floats32,
    members: Bools,
    values: Floats32,
    thresholds: Floats32,
    chances: Floats32,
) -> int:
    """The best set, given (UE, TERMS, set) loads. Fills the (UE, set) `chances`."""
    totals = np.zeros(members.shape[1])
    for ue in range(len(values)):
        chances_in_sets(loads[ue], worth[ue], thresholds[ue], chances[ue])
        for lane in range(len(totals)):
            totals[lane] += values[ue] * chances[ue, lane] * members[ue, lane]
    return int(np.argmax(totals))


@entry(f"b1({_GRAPH}, f4[::1], f4[::1], i8, i8[::1], b1[::1], f4[:, ::1])", _PURPOSE)
def improve(
    arrays: Any,
    values: Floats32,
    thresholds: Floats32,
    places: int,
    tenures: Ints,
    best: Bools,
    best_loads: Floats32,
) -> bool:
    """Walk from the set `best` by one flip per tenure, and say whether a better set was met.

    That set and its loads are left in `best` and `best_loads`. Each flip is the most gainful one
    among the UEs whose tenure is over. A swap is two flips, by way of a set that is one too large.
    """
    graph = Graph(*arrays)
    num_ues, width = graph.neighbours.shape
    walk = _Walk(
        values,
        thresholds,
        np.zeros(num_ues, np.bool_),
        np.empty((num_ues, TERMS)),
        np.empty((num_ues, width), np.float32),
        np.zeros(num_ues),
        np.zeros((num_ues, width), np.float32),
        np.zeros(num_ues),
        np.empty(TERMS, np.float32),
        np.empty(width, np.float32),
    )
    size = _enter(graph, walk, best)
    for ue in range(num_ues):
        _assess(graph, walk, ue)
    free_at = np.zeros(num_ues, np.int64)
    start = record = _total(walk)
    for step in range(len(tenures)):
        ue = _best_flip(walk, free_at, step, size > places)
        if ue < 0:
            continue
        free_at[ue] = step + 1 + tenures[step]
        size += _flip(graph, walk, ue)
        for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
            _assess(graph, walk, graph.edge_victim[edge])
        if walk.active[ue]:
            _assess(graph, walk, ue)
        else:
            _withdraw(graph, walk, ue)
        total = _total(walk)
        if size <= places and total > record * (1 + 1e-6):
            record = total
            for ue in range(num_ues):
                best[ue] = walk.active[ue]
    if record == start:
        return False
    _enter(graph, walk, best)
    for ue in range(num_ues):
        for term in range(TERMS):
            best_loads[ue, term] = walk.loads[ue, term]
    return True


@stage
def _enter(graph: Graph, walk: _Walk, members: Bools) -> int:
    """Build the loads and signs of a set from nothing. Returns its size."""
    for ue in range(len(members)):
        walk.active[ue] = False
        for term in range(TERMS):
            walk.loads[ue, term] = graph.floor[ue, term]
        for place in range(walk.signs.shape[1]):
            walk.signs[ue, place] = 1
    size = 0
    for ue in range(len(members)):
        if members[ue]:
            size += _flip(graph, walk, ue)
    return size


@stage
def _flip(graph: Graph, walk: _Walk, ue: int) -> int:
    """Let a UE join or leave. Returns the change in size."""
    sign = -1 if walk.active[ue] else 1
    walk.active[ue] = sign > 0
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        victim = graph.edge_victim[edge]
        walk.signs[victim, graph.edge_place[edge]] = -sign
        for term in range(TERMS):
            walk.loads[victim, term] += sign * graph.edge_harm[edge, term]
    return sign


@inline
def _assess(graph: Graph, walk: _Walk, ue: int) -> None:
    """Renew the UE's own value, and what its neighbours' flips would do to it."""
    worth, threshold = graph.worth[ue], walk.thresholds[ue]
    chance = chance_now(walk.loads[ue], worth, threshold)
    walk.own[ue] = walk.values[ue] * chance
    if walk.active[ue]:
        for term in range(TERMS):
            walk.rounded_loads[term] = walk.loads[ue, term]
        chances_after_flips(
            walk.rounded_loads, graph.harm[ue], walk.signs[ue], worth, threshold, walk.chances
        )
        for place in range(len(walk.chances)):
            effect = walk.values[ue] * (walk.chances[place] - chance)
            walk.chances[place] = effect - walk.effects[ue, place]
            walk.effects[ue, place] = effect
        for place in range(len(walk.chances)):
            walk.on_others[np.uint64(graph.neighbours[ue, place])] += walk.chances[place]


@stage
def _withdraw(graph: Graph, walk: _Walk, ue: int) -> None:
    """Forget the effects on a UE that has left."""
    for place in range(len(walk.chances)):
        walk.on_others[graph.neighbours[ue, place]] -= walk.effects[ue, place]
        walk.effects[ue, place] = 0


@stage
def _best_flip(walk: _Walk, free_at: Ints, step: int, must_leave: bool) -> int:
    """The free UE whose flip gains most, or −1."""
    best, most = -1, -np.inf
    for ue in range(len(free_at)):
        gain = walk.on_others[ue] + (1 - 2 * walk.active[ue]) * walk.own[ue]
        allowed = (free_at[ue] <= step) & (walk.active[ue] | (not must_leave))
        if allowed & (gain > most):
            best, most = ue, gain
    return best


@stage
def _total(walk: _Walk) -> float:
    total = 0.0
    for ue in range(len(walk.own)):
        total += walk.own[ue] * walk.active[ue]
    return total
