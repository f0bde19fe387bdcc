"""What the reference schedulers share: a base class, and what keeps up with links and conflicts."""

import copy
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree_gym import Config, ObservationView, make_policy
from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.interface.objectives import objective_of

_STREAM = int.from_bytes(b"scheduler")
"""Keeps a scheduler's draws apart from those of an env that has the same seed."""
_INTERVAL_SLOTS = 25
"""In so many slots of 1 ms, a UE at 8 m/s moves by 20 cm."""


class Scheduler(ABC):
    """Picks up to `max_active` of a slot's covered UEs, and returns them as a mask."""

    _config: Config | None = None

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_STREAM]))
        self._config = config
        self._checked_shape: tuple[int, ...] | None = None
        self._slot = 0

    def act(self, observation: Floats32) -> NDArray[Any]:
        """Which UEs transmit in the coming slot. Call it once per slot."""
        config = self._config
        if config is None:
            raise RuntimeError(f"call {type(self).__name__}.reset(config, seed) before act")
        observation = np.asarray(observation, np.float32)
        if observation.shape != self._checked_shape:
            if ObservationView(observation, config).covered.ndim > 1:
                raise ValueError(
                    f"the observation has shape {observation.shape}, but {type(self).__name__} "
                    "takes one observation at a time, not a batch"
                )
            self._checked_shape = observation.shape
        chosen = np.zeros(config.num_ues, np.bool_)
        self._choose(observation, config, chosen)
        self._slot += 1
        return chosen

    @abstractmethod
    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        """Mark the slot's UEs in `chosen`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Dask and joblib may deliver arrays read-only, at any depth. Their copies are writable."""
        vars(self).update(copy.deepcopy(state))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def has_choice(config: Config) -> bool:
    """Whether there are UEs that cannot all transmit together, so that their ranking matters."""
    return config.max_active < config.num_ues or config.association == "conflict_graph"


def is_worth_listing(kind: type, config: Config) -> bool:
    """Whether `compare` lists one of the paper's schedulers unasked.

    Where all UEs have a place they are all the same, and on a task about other controls the
    reference stands for them.
    """
    if has_choice(config) or config.controls == ("schedule",):
        return True
    return kind is type(make_policy(objective_of(config).reference))


def checked_number(name: str, value: Any, low: float, high: float) -> float | None:
    """A policy's argument as a float. None, which asks for the default, passes."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        kind = "a positive number" if low > 0 else "a number"
        raise ValueError(f"{name}={value!r}: must be {kind} from {low:g} to {high:g}, or None")
    return float(value)


def checked_count(name: str, value: Any) -> int | None:
    """The same for a whole number of 1 or more."""
    number = checked_number(name, value, 1, 1e9)
    if number and number % 1:
        raise ValueError(f"{name}={value!r}: must be a whole number")
    return None if number is None else int(number)


class LinkWatch:
    """Tells a scheduler when what it has worked out from the links is out of date.

    It compares the links, the coverage and any semi-static pilots with those of the last rebuild.
    """

    def __init__(self, interval: int = _INTERVAL_SLOTS, pilot_period: int | None = None) -> None:
        """It looks once in `interval` calls, and once in `pilot_period` calls."""
        self._interval, self._pilot_period = interval, pilot_period
        self._known: tuple[np.ndarray, ...] = ()
        self._calls = 0

    @classmethod
    def in_step_with(cls, config: Config) -> "LinkWatch":
        """It looks just as new links or pilots show, if it is called in every slot."""
        period = config.link_period_slots or _INTERVAL_SLOTS
        if config.association != "conflict_graph":  # A stale conflict would cost places.
            period *= max(1, round(_INTERVAL_SLOTS / period))
        return cls(period, config.association_period_slots)

    def needs_rebuild(self, view: ObservationView) -> bool:
        """True at first, and then soon after each change."""
        looks = not (self._calls % self._interval and self._calls % (self._pilot_period or np.inf))
        self._calls += 1
        if not looks:
            return False
        links: tuple[np.ndarray, ...]
        links = (view.covered, view.link_ru, view.link_snr_db, view.link_angle_rad)
        if self._pilot_period:
            links += (view.pilot, view.cluster_ru)
        if self._known and all(map(np.array_equal, links, self._known)):
            return False
        self._known = links
        return True


class Conflicts:
    """Gives a slot's places to UEs that can use them. Call `take` or `neighbours` once per slot.

    The action rule passes over a UE that conflicts with another or has no data. A scheduler that
    returns a mask must do so itself, or those places stay empty.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self.lasting = config.association == "conflict_graph"
        self._periods = [
            p for p in (config.link_period_slots, config.association_period_slots) if p
        ]
        self._slot = 0

    def take(self, view: ObservationView, ranked: Ints) -> Ints:
        """The first `max_active` of the ranked UEs that have data and conflict with none before."""
        ranked, places = ranked[self.ready(view)[ranked]], self._config.max_active
        if not self.lasting:
            return ranked[:places]
        neighbours = self.neighbours(view)
        taken: list[int] = []
        barred: set[int] = set()
        for ue in ranked.tolist():
            if ue not in barred:
                taken.append(ue)
                if len(taken) == places:
                    break
                barred.update(neighbours[ue])
        return np.array(taken, np.int64)

    def ready(self, view: ObservationView) -> Bools:
        """Whether each UE is covered and has data."""
        if self._config.offered_bps is None:
            return view.covered
        return view.covered & (view.queue_bits > 0)

    def neighbours(self, view: ObservationView) -> list[list[int]]:
        """Each UE's neighbours in the conflict graph: the same list, until they may be new."""
        if self._slot == 0 or any(self._slot % period == 0 for period in self._periods):
            self._neighbours: list[list[int]] = view.conflicts().tolil().rows.tolist()
        self._slot += 1
        return self._neighbours
