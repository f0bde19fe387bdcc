"""One set of UEs, kept together with what each UE's joining or leaving would gain.

The set's value is Σ value[k]·chance[k] over its members. A flip touches only the UEs that have
the flipped one as a neighbour, so its cost does not grow with the network.
"""

from typing import Annotated

from cellfree_baselines.greedy.kernel.chance import chance_now, chances_after_flips
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.kernel.compiler import LANES, Record, inline, larger, load, stage, store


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
