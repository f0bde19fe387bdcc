"""The records that the per-UE kernel reads and writes, and how the links' record is filled."""

from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.extensions import ObservationView
from cellfree_gym.interface.interference import LINKS, Formula, find_neighbourhood
from cellfree_gym.kernel.compiler import LANES, Record, padded

_FORMULA = Formula(diversity=1.2, noise=2.8, leak=1.1, crowding=0.7, efficiency=0.8)
"""Trained agents rest on these, so they stay as they are when `greedy`'s are tuned anew."""


class BatchState(Record):
    """What Python gives to the stages and takes from them, for some networks of one config."""

    places: int
    data_share: float
    information_column: int  # Of the env's observation, or 0 if it does not show the last I.
    is_ergodic: int
    is_fair: int  # Then the stages find the weights themselves, by the next two.
    alpha: float
    episode_slots: int
    turns: Annotated[Bools, "slot", "two", "ue"]  # If a UE is idle, and if it holds a place
    records: Annotated[
        Ints, "network", "two"
    ]  # The addresses of its `NetworkState` and its `LinkState`

    # Given for each slot. The rate factor and the power are the last action's.
    log_weights: Annotated[Floats32, "network", "ue"]
    blocked: Annotated[Bools, "network", "ue"]
    blocking_cost: Annotated[Floats32, "network", "ue"]
    demand: Annotated[Floats32, "network", "ue"]  # The service rate that sends all a UE has
    rate_factor: Annotated[Floats32, "network", "ue"]
    power: Annotated[Floats32, "network", "ue"]

    # Results
    usual_rate: Annotated[Floats32, "network", "ue"]
    profit: Annotated[Floats, "network", "ue"]
    price: Annotated[Floats, "network"]
    rebate: Annotated[Floats, "network"]
    holds: Annotated[Bools, "network", "ue"]
    turn: Annotated[Bools, "network", "ue"]
    credit: Annotated[Floats32, "network", "ue"]
    rows: Annotated[Floats32, "network", "ue", "column"]


class NetworkState(Record):
    """One network's own numbers, laid out for lanes. A truth is 1 or 0."""

    slot: int

    # The last slot
    active: Annotated[Floats32, "padded_ue"]
    eligible: Annotated[Floats32, "padded_ue"]  # Covered, and with something to send
    neglected: Annotated[Floats32, "padded_ue"]  # Eligible, but left out for long
    service: Annotated[Floats32, "padded_ue"]
    tried_rate: Annotated[Floats32, "padded_ue"]  # Or 0
    served: Annotated[Floats32, "padded_ue"]  # Whether the channel bore that rate
    rate: Annotated[Floats32, "padded_ue"]  # Allocated for the coming slot

    # Experience
    usual_rate: Annotated[Floats32, "padded_ue"]
    log_usual_rate: Annotated[Floats32, "padded_ue"]
    usual_sinr: Annotated[Floats32, "padded_ue"]
    error: Annotated[Floats32, "padded_ue"]  # The formula's, in log-SINR
    information: Annotated[Floats32, "padded_ue"]

    # The weights of an α-fair objective
    counted_slots: float
    totals: Annotated[Floats, "padded_ue"]
    strength: Annotated[Floats32, "padded_ue"]

    # The assessment
    log_weights: Annotated[Floats32, "padded_ue"]
    log_utility: Annotated[Floats32, "padded_ue"]
    utility: Annotated[Floats32, "padded_ue"]
    success: Annotated[Floats32, "padded_ue"]
    expected: Annotated[Floats32, "padded_ue"]  # The mean service in that set, over the usual one
    stake: Annotated[Floats32, "padded_ue"]  # The utility that hangs on each unit of `success`
    cost: Annotated[Floats32, "padded_ue"]  # Of its interference, to the others
    due: Annotated[Floats32, "padded_ue"]  # The service that would earn a UE its utility
    earned: Annotated[Floats32, "padded_ue"]

    # Scratch
    ranking: Annotated[Floats, "two", "ue"]
    flip: Annotated[Floats32, "padded_ue"]
    threshold: Annotated[Floats32, "padded_ue"]
    margin: Annotated[Floats32, "padded_ue"]
    divisor: Annotated[Floats32, "link", "padded_ue"]
    share: Annotated[Floats32, "link", "padded_ue"]


class LinkState(Record):
    """One network's `Formula`. Uncovered UEs have no weights and no neighbours.

    A neighbour adds to the inverse SINRs of a few of a UE's links only. What it adds stands twice,
    so that each use reads in order: by source, and by victim. There a *piece* is what a block of
    eight neighbours adds to one link, and pieces of zeros are left out.
    """

    weights: Annotated[Floats32, "link", "padded_ue"]
    inverse_sinrs: Annotated[Floats, "link", "padded_ue"]
    counted_power: Annotated[Floats32, "padded_ue"]

    # By source
    first_effect: Annotated[Indices, "ue_and_end"]
    effect_place: Annotated[Indices, "effect"]  # A place in the flat `inverse_sinrs`
    caused: Annotated[Floats32, "effect"]

    # By victim
    num_neighbours: Annotated[Indices, "ue"]
    neighbours: Annotated[Indices, "ue", "neighbour"]
    pieces: Annotated[Indices, "ue", "block", "two"]  # The first, and the end
    piece_link: Annotated[Indices, "piece"]
    suffered: Annotated[Floats32, "piece", "lane"]

    # Scratch
    losses: Annotated[Floats32, "neighbour"]


def link_state(view: ObservationView, config: Config) -> LinkState:
    """Work out who interferes with whom, for a network in which nobody transmits yet."""
    ues, num_ues = np.flatnonzero(view.covered), config.num_ues
    sizes = {"ue": num_ues, "ue_and_end": num_ues + 1, "padded_ue": padded(num_ues)}
    sizes |= {"link": LINKS, "lane": LANES, "two": 2}
    if len(ues) == 0:
        return LinkState(neighbour=0, block=0, effect=0, piece=0, **sizes)
    around = find_neighbourhood(view, config)
    weights, floor, residual = _FORMULA.powers(around)
    scale = around.serving * around.beams / around.signal
    added = residual * (_FORMULA.leak * scale[:, None])

    # Neighbours that reach the same links come together, and those that reach none come last.
    reached = (added > 0) @ 2.0 ** -np.arange(LINKS)
    by_links = np.arange(len(ues))[:, None], np.argsort(-reached, kind="stable")
    added, sources = added[by_links], ues[around.neighbours[by_links]]
    pieces = added.reshape(len(ues), -1, LANES, LINKS).mT
    kept, effects = np.asarray(pieces.any(axis=-1)), added.nonzero()
    sizes |= {"neighbour": sources.shape[1], "block": kept.shape[1]}
    links = LinkState(effect=len(effects[0]), piece=int(kept.sum()), **sizes)
    links.weights[:, ues], links.inverse_sinrs[:, ues] = weights.T, (floor * scale).T

    ends = kept.sum(axis=-1).cumsum().reshape(len(ues), -1)
    links.neighbours[ues], links.num_neighbours[ues] = sources, np.count_nonzero(reached, axis=1)
    links.pieces[ues] = np.stack([ends - kept.sum(axis=-1), ends], axis=-1)
    links.piece_link[:], links.suffered[:] = kept.nonzero()[-1], pieces[kept]

    victim, place, link = effects
    source = sources[victim, place]
    by_source = np.argsort(source, kind="stable")
    links.first_effect[1:] = np.bincount(source, minlength=num_ues).cumsum()
    links.effect_place[:] = (link * padded(num_ues) + ues[victim])[by_source]
    links.caused[:] = added[effects][by_source]
    return links
