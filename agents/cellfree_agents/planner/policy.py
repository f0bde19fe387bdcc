"""The learned planner, in NumPy."""

from collections.abc import Mapping
from pathlib import Path

from cellfree_agents.familiarity import training_cautions
from cellfree_agents.planner.features import describe, describe_network
from cellfree_agents.planner.network import NUMPY, SHAPES, forward
from cellfree_agents.variations import ANTENNA_FACTORS
from cellfree_agents.weights import WeightsSource, open_weights
from cellfree_baselines.greedy.scheduler import SetScheduler
from cellfree_baselines.greedy.search import SuccessModel, build_model
from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.interference import Neighbourhood

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")


class Planner(SetScheduler):
    """Searches for sets of UEs that interfere little, by a learned model of their outages.

    Args:
        weights: A file or a folder that `cellfree-gym train planner` wrote. The default is the
            shipped weights.

    One set of weights serves every objective and every number of UEs and RUs.
    """

    _model_error = 0.1

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._weights = open_weights(SHIPPED_WEIGHTS if weights is None else weights, "planner")
        self._weights.require(SHAPES)

    def parameters(self) -> dict[str, float | int | str]:
        """How the weights were made."""
        return self._weights.recipe.parameters()

    def cautions(self) -> list[str]:
        """Whether the config is far from those that the weights were trained on."""
        if self._config is None:
            return []
        ignore = ["objective", "reward_window_slots", "resource_blocks"]
        trained = self._weights.recipe.config
        antennas = trained.get("num_antennas")
        if (
            trained.get("layout") is None
            and isinstance(antennas, int)
            and antennas <= self._config.num_antennas <= antennas * max(ANTENNA_FACTORS)
        ):
            ignore.append("num_antennas")
        return training_cautions(self._weights, self._config, ignore)

    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        return predict(self._weights.arrays, around, config)


def predict(arrays: Mapping[str, Floats32], around: Neighbourhood, config: Config) -> SuccessModel:
    """Run the network on the UEs' neighbourhoods."""
    network = describe_network(config)
    return build_model(around, lambda part: forward(NUMPY, arrays, describe(part, network)))
