"""The networks' inputs, a row per UE. Stored weights depend on this file and on greedy's tracks.

A *level* is the natural logarithm of an SINR. A UE's *past* is what its own samples tell, and its
*company* what the last set was like for it, or would have been.
"""

import numpy as np

from cellfree_baselines.controls import level_for
from cellfree_baselines.greedy.tracking import SinrTracker
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.interface.interference import Neighbourhood
from cellfree_gym.physics.doppler import doppler_phase

_SAMPLES, _TOP_LINKS = 6, 4
_PAIR_KINDS, _GROUPS = 5, 6
_HABIT_STEPS = np.array([0.1, 0.1, 0.02, 0.02, 0.03, 0.05])
_PAST, _BELIEF = 4 * _SAMPLES + len(_HABIT_STEPS) + 5, 10
_COMPANY = _PAIR_KINDS * _GROUPS + 2 * _TOP_LINKS + 2
FEATURES = _PAST + _BELIEF + _COMPANY
_NEVER = 1e6
_CALM = 0.4
"""A sample is calm if its predicted deviation is below this, so that a surprise is the pilots'."""


class Witness:
    """Keeps what the features need of an episode, beside the `SinrTracker` that it is shown."""

    def __init__(self, config: Config, tracks: SinrTracker) -> None:
        ues = config.num_ues
        self._tracks, self._phase = tracks, max(doppler_phase(config), 1e-3)
        self._rows = np.zeros((ues, FEATURES), np.float32)
        # Each UE's last samples: the level less the model's, the age, and the load joined since.
        self._samples = np.zeros((3, ues, _SAMPLES), np.float32)
        self._samples[1] = _NEVER
        self._habits = np.zeros((ues, len(_HABIT_STEPS)))
        self._streak, self._surprise, self._level_before = np.zeros((3, ues))

    def adopt(self, around: Neighbourhood) -> None:
        """Interference that a cluster cancels well can still spoil a shared pilot."""
        power, ratio = around.interference, around.interference / around.signal[:, None]
        weights = around.serving * np.sqrt(around.signal)
        weights /= weights.sum(axis=1, keepdims=True)
        clashes = np.stack([ratio / (1 + ratio), power / (3 + power), np.minimum(ratio, 5)], axis=1)
        self._pairs = np.zeros((len(power), _PAIR_KINDS, power.shape[1]), np.float32)
        self._pairs[:, 2:] = np.vecdot(clashes, weights[:, None, None])
        self._strengths = np.log1p(around.signal[:, :_TOP_LINKS])

    def record(self, view: ObservationView) -> None:
        """Note the last slot's samples, before the tracks do."""
        levels, fades, active = self._tracks.log_sinr, self._tracks.fades, view.active
        samples = level_for(view.last_information) - levels.now
        surprise = self._surprise = np.minimum(np.maximum(samples - fades.mean(), -4), 4) * active
        self._samples[:, active, 1:] = self._samples[:, active, :-1]
        self._samples[0, active, 0], self._samples[1:, active, 0] = samples[active], 0
        self._samples[1] += 1
        self._streak = (self._streak + 1) * active
        fall = np.maximum(-surprise, 0)
        seen = np.array(
            [surprise, np.abs(surprise) ** 0.5, fall, fall > 0.4, surprise + fall, active]
        )
        calm = active & (fades.deviation() < _CALM)
        self._habits += calm[:, None] * _HABIT_STEPS * (seen.T - self._habits)

    def before_choice(self) -> Floats32:
        """(UE, FEATURES). The array is reused."""
        values, ages, joined = self._samples
        errors = np.minimum(np.maximum(values - self._tracks.fades.mean()[:, None], -3), 3)
        errors *= ages < _NEVER
        freshness = 1 / (1 + (self._phase * ages) ** 2)
        self._rows[:, :_PAST] = np.column_stack(
            [
                errors,
                errors / (0.15 + np.abs(errors)),
                freshness,
                np.sqrt(joined / (1 + joined)),
                self._habits,
                self._surprise,
                1 / (1 + self._streak),
                np.log1p(np.minimum(self._phase * ages[:, 0], 10)),
                np.log(self._tracks.fades.scale),
                np.full(len(ages), np.log(self._phase)),
            ]
        )
        self._level_before = self._tracks.log_sinr.now.copy()
        self._write_belief()
        return self._rows

    def after_choice(self, before: Bools) -> Floats32:
        """The same, once the tracks have moved on from the set `before`."""
        levels, state = self._tracks.log_sinr, self._tracks.fades.state
        self._samples[2] += levels.joined[:, None]
        members = levels.members
        stayed, left = members & before, before & ~members
        groups = [members, members & ~before, left, left * state[:, 1], *(stayed * state[:, 1:].T)]
        self._pairs[:, 0] = exposure = np.minimum(levels.exposure(), 3)
        self._pairs[:, 1] = exposure * exposure
        sums = self._pairs @ np.array(groups, np.float32).T.take(levels.neighbours, axis=0)
        shares = np.zeros((len(sums), _TOP_LINKS))
        shares[:, : levels.shares.shape[1]] = levels.shares[:, :_TOP_LINKS]
        self._rows[levels.ues, -_COMPANY:] = np.column_stack(
            [
                np.arcsinh(3 * sums).reshape(len(sums), -1),
                shares,
                self._strengths,
                np.vecdot(levels.shares, levels.shares),
                np.vecdot(shares, self._strengths),
            ]
        )
        self._write_belief()
        return self._rows

    def _write_belief(self) -> None:
        levels, fades = self._tracks.log_sinr, self._tracks.fades
        self._rows.T[_PAST:-_COMPANY] = [
            fades.offset + fades.state[:, 0],
            *fades.state.T[1:],
            np.log(fades.deviation()),
            levels.now + fades.mean(),
            levels.now,
            levels.now - levels.usual,
            levels.now - self._level_before,
            np.sqrt(levels.joined),
            np.sqrt(levels.left),
        ]
