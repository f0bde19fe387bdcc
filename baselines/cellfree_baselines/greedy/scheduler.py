"""The scheduler that searches for good sets. A subclass supplies the model of who harms whom."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree_baselines.controls import action_rows, can_track, set_rates
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_baselines.greedy.outlook import BlindOutlook, Outlook
from cellfree_baselines.greedy.rates import active_share
from cellfree_baselines.greedy.search import Effort, SetSearch
from cellfree_baselines.greedy.tracking.outlooks import AdaptiveOutlook, WaryOutlook
from cellfree_baselines.greedy.weights import Weights, weights_for
from cellfree_baselines.link_watch import LinkWatch
from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.interface.neighbourhood import Neighbourhood, find_neighbourhood

_MEMORY_SLOTS, _MEMORY_TURNS = 1000, 400
"""Once both have passed, older slots fade. Turns are those of an average UE."""
_STEADY_EFFORT = Effort(pool_size=1, long_search=0.12)
"""Where the rates follow the fades, a set changes by a few UEs at a time, and never comes back."""


class SetScheduler(Scheduler):
    """Schedules the set with the largest Σ weight·rate·(chance of service in that set).

    It leaves places empty where that raises the sum. The weights, the outlook on rates and
    outages, and the search are parts of their own, which last for an episode. The model is built
    anew when the links change.
    """

    _effort = Effort()
    _doubt = 0.2
    """The model's likely error for one UE, in ln SINR."""

    @abstractmethod
    def _model(self, around: Neighbourhood, config: Config) -> ChanceModel:
        """For the UEs that are covered now."""

    def _new_weights(self, config: Config, view: ObservationView) -> Weights:
        return weights_for(config, view)

    def _new_outlook(self, config: Config, view: ObservationView) -> Outlook:
        if config.speed_mps is None:
            return BlindOutlook(config, view, self._doubt)
        if can_track(config):
            return AdaptiveOutlook(config, view)
        return WaryOutlook(config, view, self._doubt)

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
        self._outlook: Outlook | None = None
        self._rows: Floats | None = None

    def act(self, observation: Floats32) -> NDArray[Any]:
        """Who transmits: as a mask, or with their rates where it chooses them. Once per slot."""
        chosen = super().act(observation)
        return chosen if self._rows is None else self._rows.astype(np.float32).ravel()

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        view = ObservationView(observation, config)
        covered = view.covered
        if self._outlook is not None:
            self._learn(view, self._outlook)
        elif covered.any():
            self._ue_weights = self._new_weights(config, view)
            self._outlook = self._new_outlook(config, view)
            self._memory_slots = max(_MEMORY_SLOTS, _MEMORY_TURNS / active_share(config, view))
        else:
            return
        if self._links.needs_rebuild(view) and covered.any():
            model = self._model(find_neighbourhood(view, config), config)
            self._search.adopt(self._outlook.adopt(model, view), view)
        rates, thresholds, factors = self._outlook.plan(view)
        values = np.where(covered, factors * self._ue_weights.values(view, rates), 0)
        members, chances = self._search.choose(values, thresholds)
        chosen[:] = members
        if (sent := self._outlook.send(view, members, chances)) is not None:
            self._rows = action_rows(members, config)
            set_rates(self._rows, sent, view, config)

    def _learn(self, view: ObservationView, outlook: Outlook) -> None:
        self._ue_weights.record(view)
        outlook.record(view)
        if self._slot > self._memory_slots:
            self._ue_weights.forget(1 / self._memory_slots)
            outlook.forget(1 / self._memory_slots)
