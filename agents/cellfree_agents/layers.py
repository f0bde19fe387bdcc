"""Layers of neural networks that take NumPy arrays and torch tensors alike.

So each network is written once: it is trained in torch, and runs without it.
"""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Array: TypeAlias = Any
"""A NumPy array or a torch tensor."""
Shapes: TypeAlias = dict[str, tuple[int, ...]]


def library(array: Array) -> Any:
    """The module `numpy` or `torch`, whichever the array belongs to."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


def relu(x: Array) -> Array:
    return np.maximum(x, 0) if library(x) is np else x.relu()


def softplus(x: Array) -> Array:
    return np.logaddexp(x, 0) if library(x) is np else library(x).nn.functional.softplus(x)


def linear(x: Array, weight: Array, bias: Array) -> Array:
    """x·weightᵀ + bias."""
    if library(x) is np:
        return x @ weight.T + bias
    return library(x).nn.functional.linear(x, weight, bias)


def join(fixed: Array, changing: Array) -> Array:
    """Concatenate along the last axis. A tensor `fixed` is broadcast over the other's batch."""
    if library(fixed) is not np:
        fixed = fixed.expand(*changing.shape[:-1], -1)
    return library(fixed).concatenate([fixed, changing], -1)


def gather(rows: Array, index: Array) -> Array:
    """rows[index], with a fast gradient."""
    return rows[index] if library(rows) is np else rows.index_select(0, index)


def scatter_sum(rows: Array, index: Array, count: int, precision: type = np.float32) -> Array:
    """`count` rows, each the sum of those that have its index. NumPy adds in `precision`."""
    if library(rows) is not np:
        return rows.new_zeros(count, rows.shape[1]).index_add_(0, index, rows)
    columns: Any = np.ones(len(index), precision), index, np.arange(len(index) + 1)
    sums = sparse.csc_array(columns, shape=(count, len(index))) @ rows
    return sums.astype(rows.dtype, copy=False)


def perceptron(
    weights: Mapping[str, Array], layers: Iterable[object], x: Array, key: str = "{layer}.{part}"
) -> Array:
    """Run the dense `layers`, with a ReLU between them. `key` forms their arrays' names."""
    for depth, layer in enumerate(layers):
        weight, bias = (weights[key.format(layer=layer, part=part)] for part in ("weight", "bias"))
        x = (relu(x) if depth else x) @ weight + bias
    return x


def dense_shapes(layers: Mapping[Any, tuple[int, int]], key: str = "{layer}.{part}") -> Shapes:
    """The arrays of dense layers that have these (inputs, outputs)."""
    return {
        key.format(layer=layer, part=part): shape
        for layer, sizes in layers.items()
        for part, shape in (("weight", sizes), ("bias", sizes[1:]))
    }
