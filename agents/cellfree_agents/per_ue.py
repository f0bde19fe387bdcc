"""`per-ue`: one small perceptron that each UE runs for itself. Only its training needs torch."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from cellfree_agents.distribution import PER_UE_RANGES, SCORING
from cellfree_agents.layers import Array, Shapes, dense_shapes, perceptron
from cellfree_agents.weights import (
    SHIPPED,
    TrainedAgent,
    Weights,
    WeightsSource,
    on_the_papers_model,
    open_weights,
)
from cellfree_gym import Config, PerUePolicy
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

CONTROLS = ("schedule", "rate", "power")
"""The actor's first outputs: the logit of asking for a slot, and the other two's means."""
ACTOR_OUTPUTS = 2 * len(CONTROLS) - 1
"""The rest set the noise of those two in training."""
LAYERS, _WIDTH, _KEY = 3, 48, "{part}_{layer}"
TURN, _ACTIVE = map(PER_UE_COLUMNS.index, ("turn", "active"))


def shapes(outputs: int = ACTOR_OUTPUTS) -> Shapes:
    sizes = (len(PER_UE_COLUMNS), *[_WIDTH] * (LAYERS - 1), outputs)
    return dense_shapes(dict(enumerate(pairwise(sizes))), _KEY)


def forward(arrays: Mapping[str, Array], rows: Array) -> Array:
    """From (agent, column) to (agent, output)."""
    return perceptron(arrays, range(LAYERS), rows, _KEY)


class PerUeScheduler(TrainedAgent):
    """The `per-ue` agent: each UE takes the likeliest action of one shared network.

    Args:
        weights: a weights file or a folder of `cellfree-gym train per-ue`. None: the shipped
            weights that suit the config.
    """

    # An agent sees what follows from these, so weights carry over.
    _ignored = (*SCORING, "association", "association_period_slots", "resource_blocks")
    _ranges = PER_UE_RANGES
    suits = staticmethod(on_the_papers_model)

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._weights, self._is_shipped = open_weights(weights, "per-ue", shapes()), weights is None
        self._policy = PerUePolicy(self._decide)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self._policy.reset(config, seed)
        self._config = config
        self._outputs = np.flatnonzero(np.isin(CONTROLS, config.controls))
        if self._is_shipped:
            self._weights = _nearest_shipped(config)

    def act(self, observation: Floats32) -> Floats32:
        """The env's action. Call it once per slot."""
        return self._policy.act(observation)

    def cautions(self) -> list[str]:
        """Whether the config is far from its training, or from what the view's formula assumes."""
        return super().cautions() + self._policy.cautions()

    def _decide(self, rows: Floats32) -> Floats32:
        """The logit's sign is the decision, and the means are the other controls."""
        actions: Floats32 = forward(self._weights.arrays, rows)[:, self._outputs]
        turns = rows[:, TURN] > 0
        if not rows[:, _ACTIVE].any() and turns.any() and not (actions[turns, 0] > 0).any():
            # A silent network learns nothing of its success probabilities, and would stay silent.
            actions[np.where(turns, actions[:, 0], -np.inf).argmax(), 0] = 1
        return actions


def _nearest_shipped(config: Config) -> Weights:
    """The weights of the task that is nearest to the config."""
    if "rate" in config.controls and config.speed_mps is not None:
        name = "per-ue-mobile"
    else:
        name = "per-ue" if config.offered_bps is None else "per-ue-traffic"
    return open_weights(SHIPPED / f"{name}.npz", "per-ue", shapes())
