"""What service is worth to each UE. The config chooses the kind."""

from cellfree_baselines.greedy.weights.admission import AdmissionWeights
from cellfree_baselines.greedy.weights.base import Weights
from cellfree_baselines.greedy.weights.fair import FairWeights
from cellfree_baselines.greedy.weights.queues import QueueWeights, WhileWaiting
from cellfree_gym import Config, ObservationView

__all__ = ["Weights", "weights_for"]


def weights_for(config: Config, view: ObservationView) -> Weights:
    """`view` is the episode's first in which some UE is covered."""
    if config.objective == "on_time":
        return QueueWeights(config, view)
    weights = (AdmissionWeights if config.objective == "admission" else FairWeights)(config, view)
    return weights if config.offered_bps is None else WhileWaiting(weights, config)
