"""The compiled set search: it maximises Σ value[k]·P[k] over the members of a set of UEs.

P is the success probability of `SuccessModel`. The search takes the best set of a pool, and
improves it by tabu search (Glover, 1989). A *flip* lets one UE join or leave. It touches only the
UEs that have the flipped one as a neighbour, so its cost does not grow with the network.
"""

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

RATE_SHARE = 0.0
"""As a sharpness, it puts t / (1 + t) in the place of the success probability."""
_ZERO = np.float32(0)
_SURE_MARGIN = 2e4
"""Its eighth power fits 32 bits."""
_LEAST_GAIN = 1e-6
"""Relative. Less than this is rounding."""


class InterferenceGraph(Record):
    """A `SuccessModel`, laid out for lanes. An edge is one place in one UE's list of neighbours."""

    sharpness: float
    floor: Annotated[Floats32, "ue", "padded_branch"]
    branch_weights: Annotated[Floats32, "ue", "padded_branch"]
    interference: Annotated[Floats32, "ue", "branch", "neighbour"]
    neighbours: Annotated[Indices, "ue", "neighbour"]
    first_edge: Annotated[Indices, "ue_and_end"]  # Edges are sorted by the UE that interferes.
    edge_victim: Annotated[Indices, "edge"]
    edge_place: Annotated[Indices, "edge"]
    edge_interference: Annotated[Floats32, "edge", "padded_branch"]
    first_conflict: Annotated[Ints, "ue_and_end"]
    conflicts: Annotated[Ints, "conflict"]  # The UEs that cannot be in a set with each UE


class SearchState(Record):
    """The set at which the search stands, and what each UE's flip would gain.

    Running sums are 64-bit, so that a strong UE's leaving does not swamp the weak ones.
    """

    values: Annotated[Floats32, "ue"]
    thresholds: Annotated[Floats32, "ue"]
    active: Annotated[Bools, "ue"]
    exact_sums: Annotated[Floats, "ue", "padded_branch"]
    inverse_sinrs: Annotated[Floats32, "ue", "padded_branch"]  # Those sums, rounded
    signs: Annotated[Floats32, "ue", "neighbour"]  # −1 for an active neighbour, else 1
    own: Annotated[Floats, "ue"]  # Value × success probability, were the UE active
    effects: Annotated[Floats32, "ue", "neighbour"]  # Of a neighbour's flip, on an active UE
    on_others: Annotated[Floats, "ue"]  # The sum of the effects of its flip
    free_at: Annotated[Ints, "ue"]  # The step from which it may flip again
    changes: Annotated[Floats32, "neighbour"]  # Scratch


class PoolState(Record):
    """The good sets found so far, and the set that was chosen last."""

    places: int
    members: Annotated[Bools, "ue", "set"]
    inverse_sinrs: Annotated[Floats32, "ue", "branch", "padded_set"]
    last_used: Annotated[Ints, "set"]
    chosen: Annotated[Bools, "ue"]
    chosen_success: Annotated[Floats32, "ue"]  # Each UE's probability, were it a member
    # Scratch
    success: Annotated[Floats32, "ue", "padded_set"]
    totals: Annotated[Floats, "set"]


_graph_at, _state_at, _pool_at = InterferenceGraph.at, SearchState.at, PoolState.at


@entry("void(i8, i8, i8, i8[::1])", "the set search")
def choose_set(graph_address: int, state_address: int, pool_address: int, tenures: Ints) -> None:
    """Choose the best set that can be found for the state's values and thresholds.

    A set that beats the pool replaces the one that was unused longest.
    """
    graph, state, pool = _graph_at(graph_address), _state_at(state_address), _pool_at(pool_address)
    best, stalest, now = _choose_from_pool(graph, state, pool), 0, 0
    for index in range(len(pool.last_used)):
        now = max(now, pool.last_used[index] + 1)
        if pool.last_used[index] < pool.last_used[stalest]:
            stalest = index
    if len(tenures) and _improve(graph, state, pool.places, tenures, pool.chosen):
        best = stalest
        _keep_chosen(graph, state, pool, best)
    pool.last_used[best] = now


@stage
def _choose_from_pool(graph: InterferenceGraph, state: SearchState, pool: PoolState) -> int:
    """Choose the pool's best set, and return its index. The sets fill the lanes."""
    totals, success, best = pool.totals, pool.success, 0
    for index in range(len(totals)):
        totals[index] = 0
    for ue in range(len(success)):
        inverse, weights = pool.inverse_sinrs[ue], graph.branch_weights[ue]
        threshold = state.thresholds[ue]
        for first in range(0, len(totals), LANES):
            margin = splat(_ZERO)
            for branch in range(len(inverse)):
                margin += weights[branch] / (1 + threshold * load(inverse, branch, first))
            store(_success(smaller(margin, _SURE_MARGIN), graph.sharpness), success, ue, first)
        for index in range(len(totals)):
            totals[index] += state.values[ue] * success[ue, index] * pool.members[ue, index]
    for index in range(len(totals)):
        if totals[index] > totals[best]:
            best = index
    for ue in range(len(success)):
        pool.chosen[ue], pool.chosen_success[ue] = pool.members[ue, best], success[ue, best]
    return best


@stage
def _keep_chosen(graph: InterferenceGraph, state: SearchState, pool: PoolState, index: int) -> None:
    _enter(graph, state, pool.chosen)
    for ue in range(len(pool.chosen)):
        pool.members[ue, index] = pool.chosen[ue]
        pool.chosen_success[ue] = _success_now(graph, state, ue)
        for branch in range(pool.inverse_sinrs.shape[1]):
            pool.inverse_sinrs[ue, branch, index] = state.inverse_sinrs[ue, branch]


@stage
def _improve(
    graph: InterferenceGraph, state: SearchState, places: int, tenures: Ints, best: Bools
) -> bool:
    """Search from the set `best`, by one flip per tenure. A better set on the way replaces it.

    Each flip is the most gainful one, even at a loss, and cannot be undone for its tenure.
    A swap is two flips, by way of a set that is one too large. A UE that joins pushes out
    those that it conflicts with. UEs of value 0 leave first, and stay out.
    """
    trimmed, size, value = False, 0, 0.0
    for ue in range(len(best)):
        trimmed |= best[ue] & (state.values[ue] == 0)
        best[ue] &= state.values[ue] > 0
        size += best[ue]
    _enter(graph, state, best)
    for ue in range(len(best)):
        _assess(graph, state, ue)
        value += state.own[ue] * best[ue]
    start = record = value
    for step in range(len(tenures)):
        ue = _best_flip(graph, state, step, size > places)
        if ue < 0:
            continue
        end = graph.first_conflict[ue + 1]
        for index in range(graph.first_conflict[ue], end + 1):
            mover = graph.conflicts[index] if index < end else ue
            if mover == ue or state.active[mover]:
                state.free_at[mover] = step + 1 + tenures[step]
                value += _gain(state, mover)
                _flip(graph, state, mover)
                size += 1 if state.active[mover] else -1
        if size <= places and value > record * (1 + _LEAST_GAIN):
            record = value
            for ue in range(len(best)):
                best[ue] = state.active[ue]
    return trimmed or record > start


@stage
def _best_flip(graph: InterferenceGraph, state: SearchState, step: int, must_leave: bool) -> int:
    """The free UE whose flip gains most, or −1."""
    best, most = -1, -np.inf
    for ue in range(len(state.free_at)):
        allowed = (state.free_at[ue] <= step) & (state.active[ue] | (not must_leave))
        if allowed & (state.values[ue] > 0) & (_gain(state, ue) > most):
            net = _gain(state, ue) - _conflict_cost(graph, state, step, ue)
            if net > most:
                best, most = ue, net
    return best


@inline
def _conflict_cost(graph: InterferenceGraph, state: SearchState, step: int, ue: int) -> float:
    """Roughly what the set loses as the UE pushes others out: infinite if one is not free to go."""
    cost = 0.0
    for index in range(graph.first_conflict[ue], graph.first_conflict[ue + 1]):
        other = graph.conflicts[index]
        if state.active[other]:
            cost += max(-_gain(state, other), 0.0) if state.free_at[other] <= step else np.inf
    return cost


@inline
def _gain(state: SearchState, ue: int) -> float:
    """What the UE's flip adds to the set's value."""
    return float(state.on_others[ue] + (1 - 2 * state.active[ue]) * state.own[ue])


@stage
def _enter(graph: InterferenceGraph, state: SearchState, members: Bools) -> None:
    """Build the inverse SINRs and signs of a set from nothing, and clear the rest."""
    for ue in range(len(members)):
        state.active[ue], state.on_others[ue], state.free_at[ue] = False, 0, 0
        for branch in range(0, state.exact_sums.shape[1], LANES):
            store(load(graph.floor, ue, branch), state.exact_sums, ue, branch)
        for place in range(state.signs.shape[1]):
            state.signs[ue, place], state.effects[ue, place] = 1, 0
    for ue in range(len(members)):
        if members[ue]:
            _toggle(graph, state, ue)
    for ue in range(len(members)):
        _round_sums(state, ue)


@stage
def _flip(graph: InterferenceGraph, state: SearchState, ue: int) -> None:
    """Let a UE join or leave, and renew the gains."""
    _toggle(graph, state, ue)
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        _round_sums(state, graph.edge_victim[edge])
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        _assess(graph, state, graph.edge_victim[edge])
    if state.active[ue]:
        _assess(graph, state, ue)
    else:
        for place in range(len(state.changes)):
            state.on_others[graph.neighbours[ue, place]] -= state.effects[ue, place]
            state.effects[ue, place] = 0


@stage
def _toggle(graph: InterferenceGraph, state: SearchState, ue: int) -> None:
    sign = -1.0 if state.active[ue] else 1.0
    state.active[ue] = sign > 0
    for edge in range(graph.first_edge[ue], graph.first_edge[ue + 1]):
        victim = graph.edge_victim[edge]
        state.signs[victim, graph.edge_place[edge]] = -sign
        for branch in range(0, state.exact_sums.shape[1], LANES):
            added = sign * load(graph.edge_interference, edge, branch)
            store(load(state.exact_sums, victim, branch) + added, state.exact_sums, victim, branch)


@inline
def _round_sums(state: SearchState, ue: int) -> None:
    for branch in range(0, state.exact_sums.shape[1], LANES):
        store(larger(load(state.exact_sums, ue, branch), 0), state.inverse_sinrs, ue, branch)


@inline
def _assess(graph: InterferenceGraph, state: SearchState, ue: int) -> None:
    """Renew the UE's own value, and what its neighbours' flips would do to it."""
    success, value, changes = _success_now(graph, state, ue), state.values[ue], state.changes
    state.own[ue] = value * success
    if not state.active[ue]:
        return
    for first in range(0, len(changes), LANES):
        effects = value * (_success_after_flips(graph, state, ue, first) - success)
        store(effects - load(state.effects, ue, first), changes, first)
        store(effects, state.effects, ue, first)
    for place in range(len(changes)):
        state.on_others[graph.neighbours[ue, place]] += changes[place]


@inline
def _success_now(graph: InterferenceGraph, state: SearchState, ue: int) -> Lanes:
    """The UE's success probability, as one number. Its branches fill the lanes."""
    inverse, weights = state.inverse_sinrs[ue], graph.branch_weights[ue]
    margin, threshold = splat(_ZERO), state.thresholds[ue]
    for branch in range(0, len(inverse), LANES):
        margin += load(weights, branch) / (1 + threshold * load(inverse, branch))
    return _success(total(margin), graph.sharpness)


@inline
def _success_after_flips(
    graph: InterferenceGraph, state: SearchState, ue: int, first: int
) -> Lanes:
    """The same if one neighbour flips. The neighbours from `first` on fill the lanes."""
    inverse, weights = state.inverse_sinrs[ue], graph.branch_weights[ue]
    interference, sign = graph.interference[ue], load(state.signs, ue, first)
    margin, threshold = splat(_ZERO), state.thresholds[ue]
    for branch in range(len(interference)):
        flipped = larger(inverse[branch] + sign * load(interference, branch, first), 0)
        margin += weights[branch] / (1 + threshold * flipped)
    return _success(smaller(margin, _SURE_MARGIN), graph.sharpness)


@inline
def _success(margin: Lanes, sharpness: float) -> Lanes:
    """The success probability at a margin, of lanes or of one number."""
    steep = margin * (1 + (sharpness - 1) * (margin - 1))
    square = steep * steep
    odds = margin if sharpness == RATE_SHARE else square * square
    return odds / (1 + odds)
