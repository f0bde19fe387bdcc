"""Trains the tracker's networks on the episodes that it plays itself."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from cellfree_agents.distribution import SPEED_FACTORS
from cellfree_agents.search import LearnedSearch
from cellfree_agents.tracker import FEATURES, LAYERS, LearnedLinkAdaptation, forward, mixture
from cellfree_agents.training.trainer import (
    HeadTrainer,
    Job,
    Progress,
    draw_training_seed,
    play_slots,
)
from cellfree_baselines.controls import bounded, can_track, log_sinr_for, rate_at
from cellfree_baselines.greedy.rates import RatePredictor
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_DISCOUNT = 0.75
_EPISODE_SLOTS, _ROUND_EPISODES, _MOST_ROWS = 500, 12, 400_000
_EPOCHS, _BATCH_ROWS = 2, 1024
_LEAST_SPREAD = 0.03
_FASTEST_MPS = 1000
_NOISE, _NOISE_SLOTS = 0.06, 8
"""Exploration noise on the indices shows what UEs that are usually passed over would carry."""
_USUAL_FADE, _USUAL_SHARE = 1.0, 0.8
"""A member's log-SINR lies about this far above the model's. It carries this share of its I."""
_LARGEST_ERROR = 5.0


class Transmissions(NamedTuple):
    """A row for each slot and member. Service is in units of a usual slot in the same set."""

    before: Floats32
    after: Floats32
    """The features before and after the slot's choice."""
    deviations: Floats32
    errors: Floats32
    """The measured log-SINR less the predicted one."""
    predicted: Floats32
    """The service per slot that `Greedy`'s filter predicted."""
    service: Floats32
    slots: Floats32
    """Discounted sums, from this slot until the UE left the set."""


class TrackerTrainer(HeadTrainer):
    """A round plays some episodes, and then fits both networks to what happened."""

    default_steps = 36_000
    _output_spread = 0.01

    def __init__(self, job: Job) -> None:
        if not can_track(job.config) or job.config.observed_links == 0:
            raise ValueError(
                "the tracker learns rates from the links and time-correlated fading, so it needs "
                "speed_mps, the rate control and observed_links: try --env CellFreeUL-Mobile-v0"
            )
        scaling = {"features.mean": torch.zeros(FEATURES), "features.spread": torch.ones(FEATURES)}
        super().__init__(job, LAYERS, scaling)

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        rows, steps = self._play(done, rng)
        if done == 0:
            spread = rows.after.std(dim=0, correction=0) + _LEAST_SPREAD
            self._weights |= {"features.mean": rows.after.mean(dim=0), "features.spread": spread}
        order = torch.cat([torch.randperm(len(rows.errors)) for _ in range(_EPOCHS)])

        def losses(batch: Tensor) -> dict[str, Tensor]:
            inputs = self._weights, rows._make(column[batch] for column in rows)
            return {"log_sinr_loss": log_sinr_loss(*inputs), "index_loss": index_loss(*inputs)}

        yield self._fit(losses, order.split(_BATCH_ROWS), done, steps)

    def _play(self, done: int, rng: np.random.Generator) -> tuple[Any, int]:
        """Play a round: `Transmissions` as tensors, and the slots that it took."""
        config, steps = self.job.config, 0
        parts: list[Transmissions] = []
        discount = _DISCOUNT if self.job.discount is None else self.job.discount
        for episode in range(_ROUND_EPISODES):
            slots = min(config.episode_slots, _EPISODE_SLOTS, self.job.steps - done - steps)
            if slots <= 0 or sum(len(part.errors) for part in parts) > _MOST_ROWS:
                break
            speed = (config.speed_mps or 0) * SPEED_FACTORS[episode % len(SPEED_FACTORS)]
            varied = config.replace(speed_mps=min(speed, _FASTEST_MPS), episode_slots=slots)
            if part := play(varied, self.arrays(), draw_training_seed(rng), discount):
                parts.append(part)
            steps += slots
        if not any(len(part.errors) for part in parts):
            raise ValueError("no UE transmits on this config, so there is nothing to learn from")
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Transmissions._make(map(torch.from_numpy, columns)), steps


def log_sinr_loss(weights: dict[str, Tensor], rows: Any) -> Tensor:
    """The measured log-SINRs' negative log-likelihood."""
    outputs = forward(weights, "level", rows.after)
    shares, centres, widths = mixture(outputs, rows.deviations)
    offsets = (rows.errors[:, None] - centres) / widths
    logs: Tensor = (shares / widths).log() - offsets - 2 * softplus(-offsets)
    return -logs.logsumexp(dim=1).mean()


def index_loss(weights: dict[str, Tensor], rows: Any) -> Tensor:
    """A loss that is least where the index is a stay's expected service over its expected slots.

    As a bandit's index does (Gittins, 1979), that ratio credits an unknown UE with being kept if it
    turns out well.
    """
    logs = forward(weights, "prospect", rows.before)[:, 0]
    loss: Tensor = (rows.slots * rows.predicted * logs.exp() - rows.service * logs).mean()
    return loss


class _RecordingAdaptation(LearnedLinkAdaptation):
    def __init__(self, *arguments: Any, rng: np.random.Generator) -> None:
        super().__init__(*arguments)
        self._rng = rng
        self.members: list[Bools] = []
        self.slots: list[tuple[np.ndarray, ...]] = []

    def _index_corrections(self, features: Floats32) -> Floats32:
        if len(self.slots) % _NOISE_SLOTS == 0:
            self._noise = _NOISE * self._rng.standard_normal(len(features), np.float32)
        self._before, usual = features.copy(), self.tracks.log_sinr.usual
        self._predicted = _USUAL_SHARE * rate_at(usual + self.tracks.fades_ahead()) / _unit(usual)
        return super()._index_corrections(features) + self._noise

    def _rates(self, features: Floats32, log_sinrs: Floats, deviations: Floats) -> Floats:
        rates = super()._rates(features, log_sinrs, deviations)
        members = self.tracks.log_sinr.members
        units = _unit(self.tracks.log_sinr.now[members])
        self.members.append(members)
        before, predicted = self._before[members], self._predicted[members]
        self.slots.append((before, features, deviations, log_sinrs, predicted, rates, units))
        return rates


class _TrackerExplorer(LearnedSearch):
    recorder: _RecordingAdaptation | None = None

    def _new_predictor(self, config: Config, view: ObservationView) -> RatePredictor:
        self.recorder = _RecordingAdaptation(config, view, self._heads["tracker"], rng=self._rng)
        return self.recorder


def play(
    config: Config, arrays: Mapping[str, Floats32], seed: int, discount: float
) -> Transmissions | None:
    """Play an episode with the tracker as it is. None if no UE was ever covered."""
    explorer = _TrackerExplorer(tracker=arrays)
    slots = list(play_slots(explorer, config, seed, config.episode_slots))
    if explorer.recorder is None:
        return None
    members = np.array(explorer.recorder.members)
    information = np.array([slot.mutual_information for slot in slots[-len(members) :]])[members]
    before, after, deviations, log_sinrs, predicted, rates, units = map(
        np.concatenate, zip(*explorer.recorder.slots, strict=True)
    )
    errors = np.clip(log_sinr_for(information) - log_sinrs, -_LARGEST_ERROR, _LARGEST_ERROR)
    service = until_leaving(rates * (rates < information) / units, members, discount)
    stay = until_leaving(np.ones(len(rates)), members, discount)
    columns = before, after, deviations, errors, predicted, service, stay
    return Transmissions._make(column.astype(np.float32, copy=False) for column in columns)


def until_leaving(values: Floats, members: Bools, discount: float) -> Floats:
    """Discounted sums over the rest of each stay. There is a value for each (slot, UE) member."""
    sums = np.zeros(members.shape)
    sums[members] = values
    for slot in reversed(range(len(sums) - 1)):
        sums[slot] += discount * members[slot] * sums[slot + 1]
    return sums[members]


def _unit(log_sinrs: Floats) -> Floats:
    return bounded(rate_at(log_sinrs + _USUAL_FADE))
