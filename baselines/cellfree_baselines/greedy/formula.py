"""The set search on a hand-made interference formula."""

import numpy as np

from cellfree_baselines.greedy.kernel.chance import TERMS
from cellfree_baselines.greedy.neighbourhood import LINKS, Neighbourhood
from cellfree_baselines.greedy.pool import ChanceModel
from cellfree_baselines.greedy.scheduler import SetScheduler
from cellfree_gym import Config

_WEAKEST_SIGNAL = 1e-12


class Greedy(SetScheduler):
    """Searches for sets of UEs that interfere little, by a formula. Nothing in it is learned."""

    _worth, _noise, _leak, _bend = 1.0, 2.0, 0.5, 1.0

    def _model(self, neighbourhood: Neighbourhood, config: Config) -> ChanceModel:
        signal = np.maximum(neighbourhood.signal, _WEAKEST_SIGNAL) ** self._bend
        floor = (self._noise + self._leak * neighbourhood.background) / signal
        harm = self._leak * neighbourhood.interference**self._bend / signal[:, None]
        spare = (0, TERMS - LINKS)
        return ChanceModel(
            np.pad(floor, [(0, 0), spare]),
            np.pad(self._worth * neighbourhood.serving, [(0, 0), spare]),
            np.pad(harm, [(0, 0), (0, 0), spare]),
            neighbourhood.neighbours,
        )
