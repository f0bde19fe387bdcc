"""Two small networks that all UEs share, for NumPy and for torch alike.

The *level* network gives the distribution of a member's level in the coming slot, as a mixture of
logistic distributions. The *prospect* network gives what a UE would carry per slot from now until
it leaves the set, as a logarithm. Both correct greedy's tracks, which an output of 0 leaves as
they are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellfree_agents.tracker.features import FEATURES

COMPONENTS = 3
_OUTPUTS = {"level": 3 * COMPONENTS, "prospect": 1}
_WIDTHS = {"level": 96, "prospect": 64}
LAYERS = {
    f"{name}_{layer}": shape
    for name, width in _WIDTHS.items()
    for layer, shape in (
        ("in", (FEATURES, width)),
        ("hidden", (width, width)),
        ("out", (width, _OUTPUTS[name])),
    )
}
SHAPES: dict[str, tuple[int, ...]] = {f"{name}.weight": shape for name, shape in LAYERS.items()}
SHAPES |= {f"{name}.bias": shape[1:] for name, shape in LAYERS.items()}
SHAPES |= {"features.mean": (FEATURES,), "features.spread": (FEATURES,)}

_LARGEST_INPUT, _LARGEST_OUTPUT = 6.0, 6.0


def forward(weights: Mapping[str, Any], name: str, features: Any, relu: Any = None) -> Any:
    """The outputs of the network `name`."""
    x = (features - weights["features.mean"]) / weights["features.spread"]
    x = x.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
    for layer in ("in", "hidden", "out"):
        x = x @ weights[f"{name}_{layer}.weight"] + weights[f"{name}_{layer}.bias"]
        if layer != "out":
            x = np.maximum(x, 0) if relu is None else relu(x)
    return x.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)


def mixture(xp: Any, outputs: Any, deviations: Any) -> tuple[Any, Any, Any]:
    """(UE, COMPONENTS) shares, centres and widths, around the tracks' predicted level.

    The components start as a sharp peak, a wider one, and a drop. `xp` is NumPy or torch.
    """

    def row(*values: float) -> Any:
        return xp.asarray(values, dtype=xp.float32)

    odds, shifts, stretches = (outputs[:, i : i + COMPONENTS] for i in range(0, 9, COMPONENTS))
    odds = xp.exp(odds + row(1, 0, -1))
    centres = deviations[:, None] * shifts - row(0, 0.1, 0.6)
    widths = xp.exp(stretches) * (deviations[:, None] * row(0.3, 0.6, 0) + row(0, 0, 0.5))
    return odds / odds.sum(1)[:, None], centres, widths
