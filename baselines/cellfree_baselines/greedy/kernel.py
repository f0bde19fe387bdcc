"""Maximises Σ value[k]·chance[k] over sets of UEs: the best set of a pool, then a tabu search."""

from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.kernel.compiler import (
    LANES,
    Lanes,
    Record,
    entry,
    inline,
    larger,
    load,
    smaller,
    splat,
    stage,
    store,
    total,
)

GENTLE = 0.0
"""As a sharpness, it asks for t / (1 + t)."""
_ZERO = np.float32(0)
_SURE_MARGIN = 2e4
"""Its eighth power fits 32 bits."""


@inline
def _chance(margin: Lanes, sharpness: float) -> Lanes:
    """Of lanes, or of one number."""
    steep = margin * (1 + (sharpness - 1) * (margin - 1))
    square = steep * steep
    odds = margin if sharpness == GENTLE else square * square
    return odds / (1 + odds)


@inline
def chance_now(loads: Floats32, worth: Floats32, threshold: np.float32, sharpness: float) -> Lanes:
    """One number. Here the padded terms fill the lanes."""
    margin = splat(_ZERO)
    for term in range(0, len(loads), LANES):
        margin += load(worth, term) / (1 + threshold * load(loads, term))
    return _chance(total(margin), sharpness)


@inline
def chances_in_sets(
    loads: Floats32, worth: Floats32, threshold: np.float32, sharpness: float, first: int
) -> Lanes:
    """The chance in the sets from `first` on, by (term, set) loads."""
    margin = splat(_ZERO)
    for term in range(len(loads)):
        margin += worth[term] / (1 + threshold * load(loads, term, first))
    return _chance(smaller(margin, _SURE_MARGIN), sharpness)


@inline
def chances_after_flips(
    loads: Floats32,
    harm: Floats32,
    signs: Floats32,
    worth: Floats32,
    threshold: np.float32,
    sharpness: float,
    first: int,
) -> Lanes:
    """The chance if one neighbour joins (sign 1) or leaves (−1), by (term, neighbour) harm."""
    margin, sign = splat(_ZERO), load(signs, first)
    for term in range(len(harm)):
        flipped = larger(loads[term] + sign * load(harm, term, first), 0)
        margin += worth[term] / (1 + threshold * flipped)
    return _chance(smaller(margin, _SURE_MARGIN), sharpness)


class Graph(Record):
    """Who harms whom. An edge is one place in one UE's list of neighbours."""

    floor: Annotated[Floats32, "ue", "padded_term"]
    worth: Annotated[Floats32, "ue", "padded_term"]
    harm: Annotated[Floats32, "ue", "term", "neighbour"]
    neighbours: Annotated[Indices, "ue", "neighbour"]
    first_edge: Annotated[Indices, "ue_and_end"]  # Edges are sorted by the UE that does the harm.
    edge_victim: Annotated[Indices, "edge"]
    edge_place: Annotated[Indices, "edge"]
    edge_harm: Annotated[Floats32, "edge", "padded_term"]
    sharpness: float
    first_rival: Annotated[Ints, "ue_and_end"]  # A UE's rivals cannot be in a set with it.
    rivals: Annotated[Ints, "rival"]


class Walk(Record):
    """Running sums are 64-bit, so that a strong UE's leaving does not swamp the weak ones."""

    values: Annotated[Floats32, "ue"]
    thresholds: Annotated[Floats32, "ue"]
    active: Annotated[Bools, "ue"]
    loads: Annotated[Floats, "ue", "padded_term"]
    rounded_loads: Annotated[Floats32, "ue", "padded_term"]
    signs: Annotated[Floats32, "ue", "neighbour"]  # −1 for an active neighbour, else 1
    own: Annotated[Floats, "ue"]  # Value × chance, were the UE active
    effects: Annotated[Floats32, "ue", "neighbour"]  # Of a neighbour's flip, on an active UE
    on_others: Annotated[Floats, "ue"]  # The sum of the effects of its flip
    free_at: Annotated[Ints, "ue"]  # The step from which it may flip again
    changes: Annotated[Floats32, "neighbour"]  # Scratch


@stage
def enter(graph: Graph, walk: Walk, members: Bools) -> None:
    """Build the loads and signs of a set from nothing, and clear the rest."""
    for ue in range(len(members)):
        walk.active[ue], walk.on_others[ue], walk.free_at[ue] = False, 0, 0
        for term in range(0, walk.loads.shape[1], LANES):
            store(load(graph.floor, ue, term), walk.loads, ue, term)
        for place in range(walk.signs.shape[1]):
            walk.signs[ue, place], walk.effects[ue, place] = 1, 0
    for ue in range(len(members)):
        if members[ue]:
            _toggle(graph, walk, ue)
    for ue in range(len(members)):
        _round_loads(walk, ue)


@stage
def assess_all(graph: Graph, walk: Walk) -> float:
    """Work out all gains, after `enter`. Returns the set's value."""
    value = 0.0
    for ue in range(len(walk.own)):
        _assess(graph, walk, ue)
        value += walk.own[ue] * walk.active[ue]
    return value


@inline
def gain(walk: Walk, ue: int) -> float:
    """What the UE's flip adds to the set's value."""
    return float(walk.on_others[ue] + (1 - 2 * walk.active[ue]) * walk.own[ue])


@stage
def flip(graph: Graph, walk: Walk, ue: int) -> None:
    """Let a UE join or leave, and renew the gains."""
    _toggle(graph, walk, ue)
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        _round_loads(walk, graph.edge_victim[edge])
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        _assess(graph, walk, graph.edge_victim[edge])
    if walk.active[ue]:
        _assess(graph, walk, ue)
    else:
        for place in range(len(walk.changes)):
            walk.on_others[graph.neighbours[ue, place]] -= walk.effects[ue, place]
            walk.effects[ue, place] = 0


@stage
def _toggle(graph: Graph, walk: Walk, ue: int) -> None:
    sign = -1.0 if walk.active[ue] else 1.0
    walk.active[ue] = sign > 0
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        victim = graph.edge_victim[edge]
        walk.signs[victim, graph.edge_place[edge]] = -sign
        for term in range(0, walk.loads.shape[1], LANES):
            loads = load(walk.loads, victim, term) + sign * load(graph.edge_harm, edge, term)
            store(loads, walk.loads, victim, term)


@inline
def _round_loads(walk: Walk, ue: int) -> None:
    for term in range(0, walk.loads.shape[1], LANES):
        store(larger(load(walk.loads, ue, term), 0), walk.rounded_loads, ue, term)


@inline
def _assess(graph: Graph, walk: Walk, ue: int) -> None:
    """Renew the UE's own value, and what its neighbours' flips would do to it."""
    loads, worth, threshold = walk.rounded_loads[ue], graph.worth[ue], walk.thresholds[ue]
    chance = chance_now(loads, worth, threshold, graph.sharpness)
    value, changes = walk.values[ue], walk.changes
    walk.own[ue] = value * chance
    if not walk.active[ue]:
        return
    for first in range(0, len(changes), LANES):
        chances = chances_after_flips(
            loads, graph.harm[ue], walk.signs[ue], worth, threshold, graph.sharpness, first
        )
        effects = value * (chances - chance)
        store(effects - load(walk.effects, ue, first), changes, first)
        store(effects, walk.effects, ue, first)
    for place in range(len(changes)):
        walk.on_others[graph.neighbours[ue, place]] += changes[place]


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
