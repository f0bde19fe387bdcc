"""The trained network as a scheduler, on NumPy alone."""

from pathlib import Path

import numpy as np

from cellfree_agents.familiarity import training_cautions
from cellfree_agents.per_ue import network
from cellfree_agents.variations import TASK_FACTORS
from cellfree_agents.weights import Weights, WeightsSource, open_weights
from cellfree_gym import Config, PerUePolicy
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

_TURN, _ACTIVE = map(PER_UE_COLUMNS.index, ("turn", "active"))
_IN_THE_VIEW = ("objective", "reward_window_slots", "association", "resource_blocks")
"""An agent sees what follows from these, so weights carry over."""


def shipped_weights(config: Config) -> Path:
    """The file of the task that is nearest to the config."""
    if "rate" in config.controls and config.speed_mps is not None:
        task = "mobile"
    else:
        task = "paper" if config.offered_bps is None else "traffic"
    return Path(__file__).with_name(f"{task}.npz")


class PerUeScheduler:
    """The `per-ue` agent: each UE takes the likeliest action of one shared network.

    Args:
        weights: a weights file or a folder of `cellfree-gym train per-ue`. None: the shipped
            weights that suit the config.
    """

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._decide = _Decide(None if weights is None else _open(weights))
        self._policy = PerUePolicy(self._decide)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self._policy.reset(config, seed)

    def act(self, observation: Floats32) -> Floats32:
        """The env's action. Call it once per slot."""
        return self._policy.act(observation)

    def parameters(self) -> dict[str, float | int | str]:
        """The seed and the budget of the training run."""
        recipe = self._decide.weights.recipe
        return {"training_seed": recipe.seed, "training_steps": recipe.steps}

    def cautions(self) -> list[str]:
        """What in the config is far from the one that the weights were trained on."""
        weights, config = self._decide.weights, self._decide.config
        if config is None:
            return []
        practised = [
            name
            for name, (low, high) in TASK_FACTORS.items()
            if isinstance(then := weights.recipe.config.get(name), int | float)
            if low * then <= (getattr(config, name) or 0) <= high * then
        ]
        return training_cautions(weights, config, [*_IN_THE_VIEW, *practised])


class _Decide:
    def __init__(self, given: Weights | None) -> None:
        self._given = given
        self.config: Config | None = None
        self.weights = given or _open(shipped_weights(Config()))

    def reset(self, config: Config, seed: int | None) -> None:
        self.config, self.weights = config, self._given or _open(shipped_weights(config))
        self._outputs = [network.CONTROLS.index(control) for control in config.controls]

    def __call__(self, rows: Floats32) -> Floats32:
        """The logit's sign is the decision, and the means are the other controls."""
        actions: Floats32 = network.forward(self.weights.arrays, rows)[:, self._outputs]
        turns = rows[:, _TURN] > 0
        if not rows[:, _ACTIVE].any() and turns.any() and not (actions[turns, 0] > 0).any():
            # A silent network learns nothing of its chances, and would stay silent.
            actions[np.where(turns, actions[:, 0], -np.inf).argmax(), 0] = 1
        return actions


def _open(source: WeightsSource) -> Weights:
    weights = open_weights(source, "per-ue")
    weights.require(network.shapes())
    return weights
