"""The set search on a hand-made interference formula."""

from cellfree_baselines.greedy.model import ChanceModel, Terms, build_model
from cellfree_baselines.greedy.scheduler import SetScheduler
from cellfree_gym import Config
from cellfree_gym.interface.neighbourhood import Neighbourhood
from cellfree_gym.interface.nulling import estimate_nulling

# Chosen for throughput on tuning seeds.
_WORTH, _NOISE, _LEAK = 1.2, 2.8, 1.1
_CROWDING, _EFFICIENCY = 0.7, 0.8


class Greedy(SetScheduler):
    """Searches for sets of UEs that interfere little, by a formula. Nothing in it is learned.

    Each beam of each serving link is one branch of diversity. Its load is the noise, plus the
    interference that the cluster cannot cancel, over the signal. It serves every objective.
    """

    def _model(self, around: Neighbourhood, config: Config) -> ChanceModel:
        return build_model(around, _terms)


def _terms(around: Neighbourhood) -> Terms:
    residual = estimate_nulling(around, _CROWDING, _EFFICIENCY).residual
    signal = around.signal / around.beams
    floor = (_NOISE + _LEAK * around.background) / signal
    worth = _WORTH * around.beams * around.serving
    harm = _LEAK * residual / signal[:, None]
    return floor, worth, harm
