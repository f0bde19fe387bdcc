"""Trains Stable-Baselines3's PPO with its `MlpPolicy` and default hyperparameters."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

from cellfree_agents.loading import MODEL_NAME
from cellfree_agents.training.trainer import Job, Progress, Trainer, draw_training_seed
from cellfree_agents.weights import Recipe
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.sb3 import CellFreeVecEnv

ENVS = 8
ROLLOUT_SLOTS = 256
"""With `ENVS`, PPO's default of 2,048 steps between updates."""
ROLLOUTS_PER_ROUND = 4


class StockTrainer(Trainer):
    """A round starts new episodes, and lasts about as long as a default one."""

    default_steps = 500_000

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        envs = CellFreeVecEnv(ENVS, job.config, num_threads=job.threads)
        self.model = PPO("MlpPolicy", envs, n_steps=ROLLOUT_SLOTS, device="cpu")
        self.model.set_logger(Logger(None, []))

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        model, rollout = self.model, ENVS * ROLLOUT_SLOTS
        assert model.env is not None
        model.set_random_seed(draw_training_seed(rng))
        model.set_env(model.env, force_reset=True)
        model.num_timesteps = done
        for _ in range(done, min(done + ROLLOUTS_PER_ROUND * rollout, self.job.steps), rollout):
            model.learn(rollout, reset_num_timesteps=False)
            logged = model.logger.name_to_value.items()
            scalars = {name.removeprefix("train/"): float(value) for name, value in logged}
            # The median, since SB3 adds a value estimate to each episode's last reward.
            reward = float(np.median(model.rollout_buffer.rewards.mean(axis=1)))
            yield Progress(rollout, scalars | {"reward": reward})

    def state_dict(self) -> dict[str, Any]:
        return {"parameters": self.model.get_parameters(), "steps": self.model.num_timesteps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.set_parameters(state["parameters"])
        self.model.num_timesteps = state["steps"]

    def export(self, agent: str, recipe: Recipe, folder: Path) -> Any:
        content = io.BytesIO()
        self.model.save(content)
        with atomic_write(folder / MODEL_NAME) as file:
            file.write(content.getvalue())
        return self.model
