"""Plays the noisy policy in a vector env, and keeps what the updates need."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cellfree_agents.ppo import formulas
from cellfree_agents.ppo.features import Graph, State, log_sinr, read_graph, read_state
from cellfree_agents.ppo.network import TORCH, as_tensors, embed
from cellfree_baselines.scheduler import LinkWatch
from cellfree_gym import Config, ObservationView

_LOWEST_INFORMATION = 0.02
"""In bit/s/Hz. A silent UE's zero is fitted as this."""


class Rollout(NamedTuple):
    """(env, slot, UE) tensors."""

    scores: Tensor
    actions: Tensor
    active: Tensor
    log_sinr: Tensor


class Batch(NamedTuple):
    """Some slots of some envs with one config."""

    graphs: list[Graph]
    state: State
    rollout: Rollout
    places: int

    def split(self, envs: int, rng: np.random.Generator) -> Iterator["Batch"]:
        """Random parts with so many envs each."""
        for chosen in rng.permutation(len(self.graphs)).reshape(-1, envs):
            yield Batch(
                [self.graphs[env] for env in chosen],
                State(*(part[chosen] for part in self.state)),
                Rollout(*(part[chosen] for part in self.rollout)),
                self.places,
            )


class EnvGroup:
    """One episode in each env of a vector env."""

    def __init__(self, envs: Any, config: Config, seed: int) -> None:
        self._envs, self._config = envs, config
        self._observations, _ = envs.reset(seed=seed)
        self._links = LinkWatch(interval=1)

    @torch.no_grad()
    def collect(self, actor: nn.ParameterDict, noise: float, length: int) -> tuple[Batch, float]:
        """The next `length` slots, on the links of the first, and their mean reward."""
        config = self._config
        if self._links.needs_rebuild(ObservationView(self._observations, config)):
            views = (ObservationView(observation, config) for observation in self._observations)
            self._graphs = [read_graph(view, config) for view in views]
        embedding = embed(actor, self._graphs)
        places = min(config.max_active, config.num_ues)
        states, slots, rewards = [], [], []
        for _ in range(length):
            view = ObservationView(self._observations[:, None], config)
            state = as_tensors(read_state(view, config))
            scores = formulas.scores(TORCH, actor, *embedding, state, places)
            actions = scores + noise * torch.randn_like(scores)
            self._observations, reward, _, _, info = self._envs.step(actions[:, 0].numpy())
            information = np.clip(info["mutual_information"], _LOWEST_INFORMATION, 64)
            outcome = (info["active"], log_sinr(information))
            states.append(state)
            slots.append((scores, actions, *(torch.tensor(x).float()[:, None] for x in outcome)))
            rewards.append(reward)
        batch = Batch(
            self._graphs,
            State(*(torch.cat(parts, dim=1) for parts in zip(*states, strict=True))),
            Rollout(*(torch.cat(parts, dim=1) for parts in zip(*slots, strict=True))),
            places,
        )
        return batch, float(np.mean(rewards))
