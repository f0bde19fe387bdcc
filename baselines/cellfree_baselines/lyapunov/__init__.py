"""The paper's two fairness schedulers, PFS and HFS, which keep a virtual queue for each UE.

Both are the drift-plus-penalty algorithm of Georgiadis, Neely and Tassiulas, *Resource Allocation
and Cross-Layer Control in Wireless Networks* (2006). They differ only in their arrivals.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cellfree_baselines.lyapunov.decision import (
    BOOK_ROWS,
    QUEUE_SUMS,
    QUEUES,
    SERVICE_SUMS,
    WEIGHTS,
    SetDiagram,
    decide,
)
from cellfree_baselines.lyapunov.rule import Form, Pair, hfs_forms, pfs_forms
from cellfree_baselines.scheduler import (
    Conflicts,
    Scheduler,
    checked_number,
    has_choice,
    is_worth_listing,
)
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.interface.observation import observation_rows

_RANGE = 1e-30, 1e30
STEADY = 0.02
"""The queues are steady when no UE drifts more."""
FAR_FROM_STEADY = 0.25
"""PFS and HFS give a caution when the root mean square of the drifts is larger."""


class Totals(NamedTuple):
    """Each covered UE's sums of Q and of R over the first `slots` slots."""

    slots: int
    queues: Floats
    service: Floats


def drift(half: Totals, three_quarters: Totals, end: Totals) -> Floats:
    """The size of each UE's drift, from the totals at three moments of a run.

    A UE's *drift* is the change of its mean queue from the third quarter of a run to the fourth,
    per slot, as a share of the mean throughput of all UEs in those two quarters. It is the gap
    between what the scheduler wants to give the UE and what it does give.
    """
    third = (three_quarters.queues - half.queues) / (three_quarters.slots - half.slots)
    fourth = (end.queues - three_quarters.queues) / (end.slots - three_quarters.slots)
    service_per_quarter = np.mean(end.service - half.service) / 2
    return np.abs(fourth - third) / max(float(service_per_quarter), 1e-30)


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
        self._given = checked_number("v", v, *_RANGE), checked_number("a_max", a_max, *_RANGE)
        self._books = np.zeros((BOOK_ROWS, 0))
        self._marks: list[Totals] = []

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Whether `compare` lists it without being asked."""
        return is_worth_listing(cls, config)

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
        self._ue_numbers = config.num_ues * observation_rows(config).widths[0]
        self._conflicts = Conflicts(config)
        self._all_can_send = not self._conflicts.lasting and config.offered_bps is None
        self._mark_slots = (config.episode_slots // 2, config.episode_slots * 3 // 4)

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        if self._slot == 0:
            self._counted_ues = np.flatnonzero(ObservationView(observation, config).covered)
            self._places = config.max_active
        if self._slot in self._mark_slots:
            self._marks.append(self.totals())
        self._draws += len(chosen)
        rule = self._v, self._a_max, self._hard
        ue_rows = observation[: self._ue_numbers]
        decide.compiled(self._books, ue_rows, *rule, self._places, self._draws, chosen)
        if not self._all_can_send:
            self._choose_again(ObservationView(observation, config), chosen)

    def _choose_again(self, view: ObservationView, chosen: Bools) -> None:
        """By the same weights, among the sets that conflicts and empty buffers allow."""
        weights = self._books[WEIGHTS]
        if self._exact and self._conflicts.lasting:
            neighbours = self._conflicts.neighbours(view)
            if self._slot == 0 or neighbours is not self._diagram.neighbours:
                self._diagram: SetDiagram = SetDiagram(neighbours, self._places)
            chosen[:] = self._diagram.best(np.where(self._conflicts.ready(view), weights, -1.0))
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
        if np.sqrt(np.mean(drift(half, three_quarters, self.totals()) ** 2)) <= FAR_FROM_STEADY:
            return []
        return [
            f"the queues were far from steady at V = {self._v:g}, A_max = {self._a_max:g}: "
            f"they still drifted by over {FAR_FROM_STEADY:.0%} of the mean throughput. "
            "Use a smaller V or longer episodes"
        ]

    def candidates(self, config: Config) -> list[Self]:
        """The rule's choice, then the grids that it was fitted on. A value that was given stays."""
        grid = [form.values(config, at) for form in self.forms(config) for at in form.grid_points()]
        grid = grid if has_choice(config) else []
        pairs = dict.fromkeys([self._values_for(config), *map(self._keeping_given, grid)])
        return [type(self)(*pair, self._exact) for pair in pairs]

    def _values_for(self, config: Config) -> Pair:
        v, a_max = self._given
        if v and (a_max := a_max or self._a_max_for_given_v):
            return v, a_max
        return self._keeping_given(self.forms(config)[0].values(config))

    def _keeping_given(self, pair: Pair) -> Pair:
        return self._given[0] or pair[0], self._given[1] or pair[1]

    def totals(self) -> Totals:
        """What the test for steady queues needs to know so far, of the UEs covered at first."""
        books = self._books[:, self._counted_ues]
        return Totals(self._slot, books[QUEUE_SUMS], books[SERVICE_SUMS])

    def __repr__(self) -> str:
        given = zip(("v", "a_max"), self._given, strict=True)
        words = [f"{name}={value:g}" for name, value in given if value]
        return f"{type(self).__name__}({', '.join(words + ['exact=True'] * self._exact)})"


class PFS(LyapunovScheduler):
    """The proportional fairness scheduler: maximises Σ log(throughput).

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V. A larger one ends nearer the optimum, and takes longer to get there.
        a_max: A_max in bit/s/Hz, the largest arrival. It is also each queue after the first slot.
        exact: with semi-static pilots, take the set without conflicts that has the largest
            Σ Q·E, instead of going down the weights.

    By default, `reset` chooses V and A_max to suit `episode_slots` and the network. A V that is
    given alone gets A_max = 100, since a small A_max would cap every arrival and leave V idle.
    """

    objective = "proportional_fair"
    forms = staticmethod(pfs_forms)
    _hard = False
    _a_max_for_given_v = 100.0


class HFS(LyapunovScheduler):
    """The hard fairness scheduler: maximises the smallest throughput.

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V, the level at which the sum of the queues settles.
        a_max: A_max in bit/s/Hz, which arrives at every queue while their sum is below V.
        exact: with semi-static pilots, take the set without conflicts that has the largest
            Σ Q·E, instead of going down the weights.

    A value left out is chosen at `reset`, to suit `episode_slots` and the network.
    """

    objective = "max_min"
    forms = staticmethod(hfs_forms)
    _hard = True
