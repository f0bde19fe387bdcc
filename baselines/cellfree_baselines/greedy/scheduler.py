"""The scheduler that searches for good sets. A subclass supplies the model of who harms whom."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from cellfree_baselines.greedy.calibration import Calibration
from cellfree_baselines.greedy.neighbourhood import Neighbourhood, find_neighbourhood
from cellfree_baselines.greedy.pool import ChanceModel, SetPool
from cellfree_baselines.greedy.priorities import Patience, Priorities
from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.arrays import Bools, Floats32, Ints

_LEAST_RATE = 1e-9
_LARGEST_RATE = 40.0


@dataclass(frozen=True)
class Tactics:
    pool_size: int = 32
    search_every: int = 8
    flips_per_ue: float = 0.5
    tenure: tuple[int, int] = (3, 10)
    doubt: float = 0.2
    ambition: float = 0.0
    fade: float = 300.0
    smooth: float = 0.6
    smooth_rate: float = 0.01
    lift: float = 0.0
    patience: Patience = field(default_factory=Patience)


class SetScheduler(Scheduler):
    """Schedules the set with the largest Σ weight·rate·(chance of service in that set)."""

    _tactics = Tactics()

    @abstractmethod
    def _model(self, neighbourhood: Neighbourhood, config: Config) -> ChanceModel:
        """Called once per episode."""

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        if config.observed_links == 0:
            raise ValueError(
                f"{type(self).__name__} predicts interference from the observed links, "
                "but observed_links=0 hides them: set observed_links to 1 or more (default 10)"
            )
        super().reset(config, seed)

    def _choose(self, observation: Floats32, chosen: Bools) -> None:
        view = ObservationView(observation, self._config)
        ues, tactics = self._covered_ues, self._tactics
        if len(ues) == 0:
            return
        if self._slot == 0:
            self._begin(view)
        else:
            service = view.service_rate[ues]
            self._priorities.record(service)
            self._calibration.record(self._tried & view.active[ues], self._chances, service > 0)
        rates = np.clip(view.allocated_rate[ues], _LEAST_RATE, _LARGEST_RATE).astype(np.float64)
        if self._slot == 0:
            self._slow = rates.copy()
        self._slow += tactics.smooth_rate * (rates - self._slow)
        left = max(self._config.episode_slots - self._slot, 0)
        early = math.exp(-self._slot / tactics.fade)
        late = min(1, left / 200)
        aims = rates + late * tactics.smooth * (self._slow - rates)
        boost = math.exp(tactics.ambition * early + tactics.lift * late)
        thresholds = np.expm1(math.log(2) * aims) * self._calibration.factors() * boost
        values = self._priorities.weights() * aims
        members, chances = self._pool.choose(
            (values / values.max()).astype(np.float32),
            thresholds.astype(np.float32),
            self._tenures(),
        )
        if boost != 1 or tactics.smooth:
            odds = (
                chances
                / (1 - chances + 1e-6)
                * (boost * np.expm1(math.log(2) * aims) / np.expm1(math.log(2) * rates)) ** 3
            )
            chances = odds / (1 + odds)
        self._chances = chances
        self._tried = members & (rates > 2 * _LEAST_RATE)
        chosen[ues] = members

    def _begin(self, view: ObservationView) -> None:
        config, ues, tactics = self._config, self._covered_ues, self._tactics
        assert config is not None
        neighbourhood = find_neighbourhood(view, config)
        self._pool = SetPool(self._model(neighbourhood, config), self._places, tactics.pool_size)
        expected = np.maximum(view.expected_rate[ues].astype(np.float64), _LEAST_RATE)
        fair_rates = config.data_share * neighbourhood.active_share * expected
        self._priorities = Priorities(config, fair_rates, tactics.patience)
        self._calibration = Calibration(len(ues), tactics.doubt)

    def _tenures(self) -> Ints | None:
        """For each flip of this slot's search, for how many more flips it cannot be undone."""
        tactics, num_ues = self._tactics, len(self._covered_ues)
        if self._slot % tactics.search_every and self._slot > 20:
            return None
        flips = math.ceil(tactics.flips_per_ue * num_ues) + (self._places if self._slot == 0 else 0)
        return self._rng.integers(*tactics.tenure, flips)
