"""The trained policy as a scheduler, without torch."""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from cellfree_agents.familiarity import training_cautions
from cellfree_agents.ppo import formulas
from cellfree_agents.ppo.features import read_graph_in_parts, read_state
from cellfree_agents.ppo.rounds import new_climb, run_rounds
from cellfree_agents.weights import WeightsSource, open_weights
from cellfree_baselines.scheduler import Conflicts, LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32, Ints

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")

_MAX_DENSE_UES = 300
"""Beyond this, a sparse matrix of harms is faster than a dense one."""


def _join(fixed: Floats32, changing: Floats32) -> Floats32:
    return np.concatenate([fixed, changing], axis=-1)


def _sum_by(rows: Floats32, group: Ints, count: int) -> Floats32:
    return np.stack([np.bincount(group, c, count) for c in rows.T], axis=1, dtype=np.float32)


def _relu(values: Floats32) -> Floats32:
    return np.maximum(values, 0)


def _softplus(values: Floats32) -> Floats32:
    return np.logaddexp(values, 0)


def _linear(inputs: Floats32, weight: Floats32, bias: Floats32) -> Floats32:
    return inputs @ weight.T + bias


class PPOScheduler:
    """The `ppo` agent: `SchedulingPolicy` without its noise, and without torch.

    Args:
        weights: a weights file or a folder of `cellfree-gym train ppo`. None: the shipped weights.
    """

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._weights = open_weights(SHIPPED_WEIGHTS if weights is None else weights, "ppo")
        self._weights.require(formulas.FILE_SHAPES)
        self._config: Config | None = None

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode. The next observation brings its layout."""
        self._config = config
        self._links = LinkWatch.in_step_with(config)
        self._conflicts = Conflicts(config)
        rounds = partial(run_rounds, new_climb(config.num_ues))
        self._library = formulas.Library(
            np.exp, np.tanh, _relu, _softplus, _join, _linear, _sum_by, rounds
        )
        self._rng = np.random.default_rng(seed)

    def act(self, observation: Floats32) -> Floats32 | Bools:
        """A score for each UE, or with `action_mode="mask"` whether it transmits."""
        if (config := self._config) is None:
            raise ValueError("call reset(config, seed) before the first act(observation)")
        view = ObservationView(observation, config)
        if self._links.needs_rebuild(view):
            self._embedding = self._embed(view, config)
        scores: Floats32 = formulas.scores(
            self._library,
            self._weights.arrays,
            *self._embedding,
            read_state(view, config),
            min(config.max_active, config.num_ues),
        )
        if config.action_mode == "scores":
            return scores
        best = self._conflicts.take(view, np.lexsort((self._rng.random(len(scores)), -scores)))
        mask = np.zeros(len(scores), dtype=np.bool_)
        mask[best] = scores[best] > 0
        return mask

    def parameters(self) -> dict[str, float | int | str]:
        """The seed and the budget of the training run."""
        recipe = self._weights.recipe
        return {"training_seed": recipe.seed, "training_steps": recipe.steps}

    def cautions(self) -> list[str]:
        """What in the config is far from the one that the weights were trained on."""
        return [] if self._config is None else training_cautions(self._weights, self._config)

    def _embed(self, view: ObservationView, config: Config) -> tuple[Floats32, formulas.Array]:
        """The UEs' features, and the (source, channel × victim) matrix of harms."""
        ues, columns = [], []
        for graph in read_graph_in_parts(view, config):
            harm = formulas.pair_harm(self._library, self._weights.arrays, graph)
            cells = graph.source.astype(np.int32), graph.victim.astype(np.int32)
            shape = config.num_ues, len(graph.ues)
            columns.append([scipy.sparse.csc_array((channel, cells), shape) for channel in harm.T])
            ues.append(graph.ues)
        by_channel = zip(*columns, strict=True)
        matrix = scipy.sparse.hstack([part for channel in by_channel for part in channel])
        dense = config.num_ues <= _MAX_DENSE_UES
        return np.concatenate(ues), matrix.toarray(order="C") if dense else matrix
