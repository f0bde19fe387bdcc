"""The planner's head: a graph network that turns the links into `Greedy`'s `SuccessModel`.

It runs when the links change. A *link* is one of a UE's strongest links. A *pair* is a UE and one
of its neighbours, and an *overlap* ("clash" in the arrays' names) is a pair at one link where they
share a beam. All links, pairs and overlaps share their layers, so it fits any network. Its outputs
are bounded factors on the physical ratios of noise and interference to signal, and each link gets
`HEADS` terms of the model. Stored weights depend on every number in this file.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cellfree_agents.layers import Array, dense_shapes, gather, library, linear, relu, scatter_sum
from cellfree_baselines.greedy.search import SuccessModel, build_model
from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.interference import LINKS, Neighbourhood, estimate_nulling

_LINK_FEATURES, _OVERLAP_FEATURES = 14, 7
HEADS = 2
TERMS = HEADS * LINKS
_LINK, _OVERLAP, _KINDS = 64, 48, 8
LAYERS = {
    "link_in": (_LINK_FEATURES, _LINK),
    "link_pool": (_LINK, _LINK),
    "link_hidden": (_LINK, _LINK),
    "link_context": (_LINK, _OVERLAP),
    "clash_in": (_OVERLAP_FEATURES, _OVERLAP),
    "pair_hidden": (_OVERLAP, _OVERLAP),
    "clash_hidden": (_OVERLAP, _OVERLAP),
    "link_out": (_LINK, (3 + _KINDS) * HEADS),
    "clash_out": (_OVERLAP, HEADS),
    "pair_out": (_OVERLAP, _KINDS),
}
SHAPES = dense_shapes(LAYERS)
_LARGEST_LOG_FACTOR = 5.0


class PlannerFeatures(NamedTuple):
    """NumPy arrays or torch tensors. Powers are relative to the link's signal."""

    link: Array
    """(UE, LINKS, _LINK_FEATURES)"""
    serving: Array
    """(UE, LINKS): the link's beams if it can serve, else 0."""
    noise: Array
    """(UE, LINKS)"""
    disturbance: Array
    """(UE, LINKS): the noise and the usual residual interference."""
    overlap: Array
    """(overlap, _OVERLAP_FEATURES)"""
    residual: Array
    """(overlap,)"""
    overlap_link: Array
    """(overlap,): its index in a flat (UE, LINKS) array."""
    overlap_pair: Array
    """(overlap,): its index among the pairs."""
    overlap_cell: Array
    """(overlap,): its index in a flat (UE, neighbour, LINKS) array."""
    pair_cell: Array
    """(pair,): its index in a flat (UE, neighbour) array."""
    width: int
    """The length of a list of neighbours."""


def describe_network(config: Config) -> Floats32:
    """What the links do not show: the lack of pilots, the antennas and the unseen RUs."""
    pilot_reuse = min(config.max_active, config.num_ues) / config.pilot_length
    unseen = 1 - min(LINKS, config.observed_links, config.num_rus) / config.num_rus
    logs = np.clip(np.log([pilot_reuse / 2, config.num_antennas / 8]), -1, 2)
    return np.array([*logs, 2 * unseen], np.float32)


def describe(around: Neighbourhood, network: Floats32) -> PlannerFeatures:
    """Work out the features. `network` is the result of `describe_network`, once or for each UE."""
    disturbance, audible, elsewhere, residual = estimate_nulling(
        around, crowding=0.6, efficiency=0.7
    )
    signal, noise = around.signal, 1 + around.background
    quality = around.serving * signal / disturbance
    sinr = quality.sum(axis=1, keepdims=True)
    heard = 1 + audible.sum(axis=2, keepdims=True)
    share = audible / heard
    link = [
        _squash(signal / 8),
        _squash(noise),
        _squash(signal / disturbance),
        _squash(disturbance / noise),
        _squash(sinr / 5),
        3 * quality / sinr,
        around.serving - 0.5,
        np.log(around.beams),
        np.linspace(-1, 1, LINKS),
        np.log1p(around.active_share[:, None] * share.sum(axis=1)),
        np.log(np.maximum(around.active_share[:, None], 0.1) / 0.4),
        *np.atleast_2d(network).T[..., None],
    ]

    width = around.interference.shape[1]
    cell = np.flatnonzero(around.interference)
    pair_cell, pair = np.unique(cell // LINKS, return_inverse=True)
    at = cell // (width * LINKS) * LINKS + cell % LINKS
    power, other_links = around.interference.take(cell), elsewhere.take(cell)
    weighted_share = np.einsum("unl,ul->un", share, quality / sinr)
    overlap = [
        _squash(power / signal.take(at)),
        _squash(power / noise.take(at)),
        _squash(audible.take(cell) + 0.01),
        _squash(1 + other_links),
        2 * share.take(cell),
        2 * other_links / heard.take(cell // LINKS),
        5 * weighted_share.take(cell // LINKS),
    ]
    per_beam = signal / around.beams
    return PlannerFeatures(
        np.stack(np.broadcast_arrays(*link), axis=-1, dtype=np.float32),
        around.serving * around.beams,
        noise / per_beam,
        disturbance / per_beam,
        np.stack(overlap, axis=-1, dtype=np.float32),
        residual.take(cell) / per_beam.take(at),
        at,
        pair,
        cell,
        pair_cell,
        width,
    )


def _squash(ratios: Array) -> Array:
    """A bounded logarithm, so that an extreme site stays near what the network knows."""
    return 4 * np.tanh(np.log(ratios + 1e-9) / 8)


def forward(weights: Mapping[str, Array], x: PlannerFeatures) -> tuple[Array, Array, Array]:
    """The `floor`, `branch_weights` and `interference` of a `SuccessModel`."""
    xp = library(x.link)

    def layer(name: str, inputs: Array) -> Array:
        return linear(inputs, weights[f"{name}.weight"].T, weights[f"{name}.bias"])

    def factors(name: str, inputs: Array) -> Array:
        return xp.exp(_LARGEST_LOG_FACTOR * xp.tanh(layer(name, inputs) / _LARGEST_LOG_FACTOR))

    ues, pairs = len(x.link), len(x.pair_cell)
    link = relu(layer("link_in", x.link))
    link = relu(layer("link_hidden", link) + layer("link_pool", link.mean(1))[:, None])
    context = layer("link_context", link).reshape(-1, _OVERLAP)
    overlap = relu(layer("clash_in", x.overlap) + gather(context, x.overlap_link))
    pair = relu(layer("pair_hidden", scatter_sum(overlap, x.overlap_pair, pairs) / 2))
    overlap = relu(layer("clash_hidden", overlap) + gather(pair, x.overlap_pair))

    own = factors("link_out", link).reshape(ues, LINKS, HEADS, 3 + _KINDS)
    scale = own[..., 0].reshape(ues, TERMS)
    floor = 2 * (own[..., 1] * x.noise[..., None]).reshape(ues, TERMS)
    branch_weights = (own[..., 2] * x.serving[..., None]).reshape(ues, TERMS) / HEADS

    direct = factors("clash_out", overlap) * x.residual[:, None]
    direct = scatter_sum(direct, x.overlap_cell, ues * x.width * LINKS).reshape(ues, x.width, TERMS)
    # A neighbour also disturbs links that do not hear it: it spoils their cancelling of others.
    kinds = scatter_sum(factors("pair_out", pair), x.pair_cell, ues * x.width)
    exposure = (own[..., 3:] * x.disturbance[..., None, None]).reshape(ues, TERMS, _KINDS)
    indirect = 1e-3 * kinds.reshape(ues, x.width, _KINDS) @ exposure.mT
    return scale * floor, branch_weights, scale[:, None] * (direct + indirect)


def predict(arrays: Mapping[str, Floats32], around: Neighbourhood, config: Config) -> SuccessModel:
    """Run the network on the UEs' neighbourhoods."""
    network = describe_network(config)
    return build_model(around, lambda part: forward(arrays, describe(part, network)))
