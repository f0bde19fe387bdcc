"""Plays an episode with the dispatcher as it is, and keeps what each UE met in it."""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cellfree_agents.dispatcher.gains import Situation
from cellfree_agents.dispatcher.policy import GainPlanner
from cellfree_baselines.greedy.queues import QueueState
from cellfree_baselines.greedy.search import Effort
from cellfree_gym import Config
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.evaluation.episode import endless_env, play

_LEVELS = np.linspace(-3, 3, 61)
"""Of ln(offer / price)."""
_BETWEEN = (np.arange(6)[:, None] + 0.5) / 6


class History(NamedTuple):
    """The last axis runs over the UEs of the first slot, then those of the second, and so on."""

    length: Floats
    later: Floats32
    carried: Floats
    usual: Floats
    context: Floats32
    offer: Floats
    price: Floats
    reliability: Floats
    arrived: Floats
    """Just before the slot."""
    active: Bools
    served: Bools


class Episode:
    """A history, and what other offers would have got in it."""

    def __init__(self, history: History, marks: Ints, num_ues: int) -> None:
        self.history, self._marks, self.num_ues = history, marks, num_ues
        levels = np.log(history.offer / history.price + 1e-9)
        success = history.served * history.carried / (history.usual * history.reliability)
        offered = history.offer > 0
        self._place = _rising(levels[offered], history.active[offered])
        self._success = _rising(levels[history.active], success[history.active])
        self._expected = offered * np.interp(levels, _LEVELS, self._place)

    def situation(self, at: Ints) -> Situation:
        history = self.history
        queues = QueueState(history.length[at], history.later.take(at, axis=1), self._marks)
        context = history.context.take(at, axis=1)
        return Situation(queues, history.carried[at], history.usual[at], context)

    def chance(self, at: Ints, one: Floats, other: Floats) -> Floats:
        """The mean chance of service, over all gains between these two.

        A UE that got a place would have got it for more, and one that did not would not for less.
        So a twin meets the real spells in which its UE was crowded out.
        """
        history, real = self.history, self._expected[at]
        luck = history.usual[at] / history.carried[at]
        levels = np.log((one + _BETWEEN * (other - one)) * luck / history.price[at] + 1e-9)
        place = np.interp(levels, _LEVELS, self._place)
        place = np.where(
            history.active[at], place / (real + 1e-6), (place - real) / (1 + 1e-6 - real)
        )
        success = np.interp(levels, _LEVELS, self._success) * luck * history.reliability[at]
        chance: Floats = (place.clip(0, 1) * np.minimum(success, 1)).mean(axis=0)
        return chance


def _rising(levels: Floats, outcomes: Floats | Bools) -> Floats:
    """The closest rising curve over `_LEVELS`."""
    bins = np.searchsorted((_LEVELS[1:] + _LEVELS[:-1]) / 2, levels)
    counts = np.bincount(bins, minlength=len(_LEVELS)) + 1e-6
    means = np.bincount(bins, outcomes, len(_LEVELS)) / counts
    return isotonic_regression(means, weights=counts).x


class _Player(GainPlanner):
    """The dispatcher with a cheaper search."""

    _effort = Effort(with_queues=0.3)


def play_episode(
    config: Config, arrays: Mapping[str, Floats32], seed: int, slots: int
) -> Episode | None:
    """None if no UE is covered."""
    player, rows = _Player(arrays), []
    for info, _ in islice(play(endless_env(config), player, config, seed), slots):
        if player._learned is None:
            return None
        ((length, later, marks), *situation), *bids = player._learned.bids
        outcome = info["active"], info["service_rates"] > 0
        rows.append((length, later, *situation, *bids, player._learned.deadlines.arrived, *outcome))
    history = History._make(np.concatenate(column, axis=-1) for column in zip(*rows, strict=True))
    return Episode(history, marks, config.num_ues)
