"""The learned tracker, in NumPy."""

from collections.abc import Mapping
from pathlib import Path

from cellfree_agents.familiarity import training_cautions
from cellfree_agents.tracker.network import SHAPES
from cellfree_agents.tracker.outlook import LearnedOutlook
from cellfree_agents.weights import WeightsSource, open_weights
from cellfree_baselines import Greedy
from cellfree_baselines.controls import can_track
from cellfree_baselines.greedy.rates import RatePredictor
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.interference import Neighbourhood

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")
SPEED_FACTORS = (1, 1, 1, 0.5, 3, 8)
"""Training takes turns at these multiples of its config's speed."""


class LearnedGreedy(Greedy):
    """Where rates can follow the fading, its outlook is the learned one."""

    def __init__(self, arrays: Mapping[str, Floats32]) -> None:
        self._arrays = arrays

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        if can_track(config):
            return LearnedOutlook(config, view, self._arrays)
        return super()._new_predictor(config, view)

    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        if isinstance(self._predictor, LearnedOutlook):
            self._predictor.witness.adopt(around)
        return super()._model(around, config)


class Tracker(LearnedGreedy):
    """`Greedy` for fading with a past, with learned rates and a learned worth of each UE's stay.

    Args:
        weights: A file or a folder that `cellfree-gym train tracker` wrote. The default is the
            shipped weights.

    Without `speed_mps` and the rate control, it is `Greedy`.
    """

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._weights = open_weights(SHIPPED_WEIGHTS if weights is None else weights, "tracker")
        self._weights.require(SHAPES)
        super().__init__(self._weights.arrays)

    suits = staticmethod(can_track)

    def parameters(self) -> dict[str, float | int | str]:
        """How the weights were made."""
        return self._weights.recipe.parameters()

    def cautions(self) -> list[str]:
        """Whether the config is far from those that the weights were trained on."""
        if self._config is None:
            return []
        if not can_track(self._config):
            return ["without speed_mps and the rate control it has nothing to track, and is greedy"]
        ignore = ["objective", "reward_window_slots"]
        trained, speed = self._weights.recipe.config.get("speed_mps"), self._config.speed_mps or 0
        if isinstance(trained, int | float) and (
            trained * min(SPEED_FACTORS) <= speed <= trained * max(SPEED_FACTORS)
        ):
            ignore.append("speed_mps")
        return training_cautions(self._weights, self._config, ignore)
