"""The network's equations, written once for NumPy arrays and for torch tensors.

With p[j] the degree to which UE j is active, the rate model predicts UE k's SINR as

    S[k] = Σ over channels c of exp(base[c, k] − Σ over j of p[j]·harm[j, c, k]),

where `harm` comes from the beams that j and k share, and `base` from k's own links and rates.
The policy then climbs the weighted sum of predicted rates in a few rounds of soft selection.
Only those exist twice: in `network.py` for torch, and compiled in `rounds.py`.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

from cellfree_agents.ppo.features import (
    MEETING_FEATURES,
    NEED_FEATURES,
    RATE_FEATURES,
    UE_FEATURES,
    Graph,
    State,
)

Array: TypeAlias = Any

CHANNELS = 4
ROUNDS = 8
MIN_SINR = 1e-4

RATE_LAYERS = {
    "meeting": (MEETING_FEATURES, 24, 8),
    "pair": (8, 24, CHANNELS),
    "base": (UE_FEATURES + RATE_FEATURES, 32, CHANNELS + 1),
}
"""The widths of the rate model's perceptrons."""
POLICY_LAYERS = RATE_LAYERS | {"taste": (UE_FEATURES + NEED_FEATURES, 32, 6)}
ROUND_SETTINGS = 4
SETTING_SCALE = 3.0
"""Adam moves all parameters alike, and the few settings have further to go than the layers."""

OPTIMISM = 0.3
"""The worth of a nat of mutual information, which raises later rates, beside the service now."""


class Parameters(Protocol):
    def __getitem__(self, name: str, /) -> Array: ...


class Terms(NamedTuple):
    """What the rounds start from: (..., UE) arrays or tensors."""

    base: Array
    """(..., channel, UE)."""
    sharpness: Array
    threshold: Array
    now: Array
    """The worth of being served in this slot."""
    later: Array
    """The worth of a nat of mutual information."""
    bonus: Array
    covered: Array
    logit: Array
    settings: Array
    """(ROUNDS, ROUND_SETTINGS)."""


class Library(NamedTuple):
    """The functions that NumPy and torch do not offer as methods or operators."""

    exp: Callable[[Array], Array]
    tanh: Callable[[Array], Array]
    relu: Callable[[Array], Array]
    softplus: Callable[[Array], Array]
    join: Callable[[Array, Array], Array]
    """Broadcasts the first array's leading axes, and concatenates along the last."""
    linear: Callable[[Array, Array, Array], Array]
    """x·weightᵀ + bias."""
    sum_by: Callable[[Array, Array, int], Array]
    """Adds rows into that many groups, by an index per row."""
    run_rounds: Callable[[Terms, Array, int], tuple[Array, Array]]
    """From the harms and the number of places to each UE's last logit and gain."""


def layer_shapes(layers: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    for name, widths in layers.items():
        for depth, (inputs, outputs) in enumerate(pairwise(widths)):
            shapes[f"{name}_weight{depth}"] = (outputs, inputs)
            shapes[f"{name}_bias{depth}"] = (outputs,)
    return shapes


POLICY_SHAPES = layer_shapes(POLICY_LAYERS) | {"rounds": (ROUNDS, ROUND_SETTINGS), "output": (3,)}
FILE_SHAPES = POLICY_SHAPES | {"log_std": ()}


def perceptron(lib: Library, parameters: Parameters, name: str, inputs: Array) -> Array:
    hidden = lib.linear(inputs, parameters[f"{name}_weight0"], parameters[f"{name}_bias0"])
    return lib.linear(lib.relu(hidden), parameters[f"{name}_weight1"], parameters[f"{name}_bias1"])


def pair_harm(lib: Library, parameters: Parameters, graph: Graph) -> Array:
    """(pair, channel): how far the source lowers the logarithm of the victim's channel."""
    meetings = perceptron(lib, parameters, "meeting", graph.meetings) * graph.overlap
    pairs = lib.sum_by(meetings, graph.pair, len(graph.source))
    return lib.softplus(perceptron(lib, parameters, "pair", pairs) - 2)


def ue_base(lib: Library, parameters: Parameters, ues: Array, state: State) -> tuple[Array, Array]:
    """`base` (..., channel, UE), and the sharpness (..., UE): 1 / the spread of log SINR."""
    outputs = perceptron(lib, parameters, "base", lib.join(ues, state.rates)).swapaxes(-1, -2)
    outputs = 20 * lib.tanh(outputs / 20)
    return outputs[..., :CHANNELS, :] + 1, 2 * lib.exp(lib.tanh(outputs[..., CHANNELS, :]))


def _terms(lib: Library, parameters: Parameters, ues: Array, state: State) -> Terms:
    base, sharpness = ue_base(lib, parameters, ues, state)

    # A UE's taste bends the formulas. Reinforcement learning sets it; zero leaves them plain.
    taste = lib.tanh(perceptron(lib, parameters, "taste", lib.join(ues, state.needs)))
    weight = state.weight * lib.exp(taste[..., 0])
    return Terms(
        base=base,
        sharpness=sharpness * lib.exp(taste[..., 2]),
        threshold=state.threshold + taste[..., 1],
        now=weight * state.allocated_rate,
        later=weight * OPTIMISM * lib.exp(2 * taste[..., 3]),
        bonus=taste[..., 4],
        covered=state.covered,
        logit=4 * taste[..., 5] + 3 * state.was_active - 1.5,
        settings=lib.exp(SETTING_SCALE * parameters["rounds"]),
    )


def scores(
    lib: Library, parameters: Parameters, ues: Array, harm: Array, state: State, places: int
) -> Array:
    """(..., UE) scores within ±1, positive where a UE is worth more than it costs the others.

    `harm` is a (source, channel × victim) matrix, or one for each leading index of `state`.
    """
    logit, gain = lib.run_rounds(_terms(lib, parameters, ues, state), harm, places)
    by_logit, by_gain, offset = lib.exp(SETTING_SCALE * parameters["output"])
    score = 0.02 * by_logit * logit + 0.04 * by_gain * gain + 0.1 * offset
    return (score / (1 + abs(score)) + 1) * state.covered - 1
