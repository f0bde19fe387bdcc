"""The network that turns features into a chance model, for NumPy and for torch alike.

It runs when the links change. Its layers are shared by all links, pairs and clashes, so it fits
any network. Its outputs are bounded factors on the physical ratios of noise and interference to
signal, and each link gets `HEADS` terms of the chance model.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cellfree_agents.planner.features import CLASH_FEATURES, LINK_FEATURES, Features
from cellfree_gym.interface.interference import LINKS

HEADS = 2
TERMS = HEADS * LINKS
_LINK, _CLASH, _KINDS = 64, 48, 8
LAYERS = {
    "link_in": (LINK_FEATURES, _LINK),
    "link_pool": (_LINK, _LINK),
    "link_hidden": (_LINK, _LINK),
    "link_context": (_LINK, _CLASH),
    "clash_in": (CLASH_FEATURES, _CLASH),
    "pair_hidden": (_CLASH, _CLASH),
    "clash_hidden": (_CLASH, _CLASH),
    "link_out": (_LINK, (3 + _KINDS) * HEADS),
    "clash_out": (_CLASH, HEADS),
    "pair_out": (_CLASH, _KINDS),
}
SHAPES: dict[str, tuple[int, ...]] = {f"{name}.weight": shape for name, shape in LAYERS.items()}
SHAPES |= {f"{name}.bias": shape[1:] for name, shape in LAYERS.items()}

_LARGEST_LOG_FACTOR = 5.0


class Operations(NamedTuple):
    """What NumPy and torch spell differently."""

    affine: Callable[[Any, Any, Any], Any]
    relu: Callable[[Any], Any]
    exp: Callable[[Any], Any]
    tanh: Callable[[Any], Any]
    gather: Callable[[Any, Any], Any]
    """(rows, index): rows[index]."""
    scatter: Callable[[Any, Any, int], Any]
    """(rows, index, count): `count` rows, each the sum of those that have its index."""


def _scatter(rows: Any, index: Any, count: int) -> Any:
    ones, starts = np.ones(len(index), rows.dtype), np.arange(len(index) + 1)
    return sparse.csc_array((ones, index, starts), shape=(count, len(index))) @ rows


NUMPY = Operations(
    lambda inputs, weight, bias: inputs @ weight + bias,
    lambda x: np.maximum(x, 0),
    np.exp,
    np.tanh,
    lambda rows, index: rows[index],
    _scatter,
)


def forward(ops: Operations, weights: Mapping[str, Any], x: Features) -> tuple[Any, Any, Any]:
    """The `floor`, `worth` and `harm` of a `SuccessModel`."""

    def layer(name: str, inputs: Any) -> Any:
        return ops.affine(inputs, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def factors(name: str, inputs: Any) -> Any:
        return ops.exp(_LARGEST_LOG_FACTOR * ops.tanh(layer(name, inputs) / _LARGEST_LOG_FACTOR))

    ues, pairs = len(x.link), len(x.pair_cell)
    link = ops.relu(layer("link_in", x.link))
    link = ops.relu(layer("link_hidden", link) + layer("link_pool", link.mean(1))[:, None])
    context = layer("link_context", link).reshape(-1, _CLASH)
    clash = ops.relu(layer("clash_in", x.clash) + ops.gather(context, x.clash_link))
    pair = ops.relu(layer("pair_hidden", ops.scatter(clash, x.clash_pair, pairs) / 2))
    clash = ops.relu(layer("clash_hidden", clash) + ops.gather(pair, x.clash_pair))

    own = factors("link_out", link).reshape(ues, LINKS, HEADS, 3 + _KINDS)
    scale = own[..., 0].reshape(ues, TERMS)
    floor = 2 * (own[..., 1] * x.noise[..., None]).reshape(ues, TERMS)
    worth = (own[..., 2] * x.serving[..., None]).reshape(ues, TERMS) / HEADS

    direct = factors("clash_out", clash) * x.residual[:, None]
    direct = ops.scatter(direct, x.clash_cell, ues * x.width * LINKS).reshape(ues, x.width, TERMS)
    # A neighbour also harms links that do not hear it: it spoils their cancelling of others.
    kinds = ops.scatter(factors("pair_out", pair), x.pair_cell, ues * x.width)
    exposure = (own[..., 3:] * x.clutter[..., None, None]).reshape(ues, TERMS, _KINDS)
    indirect = 1e-3 * kinds.reshape(ues, x.width, _KINDS) @ exposure.mT
    return scale * floor, worth, scale[:, None] * (direct + indirect)
