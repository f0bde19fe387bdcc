"""The scheduler that searches for good sets. A subclass supplies the model of who harms whom."""

from abc import abstractmethod

import numpy as np

from cellfree_baselines.greedy.forecast import Forecast
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_baselines.greedy.rates import UsualRates, active_share
from cellfree_baselines.greedy.search import Effort, SetSearch
from cellfree_baselines.greedy.weights import weights_for
from cellfree_baselines.link_watch import LinkWatch
from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.internal import Bools, Floats32
from cellfree_gym.internal.neighbours import Neighbourhood, find_neighbourhood

_MEMORY_SLOTS, _MEMORY_TURNS = 1000, 400
"""Once both have passed, older slots fade. Turns are those of an average UE."""


class SetScheduler(Scheduler):
    """Schedules the set with the largest Σ weight·rate·(chance of service in that set).

    It leaves places empty where that raises the sum. The weights, the rates, the forecast of
    outages and the search are parts of their own, which last for an episode. The model is built
    anew when the links change.
    """

    _effort = Effort()
    _doubt = 0.2
    """The model's likely error for one UE, in ln SINR."""

    @abstractmethod
    def _model(self, around: Neighbourhood, config: Config) -> ChanceModel:
        """For the UEs that are covered now."""

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        if config.observed_links == 0:
            raise ValueError(
                f"{type(self).__name__} predicts interference from the observed links, "
                "but observed_links=0 hides them: set observed_links to 1 or more"
            )
        super().reset(config, seed)
        self._links = LinkWatch()
        self._search = SetSearch(config, self._effort, self._rng)
        self._forecast = Forecast(config, self._doubt)
        self._chances: Floats32 | None = None

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        view = ObservationView(observation, config)
        covered = view.covered
        if self._chances is not None:
            self._learn(view, self._chances)
        elif covered.any():
            self._begin(view, config)
        else:
            return
        if self._links.needs_rebuild(view) and covered.any():
            self._search.adopt(self._model(find_neighbourhood(view, config), config), view)
        planned = self._rates.planned()
        values = np.where(covered, self._ue_weights.values(view, planned), 0)
        chosen[:], self._chances = self._search.choose(values, self._forecast.thresholds(planned))
        self._forecast.expect(chosen, self._chances, self._rates.sent(view))

    def _begin(self, view: ObservationView, config: Config) -> None:
        self._ue_weights = weights_for(config, view)
        self._rates = UsualRates(config, view)
        self._memory_slots = max(_MEMORY_SLOTS, _MEMORY_TURNS / active_share(config, view))

    def _learn(self, view: ObservationView, chances: Floats32) -> None:
        self._ue_weights.record(view)
        self._forecast.record(view)
        self._rates.record(view, chances)
        if self._slot > self._memory_slots:
            for part in (self._ue_weights, self._forecast, self._rates):
                part.forget(1 / self._memory_slots)
