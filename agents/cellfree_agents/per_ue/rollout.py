"""Plays the agents with their exploration noise, and keeps what PPO learns from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cellfree_agents.per_ue import network
from cellfree_gym import PerUeVectorEnv
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

_TURN = PER_UE_COLUMNS.index("turn")


class Rollout(NamedTuple):
    """The first axes are (slot, agent). The last of `actions` and `counts` is the control."""

    rows: Floats32
    """It has one more slot than the others."""
    actions: Floats32
    counts: Bools
    """Whether the choice had any effect: a turn for the schedule, a transmission for the rest."""
    rewards: Floats32


class Player:
    """Some vector envs with the same controls, as one batch of agents."""

    def __init__(self, envs: list[PerUeVectorEnv], seeds: list[int]) -> None:
        self._envs = envs
        first = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)]
        self._rows = np.concatenate(first)
        self._ends = np.cumsum([env.num_envs for env in envs])[:-1]
        self._offered = np.isin(network.CONTROLS, envs[0].config.controls)

    def play(self, actor: Mapping[str, Floats32], slots: int, rng: np.random.Generator) -> Rollout:
        rows, actions, active, rewards = [self._rows], [], [], []
        for _ in range(slots):
            actions.append(self._sample(network.forward(actor, self._rows), rng))
            sent = actions[-1][:, self._offered] if self._offered[1:].any() else actions[-1][:, 0]
            parts = zip(self._envs, np.split(sent, self._ends), strict=True)
            observed, earned, _, _, infos = zip(*(e.step(part) for e, part in parts), strict=True)
            self._rows = np.concatenate(observed)
            rows.append(self._rows)
            rewards.append(np.concatenate(earned))
            active.append(np.concatenate([info["active"] for info in infos]))
        seen = np.array(rows)
        counts = np.array(active)[..., None] & self._offered
        counts[..., 0] = seen[:-1, :, _TURN] > 0
        return Rollout(seen, np.array(actions), counts, np.array(rewards))

    def _sample(self, outputs: Floats32, rng: np.random.Generator) -> Floats32:
        actions, log_noise = np.split(outputs, [len(network.CONTROLS)], axis=1)
        actions[:, 0] = actions[:, 0] > rng.logistic(size=len(actions))
        if self._offered[1:].any():
            draws = rng.standard_normal(log_noise.shape, dtype=np.float32)
            actions[:, 1:] += np.exp(network.log_noise(log_noise)) * draws
        return actions
