"""The paper's drift-plus-penalty algorithm. PFS and HFS differ only in their arrivals."""

import numbers
from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from cellfree_baselines.conflicts import Conflicts
from cellfree_baselines.lyapunov import steadiness
from cellfree_baselines.lyapunov.decision import (
    BOOK_ROWS,
    QUEUE_SUMS,
    QUEUES,
    SERVICE_SUMS,
    WEIGHTS,
    decide,
)
from cellfree_baselines.lyapunov.rule import Form, Pair
from cellfree_baselines.scheduler import Scheduler, covered_ues
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_SMALLEST, _LARGEST = 1e-30, 1e30


class LyapunovScheduler(Scheduler):
    """Schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A(Q).

    Q starts at 0 and ties fall at random. The service R of a slot shows in the next observation,
    so each `act` first finishes the update of the slot before.
    """

    objective: ClassVar[str]
    """What the scheduler maximises, and so what it is tuned for."""
    _hard: ClassVar[bool]
    """Whether the arrivals are those of HFS, or of PFS."""
    _a_max_for_given_v: ClassVar[float | None] = None

    def __init__(
        self, v: float | None = None, a_max: float | None = None, exact: bool = False
    ) -> None:
        if exact not in (False, True):
            raise ValueError(f"exact={exact!r}: must be true or false")
        self._exact = bool(exact)
        self._given = (_checked("v", v), _checked("a_max", a_max))
        self._books = np.zeros((BOOK_ROWS, 0))
        self._marks: list[steadiness.Totals] = []

    @staticmethod
    @abstractmethod
    def forms(config: Config) -> tuple[Form, ...]:
        """The ways to set V and A_max. The first suits the config."""

    @property
    def v(self) -> float | None:
        """V as given, or else as the last `reset` chose it."""
        return self._given[0] if self._config is None else self._v

    @property
    def a_max(self) -> float | None:
        """A_max as given, or else as the last `reset` chose it."""
        return self._given[1] if self._config is None else self._a_max

    @property
    def queues(self) -> Floats:
        """A copy of the Q by which the last `act` decided. An uncovered UE's stands still."""
        return np.array(self._books[QUEUES])

    def reset(self, config: Config, seed: int | None = None) -> None:
        super().reset(config, seed)
        _ = decide.compiled  # First, as the rule may wait while another process compiles the slot.
        self._v, self._a_max = self._values_for(config)
        self._books = np.zeros((BOOK_ROWS, config.num_ues))
        self._draws = int(self._rng.integers(2**62))
        self._marks = []
        self._conflicts = Conflicts(config)
        self._all_can_send = not self._conflicts.lasting and config.offered_bps is None
        self._mark_slots = (config.episode_slots // 2, config.episode_slots * 3 // 4)

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        if self._slot == 0:
            self._counted_ues = covered_ues(observation, config)
            self._places = config.max_active
        if self._slot in self._mark_slots:
            self._marks.append(self.totals())
        self._draws += len(chosen)
        rule = self._v, self._a_max, self._hard
        decide.compiled(self._books, observation, *rule, self._places, self._draws, chosen)
        if not self._all_can_send:
            self._choose_again(ObservationView(observation, config), chosen)

    def _choose_again(self, view: ObservationView, chosen: Bools) -> None:
        """By the same weights, among the sets that conflicts and empty buffers allow."""
        weights = self._books[WEIGHTS]
        if self._exact and self._conflicts.lasting:
            chosen[:] = self._conflicts.best(view, weights)
        else:
            ranked = np.lexsort((self._rng.random(len(weights)), -weights))
            chosen[:] = False
            chosen[self._conflicts.take(view, ranked)] = True

    def parameters(self) -> dict[str, float]:
        """The values in use."""
        values = {"v": self.v, "a_max": self.a_max, "exact": 1 if self._exact else None}
        return {name: value for name, value in values.items() if value is not None}

    def cautions(self) -> list[str]:
        """After an episode, says so if the queues were far from steady."""
        if len(self._marks) < 2 or self._places >= len(self._counted_ues):
            return []
        half, three_quarters = self._marks
        drift = np.sqrt(np.mean(steadiness.drift(half, three_quarters, self.totals()) ** 2))
        if drift <= steadiness.FAR_FROM_STEADY:
            return []
        return [
            f"the queues were far from steady at V = {self._v:g}, A_max = {self._a_max:g}: "
            f"they still drifted by over {steadiness.FAR_FROM_STEADY:.0%} of the mean throughput. "
            "Use a smaller V or longer episodes"
        ]

    def candidates(self, config: Config) -> list[Self]:
        """The rule's choice, then the grids that it was fitted on. A value that was given stays."""
        grid = [form.values(config, at) for form in self.forms(config) for at in form.grid_points()]
        pairs = dict.fromkeys([self._values_for(config), *map(self._keeping_given, grid)])
        return [type(self)(*pair, self._exact) for pair in pairs]

    def _values_for(self, config: Config) -> Pair:
        v, a_max = self._given
        if v and (a_max := a_max or self._a_max_for_given_v):
            return v, a_max
        return self._keeping_given(self.forms(config)[0].values(config))

    def _keeping_given(self, pair: Pair) -> Pair:
        return self._given[0] or pair[0], self._given[1] or pair[1]

    def totals(self) -> steadiness.Totals:
        """What the test for steady queues needs to know so far, of the UEs covered at first."""
        books = self._books[:, self._counted_ues]
        return steadiness.Totals(self._slot, books[QUEUE_SUMS], books[SERVICE_SUMS])

    def __repr__(self) -> str:
        given = zip(("v", "a_max"), self._given, strict=True)
        words = [f"{name}={value:g}" for name, value in given if value]
        return f"{type(self).__name__}({', '.join(words + ['exact=True'] * self._exact)})"


def _checked(name: str, value: object) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and _SMALLEST <= value <= _LARGEST):  # type: ignore[operator]
        raise ValueError(
            f"{name}={value!r}: must be a positive number ({_SMALLEST:g} to {_LARGEST:g}), "
            "or None for a value that suits the config"
        )
    return float(value)  # type: ignore[arg-type]
