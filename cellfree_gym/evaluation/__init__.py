"""Runs policies on the same seeds, and reports how they compare."""

from cellfree_gym.evaluation.comparison import evaluate
from cellfree_gym.evaluation.results import Results, load_results
from cellfree_gym.evaluation.trained.policy import Trained

__all__ = ["Results", "Trained", "evaluate", "load_results"]
