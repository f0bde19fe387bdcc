"""Trains the planner's network on the sets that it picks itself, in short episodes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cellfree_agents.distribution import vary_radio
from cellfree_agents.planner import LAYERS, PlannerFeatures, describe, describe_network, forward
from cellfree_agents.search import LearnedSearch
from cellfree_agents.training.trainer import HeadTrainer, Job, Progress, draw_training_seed
from cellfree_baselines.controls import LARGEST_RATE, LEAST_RATE
from cellfree_baselines.greedy.search import Effort, sharpness
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.interface.interference import Neighbourhood, find_neighbourhood

_ROUND_EPISODES, _ENVS = 96, 8
EPISODE_SLOTS, _WARMUP_SLOTS = 160, 150
_EPOCHS, _BATCH_UES, _THRESHOLDS = 2, 64, 2
_EFFORT = Effort(pool_size=16, short_search=0.0, long_search=0.2)
SAMPLES = 64
"""The most slots that are kept for a UE."""
_MOST_UES = 400
"""That are kept from an episode."""
_FLIP_PROBABILITY = 0.03
"""Random flips show what the sets next to the chosen ones would have given."""
_OTHER_OBJECTIVES = ("proportional_fair", "max_min")


class SetSamples(NamedTuple):
    """One row per UE and episode."""

    around: Neighbourhood
    network: Floats32
    """(UE, 3), from `describe_network`."""
    co_scheduled: Bools
    """(UE, neighbour, SAMPLES): whether the neighbour was active."""
    rates: Floats32
    """(UE, SAMPLES)"""
    information: Floats32
    """(UE, SAMPLES)"""
    valid: Bools
    """(UE, SAMPLES): whether the UE itself was active."""


class PlannerTrainer(HeadTrainer):
    """A round plays some episodes, and then fits the success probability to what happened."""

    default_steps = 614_400
    _muon_for_outputs = True

    def __init__(self, job: Job) -> None:
        if job.config.observed_links == 0:
            raise ValueError("the planner learns from the links: observed_links must be 1 or more")
        super().__init__(job, LAYERS)

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        episodes = min(_ROUND_EPISODES, math.ceil((self.job.steps - done) / EPISODE_SLOTS))
        warmup = min(self.job.config.warmup_slots, _WARMUP_SLOTS)
        short = self.job.config.replace(
            episode_slots=EPISODE_SLOTS, warmup_slots=warmup, controls=("schedule",)
        )
        parts = []
        for first in range(0, episodes, _ENVS):
            config = vary_radio(short, rng) if first else short
            with self.job.make_envs(min(_ENVS, episodes - first), config) as envs:
                parts += play(envs, config, self.arrays(), rng)
        if not parts:
            raise ValueError("no UE is covered on this config, so there is nothing to learn from")
        rows = join(parts)
        order = np.concatenate([rng.permutation(len(rows.valid)) for _ in range(_EPOCHS)])
        batches = np.array_split(order, math.ceil(len(order) / _BATCH_UES))

        def losses(batch: Ints) -> dict[str, Tensor]:
            return {"log_loss": log_loss(self._weights, rows, batch, sharpness(short))}

        yield self._fit(losses, batches, done, episodes * EPISODE_SLOTS)


def play(
    envs: Any, config: Config, arrays: Mapping[str, Floats32], rng: np.random.Generator
) -> list[SetSamples]:
    """Play one episode in each env. Every other one has the config's objective."""
    observations, _ = envs.reset(seed=draw_training_seed(rng))
    first_views = [ObservationView(observation, config) for observation in observations]
    explorers = [LearnedSearch(_EFFORT, planner=arrays) for _ in range(envs.num_envs)]
    for index, explorer in enumerate(explorers):
        objective = _OTHER_OBJECTIVES[index // 2 % 2] if index % 2 else config.objective
        explorer.reset(config.replace(objective=objective), int(rng.integers(2**63)))
    infos = []
    for _ in range(config.episode_slots):
        chosen = np.array([p.act(o) for p, o in zip(explorers, observations, strict=True)])
        flipped = rng.random(chosen.shape) < _FLIP_PROBABILITY
        observations, *_, info = envs.step(np.float32(chosen != flipped))
        infos.append(info)
    names = ("active", "allocated_rates", "mutual_information")
    history = [np.stack([info[name] for info in infos], axis=-1) for name in names]
    return [
        _sample(view, config, [column[env, view.covered] for column in history], rng)
        for env, view in enumerate(first_views)
        if view.covered.any()
    ]


def _sample(
    view: ObservationView, config: Config, history: list[Any], rng: np.random.Generator
) -> SetSamples:
    """Draw rows from `history`'s (covered UE, slot) arrays, on the links of the first `view`."""
    around = find_neighbourhood(view, config)
    active, rates, information = history
    ues = rng.permutation(np.flatnonzero(active.any(axis=1)))[:_MOST_UES]
    slots = np.argsort(rng.random((len(ues), active.shape[1])) - active[ues], axis=1)[:, :SAMPLES]
    kept = ues[:, None], slots
    return SetSamples(
        around.of(ues),
        np.tile(describe_network(config), (len(ues), 1)),
        active[around.neighbours[ues][..., None], slots[:, None]],
        rates[kept].astype(np.float32),
        information[kept].astype(np.float32),
        active[kept],
    )


def join(parts: Sequence[SetSamples]) -> SetSamples:
    """All rows, with the lists of neighbours padded to one length."""
    width = max(part.co_scheduled.shape[1] for part in parts)

    def widen(array: Any) -> Any:
        return np.pad(array, [(0, 0), (0, width - array.shape[1]), *[(0, 0)] * (array.ndim - 2)])

    arounds = [
        part.around._replace(
            neighbours=widen(part.around.neighbours), interference=widen(part.around.interference)
        )
        for part in parts
    ]
    rest = [part._replace(co_scheduled=widen(part.co_scheduled))[1:] for part in parts]
    return SetSamples(
        Neighbourhood._make(map(np.concatenate, zip(*arounds, strict=True))),
        *map(np.concatenate, zip(*rest, strict=True)),
    )


def log_loss(
    weights: dict[str, Tensor], rows: SetSamples, batch: Ints, sharpness: float = 1.0
) -> Tensor:
    """The cross-entropy of the event I > r, for random r near the rate that the UE had."""
    rates, information, valid, co_scheduled = (
        torch.from_numpy(column[batch]).float()
        for column in (rows.rates, rows.information, rows.valid, rows.co_scheduled)
    )
    spread = 0.1 + 0.25 * torch.randn(len(batch), _THRESHOLDS, rates.shape[1])
    tried = (rates[:, None] * spread.exp()).clamp(LEAST_RATE, LARGEST_RATE)
    features = describe(rows.around.of(batch), rows.network[batch])
    thresholds = torch.expm1(math.log(2) * tried)
    logits = service_logits(weights, features, co_scheduled, thresholds, sharpness)
    losses = torch.nn.functional.binary_cross_entropy_with_logits(
        logits, (information[:, None] > tried).float(), reduction="none"
    )
    return (losses.mean(dim=1) * valid).sum() / valid.sum()


def service_logits(
    weights: dict[str, Tensor],
    features: PlannerFeatures,
    co_scheduled: Tensor,
    thresholds: Tensor,
    sharpness: float = 1.0,
) -> Tensor:
    """The logit of P(SINR > threshold), for (UE, threshold, slot) thresholds.

    `co_scheduled` is (UE, neighbour, slot): 1 where the neighbour is active.
    """
    tensors = PlannerFeatures._make([*map(torch.from_numpy, features[:-1]), features.width])
    floor, branch_weights, interference = forward(weights, tensors)
    loads = floor[..., None] + interference.mT @ co_scheduled
    shares = torch.reciprocal(1 + thresholds[:, None] * loads[:, :, None])
    margins = (branch_weights[:, None] @ shares.flatten(2)).view_as(thresholds)
    return 4 * torch.log(margins * (1 + (sharpness - 1) * (margins - 1)) + 1e-20)
