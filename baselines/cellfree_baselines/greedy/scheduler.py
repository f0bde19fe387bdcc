"""The scheduler that searches for good sets. A subclass supplies the model of who harms whom."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from cellfree_baselines.greedy.calibration import Calibration, at_other_thresholds
from cellfree_baselines.greedy.neighbourhood import Neighbourhood, find_neighbourhood
from cellfree_baselines.greedy.pool import ChanceModel, SetPool
from cellfree_baselines.greedy.priorities import Priorities
from cellfree_baselines.greedy.rates import UsualRates
from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.internal import Bools, Floats, Floats32, Ints

LEAST_RATE, LARGEST_RATE = 1e-9, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""

_TENURE = (3, 10)
"""A flip cannot be undone for a random number of flips in this range."""
_LONG_SEARCH_INTERVAL = 8
"""In slots. Short searches follow the weights, and long ones find new kinds of set."""
_MEMORY_SLOTS, _MEMORY_TURNS = 1000, 400
"""Once both have passed, older slots fade. Turns are those of an average UE."""


@dataclass(frozen=True)
class Tactics:
    """How hard the search works, and how far the model is trusted."""

    pool_size: int = 32
    short_search: float = 0.06
    long_search: float = 0.6
    """Both in flips per covered UE."""
    doubt: float = 0.2
    """The model's likely error for one UE, in ln SINR."""


class SetScheduler(Scheduler):
    """Schedules the set with the largest Σ weight·rate·(chance of service in that set).

    It leaves places empty where that raises the sum.
    """

    _tactics = Tactics()

    @abstractmethod
    def _model(self, around: Neighbourhood, config: Config) -> ChanceModel:
        """Called once per episode, for the covered UEs."""

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        if config.observed_links == 0:
            raise ValueError(
                f"{type(self).__name__} predicts interference from the observed links, "
                "but observed_links=0 hides them: set observed_links to 1 or more"
            )
        super().reset(config, seed)

    def _choose(self, observation: Floats32, chosen: Bools) -> None:
        config, ues = self._config, self._covered_ues
        assert config is not None
        view = ObservationView(observation, config)
        if len(ues) == 0:
            return
        allocated = view.allocated_rate[ues].astype(np.float64)
        rates = np.minimum(np.maximum(allocated, LEAST_RATE), LARGEST_RATE)
        if self._slot == 0:
            self._begin(view, rates, config)
        else:
            self._learn(view, rates)
        usual_rates = np.maximum(self._usual_rates.means, LEAST_RATE)
        thresholds = _sinr_for(usual_rates)
        members, chances = self._pool.choose(
            self._priorities.weights() * usual_rates,
            thresholds * self._calibration.factors(),
            self._tenures(),
        )
        self._chances: Floats32 = chances
        self._expected: Floats = at_other_thresholds(chances, _sinr_for(rates) / thresholds)
        # At rate 0, the lack of service says nothing about the model.
        self._tried: Bools = members & (allocated > 0)
        chosen[ues] = members

    def _learn(self, view: ObservationView, rates: Floats) -> None:
        service, active = view.service_rate[self._covered_ues], view.active[self._covered_ues]
        self._priorities.record(service)
        self._calibration.record(self._tried & active, self._expected, service > 0)
        self._usual_rates.record(rates, active, self._chances)
        if self._slot > self._memory_slots:
            share = 1 / self._memory_slots
            self._priorities.forget(share)
            self._calibration.forget(share)
            self._usual_rates.settle(share)

    def _begin(self, view: ObservationView, rates: Floats, config: Config) -> None:
        ues, tactics = self._covered_ues, self._tactics
        around = find_neighbourhood(view, config)
        self._pool = SetPool(self._model(around, config), self._places, tactics.pool_size)
        expected = np.maximum(view.expected_rate[ues].astype(np.float64), LEAST_RATE)
        random_rates = config.data_share * around.active_share * expected
        self._priorities = Priorities(config, random_rates)
        self._calibration = Calibration(len(ues), tactics.doubt)
        self._usual_rates = UsualRates(rates, self._places / len(ues))
        self._memory_slots: float = max(_MEMORY_SLOTS, _MEMORY_TURNS * len(ues) / self._places)

    def _tenures(self) -> Ints:
        """One for each flip of this slot's search. The first slot's starts from an empty set."""
        tactics = self._tactics
        effort = tactics.short_search if self._slot % _LONG_SEARCH_INTERVAL else tactics.long_search
        flips = max(4, math.ceil(effort * len(self._covered_ues)))
        if self._slot == 0:
            flips += self._places
        shortest, longest = _TENURE
        return shortest + ((longest - shortest) * self._rng.random(flips)).astype(np.int64)


def _sinr_for(rates: Floats) -> Floats:
    return np.expm1(math.log(2) * rates)
