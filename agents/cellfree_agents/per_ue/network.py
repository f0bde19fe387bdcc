"""The perceptron, in operations that NumPy and torch both have."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

WIDTH = 48
CONTROLS = ("schedule", "rate", "power")
"""The actor's first outputs: the logit of asking for a slot, and the other two's means."""
ACTOR_OUTPUTS = 2 * len(CONTROLS) - 1
"""The rest set the noise of those two in training."""
LAYERS = 3


def shapes(outputs: int = ACTOR_OUTPUTS) -> dict[str, tuple[int, ...]]:
    sizes = (len(PER_UE_COLUMNS), *[WIDTH] * (LAYERS - 1), outputs)
    named: dict[str, tuple[int, ...]] = {}
    for layer, shape in enumerate(pairwise(sizes)):
        named |= {f"weight_{layer}": shape, f"bias_{layer}": shape[1:]}
    return named


def forward(arrays: Mapping[str, Any], rows: Any) -> Any:
    """From (agent, column) to (agent, output)."""
    for layer in range(LAYERS):
        inputs = rows.clip(0, None) if layer else rows
        rows = inputs @ arrays[f"weight_{layer}"] + arrays[f"bias_{layer}"]
    return rows


def log_noise(outputs: Any) -> Any:
    """The logarithm of a control's standard deviation, which starts at 0.2."""
    return outputs.clip(-3, 1) - 1.6
