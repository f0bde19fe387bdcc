"""Runs policies on the same seeds, and reports how they compare."""

from cellfree_gym.evaluation.comparison import evaluate
from cellfree_gym.evaluation.results import Results, load_results

__all__ = ["Results", "evaluate", "load_results"]
