"""The set search on a hand-made interference formula."""

import numpy as np

from cellfree_baselines.greedy.kernel.chance import TERMS
from cellfree_baselines.greedy.neighbourhood import LINKS, Neighbourhood
from cellfree_baselines.greedy.nulling import estimate_nulling
from cellfree_baselines.greedy.pool import ChanceModel
from cellfree_baselines.greedy.scheduler import SetScheduler
from cellfree_gym import Config


class Greedy(SetScheduler):
    """Searches for sets of UEs that interfere little, by a formula. Nothing in it is learned."""

    _worth, _noise, _leak, _crowding, _efficiency, _div = 1.2, 2.8, 1.1, 0.7, 0.8, 1.0

    def _model(self, around: Neighbourhood, config: Config) -> ChanceModel:
        residual = estimate_nulling(around, self._crowding, self._efficiency).residual
        signal = around.signal / around.beams**self._div
        floor = (self._noise + self._leak * around.background) / signal
        worth = self._worth * around.beams**self._div * around.serving
        harm = self._leak * residual / signal[:, None]
        spare = (0, TERMS - LINKS)
        return ChanceModel(
            np.pad(floor, [(0, 0), spare]),
            np.pad(worth, [(0, 0), spare]),
            np.pad(harm, [(0, 0), (0, 0), spare]),
            around.neighbours,
        )
