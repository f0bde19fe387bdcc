"""Scheduling and power control in cell-free massive MIMO, as Gymnasium environments."""

from cellfree_gym.base.seeds import TEST_SEEDS, TRAINING_SEEDS, TUNING_SEEDS
from cellfree_gym.config import Config
from cellfree_gym.config_files import load_config
from cellfree_gym.envs import register_envs as _register_envs
from cellfree_gym.envs.graph import GraphObservation
from cellfree_gym.envs.per_ue import PerUePolicy, PerUeVectorEnv, parallel_env
from cellfree_gym.evaluation import Results, Trained, evaluate, load_results
from cellfree_gym.evaluation.recorder import EpisodeMetrics
from cellfree_gym.extensions import ObservationView
from cellfree_gym.extensions.sleep.control import SleepControl
from cellfree_gym.files.layouts import load_layout
from cellfree_gym.files.saved import save_layout
from cellfree_gym.interface.policy import Policy, make_policy
from cellfree_gym.layout import Layout, LayoutSet, Site
from cellfree_gym.simulator import Simulator

__all__ = [
    "TEST_SEEDS",
    "TRAINING_SEEDS",
    "TUNING_SEEDS",
    "Config",
    "EpisodeMetrics",
    "GraphObservation",
    "Layout",
    "LayoutSet",
    "ObservationView",
    "PerUePolicy",
    "PerUeVectorEnv",
    "Policy",
    "Results",
    "Simulator",
    "Site",
    "SleepControl",
    "Trained",
    "evaluate",
    "load_config",
    "load_layout",
    "load_results",
    "make_policy",
    "parallel_env",
    "save_layout",
]

_register_envs()
