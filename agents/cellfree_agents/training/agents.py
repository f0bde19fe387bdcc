"""The trainer of each agent, and what its result is saved and run as."""

from pathlib import Path
from typing import Any

from cellfree_agents import weights
from cellfree_agents.dispatcher.trainer import DispatcherTrainer
from cellfree_agents.loading import MODEL_NAME, scheduler_for
from cellfree_agents.per_ue.trainer import PerUeTrainer
from cellfree_agents.ppo.trainer import PPOTrainer
from cellfree_agents.tracker.trainer import TrackerTrainer
from cellfree_agents.training.stock import StockTrainer
from cellfree_agents.training.trainer import AgentTrainer, Trainer
from cellfree_gym.base.atomic import atomic_write


def trainer_class(agent: str) -> type[Trainer]:
    if agent == "planner":
        from cellfree_agents.planner.trainer import PlannerTrainer

        return PlannerTrainer
    trainers: dict[str, type[Trainer]] = {
        "per-ue": PerUeTrainer,
        "ppo": PPOTrainer,
        "tracker": TrackerTrainer,
        "dispatcher": DispatcherTrainer,
        "mlp": StockTrainer,
    }
    return trainers[agent]


def export(agent: str, trainer: Trainer, recipe: weights.Recipe, folder: Path) -> Any:
    """Write what `compare` loads from the folder, and return it as a policy."""
    if isinstance(trainer, AgentTrainer):
        trained = weights.Weights(agent, trainer.arrays(), recipe)
        weights.save_weights(trained, folder / weights.FILE_NAME)
        return scheduler_for(trained)
    assert isinstance(trainer, StockTrainer)
    with atomic_write(folder / MODEL_NAME) as file:
        file.write(trainer.as_zip())
    return trainer.model
