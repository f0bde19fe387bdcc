"""Uplink scheduling in cell-free massive MIMO, as a Gymnasium environment."""

import gymnasium

from cellfree_gym.config import Config
from cellfree_gym.layout import Layout, Site
from cellfree_gym.observation import ObservationView
from cellfree_gym.policy import Policy, make_policy
from cellfree_gym.seeds import TEST_SEEDS, TRAINING_SEEDS, TUNING_SEEDS
from cellfree_gym.simulator import Simulator

__all__ = [
    "TEST_SEEDS",
    "TRAINING_SEEDS",
    "TUNING_SEEDS",
    "Config",
    "Layout",
    "ObservationView",
    "Policy",
    "Simulator",
    "Site",
    "make_policy",
]

gymnasium.register(
    "CellFreeUL-v0",
    entry_point="cellfree_gym.env:CellFreeUplinkEnv",
    vector_entry_point="cellfree_gym.vector:CellFreeVectorEnv",
)
