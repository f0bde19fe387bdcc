"""The network's inputs. Stored weights depend on every number in this file.

A *link* is one of a UE's strongest links. A *pair* is a UE and one of its neighbours, and a
*clash* is a pair at one link where they share a beam.
"""

from typing import Any, NamedTuple

import numpy as np

from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.interference import LINKS, Neighbourhood, estimate_nulling

LINK_FEATURES = 14
CLASH_FEATURES = 7


class Features(NamedTuple):
    """NumPy arrays or torch tensors. Powers are relative to the link's signal."""

    link: Any
    """(UE, LINKS, LINK_FEATURES)"""
    serving: Any
    """(UE, LINKS): the link's beams if it can serve, else 0."""
    noise: Any
    """(UE, LINKS)"""
    clutter: Any
    """(UE, LINKS)"""
    clash: Any
    """(clash, CLASH_FEATURES)"""
    residual: Any
    """(clash,)"""
    clash_link: Any
    """(clash,): its index in a flat (UE, LINKS) array."""
    clash_pair: Any
    """(clash,): its index among the pairs."""
    clash_cell: Any
    """(clash,): its index in a flat (UE, neighbour, LINKS) array."""
    pair_cell: Any
    """(pair,): its index in a flat (UE, neighbour) array."""
    width: int
    """The length of a list of neighbours."""


def describe_network(config: Config) -> Floats32:
    """What the links do not show: the lack of pilots, the antennas and the unseen RUs."""
    crowd = min(config.max_active, config.num_ues) / config.pilot_length
    unseen = 1 - min(LINKS, config.observed_links, config.num_rus) / config.num_rus
    logs = np.clip(np.log([crowd / 2, config.num_antennas / 8]), -1, 2)
    return np.array([*logs, 2 * unseen], np.float32)


def describe(around: Neighbourhood, network: Floats32) -> Features:
    """`network` is the result of `describe_network`, once or for each UE."""
    clutter, audible, elsewhere, residual = estimate_nulling(around, crowding=0.6, efficiency=0.7)
    signal, noise = around.signal, 1 + around.background
    quality = around.serving * signal / clutter
    sinr = quality.sum(axis=1, keepdims=True)
    heard = 1 + audible.sum(axis=2, keepdims=True)
    bite = audible / heard
    link = [
        _squash(signal / 8),
        _squash(noise),
        _squash(signal / clutter),
        _squash(clutter / noise),
        _squash(sinr / 5),
        3 * quality / sinr,
        around.serving - 0.5,
        np.log(around.beams),
        np.linspace(-1, 1, LINKS),
        np.log1p(around.active_share[:, None] * bite.sum(axis=1)),
        np.log(np.maximum(around.active_share[:, None], 0.1) / 0.4),
        *np.atleast_2d(network).T[..., None],
    ]

    width = around.interference.shape[1]
    cell = np.flatnonzero(around.interference)
    pair_cell, pair = np.unique(cell // LINKS, return_inverse=True)
    at = cell // (width * LINKS) * LINKS + cell % LINKS
    power, other_links = around.interference.take(cell), elsewhere.take(cell)
    stake = np.einsum("unl,ul->un", bite, quality / sinr)
    clash = [
        _squash(power / signal.take(at)),
        _squash(power / noise.take(at)),
        _squash(audible.take(cell) + 0.01),
        _squash(1 + other_links),
        2 * bite.take(cell),
        2 * other_links / heard.take(cell // LINKS),
        5 * stake.take(cell // LINKS),
    ]
    per_beam = signal / around.beams
    return Features(
        np.stack(np.broadcast_arrays(*link), axis=-1, dtype=np.float32),
        around.serving * around.beams,
        noise / per_beam,
        clutter / per_beam,
        np.stack(clash, axis=-1, dtype=np.float32),
        residual.take(cell) / per_beam.take(at),
        at,
        pair,
        cell,
        pair_cell,
        width,
    )


def _squash(ratios: Any) -> Any:
    """A bounded logarithm, so that an extreme site stays near what the network knows."""
    return 4 * np.tanh(np.log(ratios + 1e-9) / 8)
