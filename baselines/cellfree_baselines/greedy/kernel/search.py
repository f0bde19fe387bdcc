"""Maximises Σ value[k]·chance[k] over sets of UEs: the best set of a pool, then a tabu search."""

from typing import Annotated

import numpy as np

from cellfree_baselines.greedy.kernel.chance import chance_now, chances_in_sets
from cellfree_baselines.greedy.kernel.walk import Graph, Walk, assess_all, enter, flip, gain
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.kernel.compiler import LANES, Record, entry, inline, stage, store

_LEAST_GAIN = 1e-6
"""Relative. Less than this is rounding."""


class Sets(Record):
    """The pool, and the set that was chosen last."""

    places: int
    members: Annotated[Bools, "ue", "set"]
    loads: Annotated[Floats32, "ue", "term", "padded_set"]
    last_used: Annotated[Ints, "set"]
    chosen: Annotated[Bools, "ue"]
    chosen_chances: Annotated[Floats32, "ue"]  # Each UE's, were it a member
    # Scratch
    chances: Annotated[Floats32, "ue", "padded_set"]
    totals: Annotated[Floats, "set"]


_graph_at, _walk_at, _sets_at = Graph.at, Walk.at, Sets.at


@entry("void(i8, i8, i8, i8[::1])", "the set search")
def choose_set(graph_address: int, walk_address: int, sets_address: int, tenures: Ints) -> None:
    """Choose the best set that can be found for the walk's values and thresholds.

    A set that beats the pool replaces the one that was unused longest.
    """
    graph, walk, sets = _graph_at(graph_address), _walk_at(walk_address), _sets_at(sets_address)
    best, stalest, now = _choose_from_pool(graph, walk, sets), 0, 0
    for index in range(len(sets.last_used)):
        now = max(now, sets.last_used[index] + 1)
        if sets.last_used[index] < sets.last_used[stalest]:
            stalest = index
    if len(tenures) and _improve(graph, walk, sets.places, tenures, sets.chosen):
        best = stalest
        _keep_chosen(graph, walk, sets, best)
    sets.last_used[best] = now


@stage
def _choose_from_pool(graph: Graph, walk: Walk, sets: Sets) -> int:
    """Returns the index of the pool's best set."""
    totals, chances, best = sets.totals, sets.chances, 0
    for index in range(len(totals)):
        totals[index] = 0
    for ue in range(len(chances)):
        loads, worth, threshold = sets.loads[ue], graph.worth[ue], walk.thresholds[ue]
        for first in range(0, len(totals), LANES):
            lanes = chances_in_sets(loads, worth, threshold, graph.sharpness, first)
            store(lanes, chances, ue, first)
        for index in range(len(totals)):
            totals[index] += walk.values[ue] * chances[ue, index] * sets.members[ue, index]
    for index in range(len(totals)):
        if totals[index] > totals[best]:
            best = index
    for ue in range(len(chances)):
        sets.chosen[ue], sets.chosen_chances[ue] = sets.members[ue, best], chances[ue, best]
    return best


@stage
def _keep_chosen(graph: Graph, walk: Walk, sets: Sets, index: int) -> None:
    enter(graph, walk, sets.chosen)
    for ue in range(len(sets.chosen)):
        sets.members[ue, index] = sets.chosen[ue]
        sets.chosen_chances[ue] = chance_now(
            walk.rounded_loads[ue], graph.worth[ue], walk.thresholds[ue], graph.sharpness
        )
        for term in range(sets.loads.shape[1]):
            sets.loads[ue, term, index] = walk.rounded_loads[ue, term]


@stage
def _improve(graph: Graph, walk: Walk, places: int, tenures: Ints, best: Bools) -> bool:
    """Walk from the set `best` by one flip per tenure. A better set on the way replaces it.

    Each flip is the most gainful one, even at a loss, and cannot be undone for its tenure.
    A swap is two flips, by way of a set that is one too large. A UE that joins pushes its
    rivals out. UEs of value 0 leave first, and stay out.
    """
    trimmed = False
    for ue in range(len(best)):
        trimmed |= best[ue] & (walk.values[ue] == 0)
        best[ue] &= walk.values[ue] > 0
    enter(graph, walk, best)
    start = record = value = assess_all(graph, walk)
    size = 0
    for ue in range(len(best)):
        size += best[ue]
    for step in range(len(tenures)):
        ue = _best_flip(graph, walk, step, size > places)
        if ue < 0:
            continue
        end = graph.first_rival[ue + 1]
        for index in range(graph.first_rival[ue], end + 1):
            mover = graph.rivals[index] if index < end else ue
            if mover == ue or walk.active[mover]:
                walk.free_at[mover] = step + 1 + tenures[step]
                value += gain(walk, mover)
                flip(graph, walk, mover)
                size += 1 if walk.active[mover] else -1
        if size <= places and value > record * (1 + _LEAST_GAIN):
            record = value
            for ue in range(len(best)):
                best[ue] = walk.active[ue]
    return trimmed or record > start


@stage
def _best_flip(graph: Graph, walk: Walk, step: int, must_leave: bool) -> int:
    """The free UE whose flip gains most, or −1."""
    best, most = -1, -np.inf
    for ue in range(len(walk.free_at)):
        allowed = (walk.free_at[ue] <= step) & (walk.active[ue] | (not must_leave))
        if allowed & (walk.values[ue] > 0) & (gain(walk, ue) > most):
            net = gain(walk, ue) - _cost_to_rivals(graph, walk, step, ue)
            if net > most:
                best, most = ue, net
    return best


@inline
def _cost_to_rivals(graph: Graph, walk: Walk, step: int, ue: int) -> float:
    """Roughly what the set loses as the UE's rivals leave. It is infinite if one is not free to."""
    cost = 0.0
    for index in range(graph.first_rival[ue], graph.first_rival[ue + 1]):
        rival = graph.rivals[index]
        if walk.active[rival]:
            cost += max(-gain(walk, rival), 0.0) if walk.free_at[rival] <= step else np.inf
    return cost
