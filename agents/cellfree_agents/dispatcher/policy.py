"""The dispatcher, in NumPy."""

from collections.abc import Mapping
from pathlib import Path

from cellfree_agents.dispatcher.gains import SHAPES
from cellfree_agents.dispatcher.traffic_mix import FACTORS
from cellfree_agents.dispatcher.values import LearnedWeights
from cellfree_agents.familiarity import training_cautions
from cellfree_agents.planner import Planner
from cellfree_agents.weights import WeightsSource, open_weights
from cellfree_baselines.greedy.rates import MeanRatePredictor, RatePredictor
from cellfree_baselines.greedy.weights import UtilityWeights
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats32

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")

_STEADINESS = 2.5
"""Urgent UEs get quiet slots, which raise their rates, which then need quiet slots. Sets that are
planned for slower means resist that spiral. Chosen on tuning seeds."""


class GainPlanner(Planner):
    """The dispatcher on bare arrays, as its training has them."""

    def __init__(self, arrays: Mapping[str, Floats32]) -> None:
        super().__init__()
        self._arrays = arrays
        self._learned: LearnedWeights | None = None

    def _new_weights(self, config: Config, view: ObservationView) -> UtilityWeights:
        if config.offered_bps is None:
            return super()._new_weights(config, view)
        self._learned = LearnedWeights(self._arrays, config, view)
        return self._learned

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        if config.offered_bps is None or config.speed_mps is not None:
            return super()._new_predictor(config, view)
        return MeanRatePredictor(config, view, self._model_error, _STEADINESS)


class Dispatcher(GainPlanner):
    """The shipped planner, with a network that says how many drops each UE's slot would save.

    Args:
        weights: A file or a folder that `cellfree-gym train dispatcher` wrote. The default is the
            shipped weights.

    Without queues, it is the planner.
    """

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._gains = open_weights(SHIPPED_WEIGHTS if weights is None else weights, "dispatcher")
        self._gains.require(SHAPES)
        super().__init__(self._gains.arrays)

    @staticmethod
    def suits(config: Config) -> bool:
        """Comparisons list it unasked only for the objective that it learns."""
        return config.objective == "on_time"

    def parameters(self) -> dict[str, float | int | str]:
        """How the weights were made."""
        return self._gains.recipe.parameters()

    def cautions(self) -> list[str]:
        """Whether the config is far from those that the weights were trained on."""
        if self._config is None:
            return []
        if self._config.offered_bps is None:
            return ["without offered_bps there are no queues, so the dispatcher is the planner"]
        practised = [
            name
            for name, (low, high) in FACTORS.items()
            if isinstance(then := self._gains.recipe.config.get(name), int | float)
            if low * then <= getattr(self._config, name) <= high * then
        ]
        return training_cautions(self._gains, self._config, ["reward_window_slots", *practised])
