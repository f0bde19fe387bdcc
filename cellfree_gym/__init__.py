"""Uplink scheduling in cell-free massive MIMO, as a Gymnasium environment."""

from cellfree_gym.config import Config
from cellfree_gym.layout import Layout, Site
from cellfree_gym.observation import ObservationView
from cellfree_gym.policy import Policy, make_policy
from cellfree_gym.seeds import TEST_SEEDS, TRAINING_SEEDS, TUNING_SEEDS

__all__ = [
    "TEST_SEEDS",
    "TRAINING_SEEDS",
    "TUNING_SEEDS",
    "Config",
    "Layout",
    "ObservationView",
    "Policy",
    "Site",
    "make_policy",
]
