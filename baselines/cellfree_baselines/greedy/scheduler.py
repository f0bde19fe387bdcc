"""`Greedy`, and the set scheduler on which it and the learned planners build."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree_baselines.controls import can_track, set_rates, whole_action
from cellfree_baselines.greedy.adaptation import ErgodicPredictor, OutageAdaptation
from cellfree_baselines.greedy.queues import QueueWeights, WhileWaiting
from cellfree_baselines.greedy.rates import MeanRatePredictor, RatePredictor, active_share
from cellfree_baselines.greedy.search import Branches, Effort, SetSearch, SuccessModel, build_model
from cellfree_baselines.greedy.serving import ServingLinks
from cellfree_baselines.greedy.tracking import FadePredictor, LinkAdaptation
from cellfree_baselines.greedy.weights import AdmissionWeights, FairWeights, UtilityWeights
from cellfree_baselines.scheduler import LinkWatch, Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.interface.interference import (
    Formula,
    Neighbourhood,
    find_neighbourhood,
    model_cautions,
)
from cellfree_gym.interface.objectives import objective_of

_MEMORY_SLOTS, _MEMORY_TURNS = 1000, 400
"""Once both have passed, older slots fade. Turns are those of an average UE."""
_STEADY_EFFORT = Effort(pool_size=1, long_search=0.12)
"""Where the rates follow the fades, a set changes by a few UEs at a time, and never comes back."""
_FORMULA = Formula(diversity=1.2, noise=2.8, leak=1.1, crowding=0.7, efficiency=0.8)
"""Chosen for throughput on tuning seeds."""
_WEIGHTS: dict[str, Callable[[Config, ObservationView], UtilityWeights]] = {
    "marginal_utility": FairWeights,
    "virtual_queues": FairWeights,
    "admission": AdmissionWeights,
    "urgency": QueueWeights,
}
"""By the rule that the objectives' table names."""


class SetScheduler(Scheduler):
    """Schedules the set with the largest Σ weight·rate·(success probability in that set).

    It leaves places empty where that raises the sum. A subclass has three hooks: `_model` is
    called when the links change, and `_new_weights` and `_new_predictor` once in an episode.
    """

    _effort = Effort()
    _serving: ServingLinks | None = None
    _model_error = 0.2
    """The model's likely error for one UE, in log-SINR."""
    _gives_mean_sinr = False
    """Whether the model's Σ branch_weights / z is a mean SINR, from which rates can be set."""

    @abstractmethod
    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        """The model of the UEs that are covered now."""

    def _new_weights(self, config: Config, view: ObservationView) -> UtilityWeights:
        return weights_for(config, view)

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        if self._gives_mean_sinr and config.service == "ergodic":
            return ErgodicPredictor(config, view)
        if self._gives_mean_sinr and config.speed_mps is None and "rate" in config.controls:
            return OutageAdaptation(config, view)
        if config.speed_mps is None:
            return MeanRatePredictor(config, view, self._model_error)
        if can_track(config):
            return LinkAdaptation(config, view)
        return FadePredictor(config, view, self._model_error)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        if config.observed_links == 0:
            raise ValueError(
                f"{type(self).__name__} predicts interference from the observed links, "
                "but observed_links=0 hides them: set observed_links to 1 or more"
            )
        super().reset(config, seed)
        self._links = LinkWatch.in_step_with(config)
        is_steady = can_track(config) and config.offered_bps is None
        self._search = SetSearch(config, _STEADY_EFFORT if is_steady else self._effort, self._rng)
        self._predictor: RatePredictor | None = None
        self._action: Floats | None = None
        self._serving = ServingLinks(config) if {"sleep", "cluster"} & {*config.controls} else None

    def restrict(self, allowed: Bools) -> None:
        """Count only the `allowed` of the (UE, observed link) links, in the coming slot."""
        if self._serving:
            self._serving.restrict(allowed)

    def act(self, observation: Floats32) -> NDArray[Any]:
        """Who transmits: as a mask, or with their rates where it chooses them. Once per slot."""
        chosen = super().act(observation)
        return chosen if self._action is None else self._action.astype(np.float32)

    def cautions(self) -> list[str]:
        """Whether the channel is another than the model assumes."""
        return model_cautions(self._config) if self._config else []

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        view = ObservationView(observation, config)
        covered = view.covered
        if self._predictor is not None:
            self._learn(view, self._predictor)
        elif covered.any():
            self._ue_weights = self._new_weights(config, view)
            self._predictor = self._new_predictor(config, view)
            self._memory_slots = max(_MEMORY_SLOTS, _MEMORY_TURNS / active_share(config, view))
        else:
            return
        usable = covered & self._follow_links(view, config, self._predictor)
        rates, thresholds, factors = self._predictor.plan(view)
        values = np.where(usable, factors * self._ue_weights.values(view, rates), 0)
        if self._serving and not usable.any():  # A search would only empty its pool.
            members, success = usable, np.zeros(len(usable), np.float32)
        else:
            members, success = self._search.choose(values, thresholds)
        chosen[:] = members
        if (sent := self._predictor.send(view, members, success)) is not None:
            self._action = whole_action(members, config)
            set_rates(self._action, sent, view, config)

    def _follow_links(
        self, view: ObservationView, config: Config, predictor: RatePredictor
    ) -> Bools | bool:
        """Bring the model up to date, and return whether each UE has a link that may serve."""
        serving, model_of = self._serving, partial(self._model, config=config)
        if self._links.needs_rebuild(view) and view.covered.any():
            if serving:
                model = serving.start(view, model_of)
            else:
                model = model_of(find_neighbourhood(view, config))
            self._search.adopt(predictor.adopt(model, view.covered), view)
        if not serving:
            return True
        if changed := serving.follow(view, model_of):
            self._search.update(predictor.adopt(changed, serving.covered))
        return serving.usable

    def _learn(self, view: ObservationView, predictor: RatePredictor) -> None:
        self._ue_weights.record(view)
        predictor.record(view)
        if self._slot > self._memory_slots:
            self._ue_weights.forget(1 / self._memory_slots)
            predictor.forget(1 / self._memory_slots)


class Greedy(SetScheduler):
    """Searches for sets of UEs that interfere little, by a formula. Nothing in it is learned.

    It serves every objective.
    """

    _gives_mean_sinr = True

    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        return build_model(around, _branches)


def _branches(around: Neighbourhood) -> Branches:
    weights, floor, residual = _FORMULA.powers(around)
    signal = around.signal / around.beams
    return floor / signal, weights, _FORMULA.leak * residual / signal[:, None]


def weights_for(config: Config, view: ObservationView) -> UtilityWeights:
    """The weights for the config's objective. `view` is the first in which some UE is covered."""
    weights = _WEIGHTS[objective_of(config).weights](config, view)
    if config.offered_bps is None or isinstance(weights, QueueWeights):
        return weights
    return WhileWaiting(weights, config)
