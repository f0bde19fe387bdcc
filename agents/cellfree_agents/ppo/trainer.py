"""Trains `ppo`: a warm start from the critic, then PPO's clipped update for each UE's choice."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cellfree_agents.ppo import critic, formulas
from cellfree_agents.ppo.features import Graph, State, log_sinr, read_graph, read_state
from cellfree_agents.ppo.network import TORCH, Embedding, as_tensors, embed, new_parameters
from cellfree_agents.training.trainer import AgentTrainer, Job, Progress, draw_training_seed
from cellfree_gym import ObservationView
from cellfree_gym.arrays import Floats32

ENVS = 16
LONGEST_EPISODE = 512
ROLLOUT_SLOTS = 32
ENVS_PER_MINIBATCH = 4

WARM_START_SHARE = 0.1
ACTOR_RATE, CRITIC_RATE = 3e-3, 8e-3
FIRST_NOISE, LAST_NOISE = 0.2, 0.07
CLIP_RANGE = 0.2
_ADAM: dict[str, Any] = {"betas": (0.9, 0.99), "foreach": True}
_LOWEST_INFORMATION = 0.02
"""In bit/s/Hz. A silent UE's zero is fitted as this."""


class Rollout(NamedTuple):
    """(env, slot, UE) tensors."""

    scores: Tensor
    actions: Tensor
    active: Tensor
    log_sinr: Tensor


class PPOTrainer(AgentTrainer):
    """A round is one episode in each env."""

    default_steps = 491_520

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._places = min(job.config.max_active, job.config.num_ues)
        self._noise = FIRST_NOISE
        self._actor = new_parameters(formulas.POLICY_SHAPES)
        self._critic = new_parameters(formulas.layer_shapes(formulas.RATE_LAYERS))
        self._actor_optimizer = torch.optim.Adam(self._actor.parameters(), **_ADAM)
        self._critic_optimizer = torch.optim.Adam(self._critic.parameters(), **_ADAM)

    def arrays(self) -> dict[str, Floats32]:
        arrays = {name: values.detach().numpy().copy() for name, values in self._actor.items()}
        return arrays | {"log_std": np.array(math.log(self._noise), dtype=np.float32)}

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"noise": self._noise}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._noise = state["noise"]
        for name, part in self._parts().items():
            part.load_state_dict(state[name])

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {
            "actor": self._actor,
            "critic": self._critic,
            "actor_optimizer": self._actor_optimizer,
            "critic_optimizer": self._critic_optimizer,
        }

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        config = self.job.config
        slots = min(config.episode_slots, LONGEST_EPISODE, -((done - self.job.steps) // ENVS))
        envs = self.job.make_envs(ENVS, action_mode="scores")
        try:
            observations, _ = envs.reset(seed=draw_training_seed(rng))
            graphs = [read_graph(ObservationView(row, config), config) for row in observations]
            for first in range(0, slots, ROLLOUT_SLOTS):
                length = min(ROLLOUT_SLOTS, slots - first)
                share = (done + first * ENVS) / self.job.steps
                self._follow_schedule(share)
                observations, state, rollout, reward = self._collect(
                    envs, observations, graphs, length
                )
                reports = [
                    self._update(
                        [graphs[env] for env in chosen],
                        State(*(part[chosen] for part in state)),
                        Rollout(*(part[chosen] for part in rollout)),
                        warm_start=share < WARM_START_SHARE,
                    )
                    for chosen in rng.permutation(ENVS).reshape(-1, ENVS_PER_MINIBATCH)
                ]
                scalars = {name: float(np.mean([r[name] for r in reports])) for name in reports[0]}
                yield Progress(length * ENVS, scalars | {"reward": reward, "noise": self._noise})
        finally:
            envs.close()

    def _follow_schedule(self, share: float) -> None:
        self._noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** share
        self._actor_optimizer.param_groups[0]["lr"] = ACTOR_RATE * (1 - share)
        self._critic_optimizer.param_groups[0]["lr"] = CRITIC_RATE * (1 - share) ** 2

    @torch.no_grad()
    def _collect(
        self, envs: Any, observations: Floats32, graphs: list[Graph], length: int
    ) -> tuple[Floats32, State, Rollout, float]:
        config, embedding = self.job.config, embed(self._actor, graphs)
        states, slots, rewards = [], [], []
        for _ in range(length):
            state = as_tensors(read_state(ObservationView(observations[:, None], config), config))
            scores = self._scores(embedding, state)
            actions = scores + self._noise * torch.randn_like(scores)
            observations, reward, _, _, info = envs.step(actions[:, 0].numpy())
            information = np.clip(info["mutual_information"], _LOWEST_INFORMATION, 64)
            outcome = (info["active"], log_sinr(information))
            states.append(state)
            slots.append((scores, actions, *(torch.tensor(x).float()[:, None] for x in outcome)))
            rewards.append(reward)
        return (
            observations,
            State(*(torch.cat(parts, dim=1) for parts in zip(*states, strict=True))),
            Rollout(*(torch.cat(parts, dim=1) for parts in zip(*slots, strict=True))),
            float(np.mean(rewards)),
        )

    def _scores(self, embedding: Embedding, state: State) -> Tensor:
        scores: Tensor = formulas.scores(TORCH, self._actor, *embedding, state, self._places)
        return scores

    def _update(
        self, graphs: list[Graph], state: State, rollout: Rollout, *, warm_start: bool
    ) -> dict[str, float]:
        embedding = embed(self._critic, graphs)
        prediction = critic.predict(self._critic, embedding, state, rollout.active)
        misfit = critic.misfit(*prediction, rollout.active, rollout.log_sinr)
        _descend(self._critic_optimizer, misfit)
        if warm_start:
            self._actor.load_state_dict(self._critic.state_dict(), strict=False)
            return {"critic_loss": misfit.item()}

        with torch.no_grad():
            worth = critic.contributions(*prediction, embedding.harm, state, rollout.active)
            advantage = advantages(worth, rollout, self._noise, self._places) * state.covered
        scores = self._scores(embed(self._actor, graphs), state)
        log_ratio = (rollout.actions - rollout.scores) ** 2 - (rollout.actions - scores) ** 2
        ratio = torch.exp((log_ratio / (2 * self._noise**2)).clamp(max=3))
        clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
        loss = -torch.minimum(ratio * advantage, clipped * advantage).sum(-1).mean()
        _descend(self._actor_optimizer, loss)
        clip_share = (ratio != clipped).float().mean()
        return {"critic_loss": misfit.item(), "clip_fraction": clip_share.item()}


def advantages(worth: Tensor, rollout: Rollout, noise: float, places: int) -> Tensor:
    """What each UE's own noise gained, given the noise of the others.

    A UE is active if its action passes a bar: zero, or else the last place's among the others.
    Its being active gains its `worth`, less that of the UE at the bar whom it displaces.
    """
    padded = nn.functional.pad(rollout.actions, (0, 1), value=0.0)
    last_in, first_out = padded.topk(places + 1).values[..., -2:].relu().split(1, dim=-1)
    bar = torch.where(rollout.active > 0, first_out, last_in)
    chance = torch.special.ndtr((rollout.scores - bar) / noise)
    doubt = chance * (1 - chance)
    displaced = (doubt * worth).sum(-1, keepdim=True) / (doubt.sum(-1, keepdim=True) + 1e-9)
    advantage: Tensor = (rollout.active - chance) * (worth - displaced * (bar > 0))
    return advantage


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1.0, foreach=True)
    optimizer.step()
