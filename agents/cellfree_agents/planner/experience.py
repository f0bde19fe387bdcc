"""Plays short episodes with the planner as it is, and keeps what each UE met in them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cellfree_agents.planner.features import describe_network
from cellfree_agents.planner.policy import predict
from cellfree_agents.training.trainer import draw_training_seed
from cellfree_baselines.greedy.scheduler import SetScheduler
from cellfree_baselines.greedy.search import Effort, SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.interface.interference import Neighbourhood

EPISODE_SLOTS = 160
SAMPLES = 64
"""The most slots that are kept for a UE."""

_MOST_UES = 400
"""That are kept from an episode."""
_FLIP_CHANCE = 0.03
"""Random flips show what the sets next to the chosen ones would have given."""
_OTHER_OBJECTIVES = ("proportional_fair", "max_min")


class Experience(NamedTuple):
    """One row per UE and episode."""

    around: Neighbourhood
    network: Floats32
    """(UE, 3), from `describe_network`."""
    company: Bools
    """(UE, neighbour, SAMPLES): whether the neighbour was active."""
    rates: Floats32
    """(UE, SAMPLES)"""
    information: Floats32
    """(UE, SAMPLES)"""
    valid: Bools
    """(UE, SAMPLES): whether the UE itself was active."""


class _Explorer(SetScheduler):
    """The planner with a cheaper search. It keeps the neighbourhood of the first slot."""

    _effort = Effort(pool_size=16, short_search=0.0, long_search=0.2)
    _model_error = 0.1

    def __init__(self, arrays: Mapping[str, Floats32]) -> None:
        self._arrays = arrays
        self.around: Neighbourhood | None = None

    def _model(self, around: Neighbourhood, config: Config) -> SuccessModel:
        if self._slot == 0:
            self.around = around
        return predict(self._arrays, around, config)


def play(
    envs: gym.vector.VectorEnv[Any, Any, Any],
    config: Config,
    arrays: Mapping[str, Floats32],
    rng: np.random.Generator,
) -> list[Experience]:
    """One episode in each env. Every other one has the config's objective."""
    observations, _ = envs.reset(seed=draw_training_seed(rng))
    covered = ObservationView(observations, config).covered
    explorers = [_Explorer(arrays) for _ in range(envs.num_envs)]
    for index, explorer in enumerate(explorers):
        objective = _OTHER_OBJECTIVES[index // 2 % 2] if index % 2 else config.objective
        own = config.replace(objective=objective, controls=("schedule",))
        explorer.reset(own, int(rng.integers(2**63)))
    infos = []
    for _ in range(config.episode_slots):
        chosen = np.array([p.act(o) for p, o in zip(explorers, observations, strict=True)])
        flipped = rng.random(chosen.shape) < _FLIP_CHANCE
        observations, *_, info = envs.step(np.float32(chosen != flipped))
        infos.append(info)
    names = ("active", "allocated_rates", "mutual_information")
    history = [np.stack([info[name] for info in infos], axis=-1) for name in names]
    return [
        _sample(explorer.around, config, [column[env, covered[env]] for column in history], rng)
        for env, explorer in enumerate(explorers)
        if explorer.around is not None
    ]


def _sample(
    around: Neighbourhood, config: Config, history: list[Any], rng: np.random.Generator
) -> Experience:
    """`history` holds (covered UE, slot) arrays."""
    active, rates, information = history
    ues = rng.permutation(np.flatnonzero(active.any(axis=1)))[:_MOST_UES]
    slots = np.argsort(rng.random((len(ues), active.shape[1])) - active[ues], axis=1)[:, :SAMPLES]
    kept = ues[:, None], slots
    return Experience(
        around.of(ues),
        np.tile(describe_network(config), (len(ues), 1)),
        active[around.neighbours[ues][..., None], slots[:, None]],
        rates[kept].astype(np.float32),
        information[kept].astype(np.float32),
        active[kept],
    )


def join(parts: Sequence[Experience]) -> Experience:
    """All rows, with the lists of neighbours padded to one length."""
    width = max(part.company.shape[1] for part in parts)

    def widen(array: Any) -> Any:
        return np.pad(array, [(0, 0), (0, width - array.shape[1]), *[(0, 0)] * (array.ndim - 2)])

    arounds = [
        part.around._replace(
            neighbours=widen(part.around.neighbours), interference=widen(part.around.interference)
        )
        for part in parts
    ]
    rest = [part._replace(company=widen(part.company))[1:] for part in parts]
    return Experience(
        Neighbourhood._make(map(np.concatenate, zip(*arounds, strict=True))),
        *map(np.concatenate, zip(*rest, strict=True)),
    )
