"""`planner`, `tracker` and `dispatcher`: `Greedy`'s set search, with learned heads in it.

Each head replaces one of the search's three parts, and has a module under its agent's name.
"""

from collections.abc import Mapping
from typing import ClassVar

from cellfree_agents import dispatcher, planner, tracker
from cellfree_agents.distribution import DISPATCHER_RANGES, PLANNER_RANGES, SCORING, TRACKER_RANGES
from cellfree_agents.weights import TrainedAgent, WeightsSource, on_the_papers_model, open_weights
from cellfree_baselines import Greedy
from cellfree_baselines.controls import can_track
from cellfree_baselines.greedy.rates import MeanRatePredictor, RatePredictor
from cellfree_baselines.greedy.search import Effort, SuccessModel
from cellfree_baselines.greedy.weights import UtilityWeights
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.interference import Neighbourhood

_SHAPES = {"planner": planner.SHAPES, "tracker": tracker.SHAPES, "dispatcher": dispatcher.SHAPES}
_PLANNER_ERROR = 0.1
"""The learned model's likely error for one UE, in ln SINR."""
_STEADINESS = 2.5
"""Urgent UEs get quiet slots, which raise their rates, which then need quiet slots. Sets that are
planned for slower means resist that spiral. Chosen on tuning seeds."""


class LearnedSearch(Greedy):
    """`Greedy` with the heads whose arrays it is given, each where the config has a use for it.

    Args:
        effort: How long it searches. Training takes less than the default.
        heads: `planner` for the model of interference, `tracker` for the link adaptation, and
            `dispatcher` for the utility of serving a queue.
    """

    utility: dispatcher.LearnedUtility | None = None
    """The dispatcher's head, from the first slot in which a UE is covered."""

    def __init__(self, effort: Effort | None = None, **heads: Mapping[str, Floats32]) -> None:
        self._effort, self._heads = effort or self._effort, heads
        if "planner" in heads:
            self._model_error, self._gives_mean_sinr = _PLANNER_ERROR, False

    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        if isinstance(self._predictor, tracker.LearnedLinkAdaptation):
            self._predictor.history.adopt(around)
        if "planner" in self._heads:
            return planner.predict(self._heads["planner"], around, config)
        return super()._model(around, config)

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        if "tracker" in self._heads and can_track(config):
            return tracker.LearnedLinkAdaptation(config, view, self._heads["tracker"])
        if self._dispatches(config) and config.speed_mps is None:
            return MeanRatePredictor(config, view, self._model_error, _STEADINESS)
        return super()._new_predictor(config, view)

    def _new_weights(self, config: Config, view: ObservationView) -> UtilityWeights:
        if self._dispatches(config):
            self.utility = dispatcher.LearnedUtility(self._heads["dispatcher"], config, view)
            return self.utility
        return super()._new_weights(config, view)

    def _dispatches(self, config: Config) -> bool:
        return "dispatcher" in self._heads and config.offered_bps is not None


class _SearchAgent(TrainedAgent, LearnedSearch):
    _head_names: ClassVar[tuple[str, ...]]
    """Its own, and then those that it takes from the shipped weights."""

    def __init__(self, weights: WeightsSource | None = None) -> None:
        own, *others = self._head_names
        self._weights = open_weights(weights, own, _SHAPES[own])
        shipped = {name: open_weights(None, name, _SHAPES[name]).arrays for name in others}
        super().__init__(None, **{own: self._weights.arrays}, **shipped)

    def cautions(self) -> list[str]:
        """Whether its head is idle, or the config far from those that it was trained on."""
        idle = self._config and self._why_idle(self._config)
        return [*([idle] if idle else super().cautions()), *LearnedSearch.cautions(self)]

    def _why_idle(self, config: Config) -> str | None:
        return None


class Planner(_SearchAgent):
    """Searches for sets of UEs that interfere little, by a learned model of their outages.

    Args:
        weights: A file or a folder that `cellfree-gym train planner` wrote. The default is the
            shipped weights.

    One set of weights serves every objective and every number of UEs and RUs.
    """

    _head_names = ("planner",)
    _ignored, _ranges = (*SCORING, "resource_blocks"), PLANNER_RANGES
    suits = staticmethod(on_the_papers_model)


class Tracker(_SearchAgent):
    """`Greedy` for time-correlated fading, with learned rates and a learned index of each UE.

    Args:
        weights: A file or a folder that `cellfree-gym train tracker` wrote. The default is the
            shipped weights.

    Without `speed_mps` and the rate control, it is `Greedy`.
    """

    _head_names = ("tracker",)
    _ignored, _ranges = SCORING, TRACKER_RANGES
    suits = staticmethod(can_track)

    def _why_idle(self, config: Config) -> str | None:
        why = "without speed_mps and the rate control it has nothing to track, and is greedy"
        return None if can_track(config) else why


class Dispatcher(_SearchAgent):
    """The shipped planner, with a network that says how many drops each UE's slot would save.

    Args:
        weights: A file or a folder that `cellfree-gym train dispatcher` wrote. The default is the
            shipped weights.

    Without queues, it is the planner.
    """

    _head_names = ("dispatcher", "planner")
    _ignored, _ranges = ("reward_window_slots",), DISPATCHER_RANGES

    @staticmethod
    def suits(config: Config) -> bool:
        """Comparisons list it unasked only for the objective that it learns."""
        return config.objective == "on_time"

    def _why_idle(self, config: Config) -> str | None:
        why = "without offered_bps there are no queues, so the dispatcher is the planner"
        return None if self._dispatches(config) else why
