"""Plays an episode with the tracker as it is, and keeps what each transmission showed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cellfree_agents.tracker.outlook import LearnedOutlook
from cellfree_agents.tracker.policy import LearnedGreedy
from cellfree_baselines.controls import bounded, level_for, rate_at
from cellfree_baselines.greedy.rates import RatePredictor
from cellfree_gym import Config, ObservationView, Simulator
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_WHIM, _WHIM_SLOTS = 0.06, 8
"""Random changes of the prospects show what UEs that are usually passed over would carry."""
_USUAL_FADE, _USUAL_SHARE = 1.0, 0.8
"""A member's level lies about this far above the model's, and it carries this share of its I."""
_LARGEST_ERROR = 5.0


class Experience(NamedTuple):
    """A row for each slot and member. Service is in units of a usual slot in the same set."""

    before: Floats32
    after: Floats32
    """The features before and after the slot's choice."""
    deviations: Floats32
    errors: Floats32
    """The measured level less the predicted one."""
    hoped: Floats32
    """The service per slot that greedy's tracks promised."""
    service: Floats32
    slots: Floats32
    """Discounted sums, from this slot until the UE left the set."""


class _Recorder(LearnedOutlook):
    def __init__(
        self,
        config: Config,
        view: ObservationView,
        arrays: Mapping[str, Floats32],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(config, view, arrays)
        self._rng = rng
        self.members: list[Bools] = []
        self.slots: list[tuple[np.ndarray, ...]] = []

    def _prospects(self, features: Floats32) -> Floats32:
        if len(self.slots) % _WHIM_SLOTS == 0:
            self._whims = _WHIM * self._rng.standard_normal(len(features), np.float32)
        self._before, usual = features.copy(), self.tracks.log_sinr.usual
        self._hoped = _USUAL_SHARE * rate_at(usual + self.tracks.fades_ahead()) / _unit(usual)
        return super()._prospects(features) + self._whims

    def _rates(self, features: Floats32, levels: Floats, deviations: Floats) -> Floats:
        rates, members = super()._rates(features, levels, deviations), self.tracks.log_sinr.members
        units = _unit(self.tracks.log_sinr.now[members])
        self.members.append(members)
        self.slots.append(
            (
                self._before[members],
                features,
                deviations,
                levels,
                self._hoped[members],
                rates,
                units,
            )
        )
        return rates


class _Explorer(LearnedGreedy):
    recorder: _Recorder | None = None

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        self.recorder = _Recorder(config, view, self._arrays, self._rng)
        return self.recorder


def play(
    config: Config, arrays: Mapping[str, Floats32], seed: int, discount: float
) -> Experience | None:
    """None if no UE was ever covered."""
    simulator, explorer = Simulator(config), _Explorer(arrays)
    simulator.reset(seed)
    explorer.reset(config, seed)
    steps = range(config.episode_slots)
    slots = [simulator.step(explorer.act(simulator.observation())) for _ in steps]
    if explorer.recorder is None:
        return None
    members = np.array(explorer.recorder.members)
    information = np.array([slot.mutual_information for slot in slots[-len(members) :]])[members]
    before, after, deviations, levels, hoped, rates, units = map(
        np.concatenate, zip(*explorer.recorder.slots, strict=True)
    )
    errors = np.clip(level_for(information) - levels, -_LARGEST_ERROR, _LARGEST_ERROR)
    service = until_leaving(rates * (rates < information) / units, members, discount)
    stay = until_leaving(np.ones(len(rates)), members, discount)
    columns = before, after, deviations, errors, hoped, service, stay
    return Experience._make(column.astype(np.float32, copy=False) for column in columns)


def until_leaving(values: Floats, members: Bools, discount: float) -> Floats:
    """Discounted sums over the rest of each stay. There is a value for each (slot, UE) member."""
    sums = np.zeros(members.shape)
    sums[members] = values
    for slot in reversed(range(len(sums) - 1)):
        sums[slot] += discount * members[slot] * sums[slot + 1]
    return sums[members]


def _unit(levels: Floats) -> Floats:
    return bounded(rate_at(levels + _USUAL_FADE))
