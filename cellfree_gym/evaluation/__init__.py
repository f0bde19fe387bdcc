"""Runs policies on the same seeds, and reports how they compare."""

import sys

from cellfree_gym.evaluation import recorder
from cellfree_gym.evaluation.comparison import evaluate
from cellfree_gym.evaluation.results import Results, load_results
from cellfree_gym.evaluation.trained import Trained

__all__ = ["Results", "Trained", "evaluate", "load_results"]

# Saved env specs name `EpisodeMetrics` by this path.
sys.modules[f"{__name__}.measures.recorder"] = recorder
