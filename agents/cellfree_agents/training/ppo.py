"""Trains `ppo`: a warm start from the critic, then PPO's clipped update for each UE's choice.

A slot's reward sums 40 noisy outcomes, so it says little about any one choice. The critic is
instead a rate model, fitted to the observed mutual information. It gives each UE's difference
reward (Wolpert and Tumer, 2001): its own weighted rate less what it costs the others.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cellfree_agents.distribution import resize
from cellfree_agents.ppo import network
from cellfree_agents.ppo.network import OverlapGraph, UeState, log_sinr, read_graph, read_state
from cellfree_agents.ppo.policy import Embedding, as_tensors, embed, new_parameters, score_batch
from cellfree_agents.training.trainer import (
    CLIP_RANGE,
    AgentTrainer,
    Job,
    Progress,
    clipped_surrogate,
    draw_training_seed,
    mean_scalars,
)
from cellfree_baselines.scheduler import LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats32

ENVS = 16
LONGEST_EPISODE = 512
ROLLOUT_SLOTS = 32
ENVS_PER_MINIBATCH = 4

WARM_START_SHARE = 0.1
ACTOR_RATE, CRITIC_RATE = 3e-3, 8e-3
FIRST_NOISE, LAST_NOISE = 0.2, 0.07
_ADAM: dict[str, Any] = {"betas": (0.9, 0.99), "foreach": True}
_LOWEST_INFORMATION = 0.02
"""In bit/s/Hz. A silent UE's zero is fitted as this."""


class Rollout(NamedTuple):
    """(env, slot, UE) tensors."""

    scores: Tensor
    actions: Tensor
    active: Tensor
    log_sinr: Tensor


class Minibatch(NamedTuple):
    """Some slots of some envs with one config."""

    graphs: list[OverlapGraph]
    state: UeState
    rollout: Rollout
    places: int

    def split(self, envs: int, rng: np.random.Generator) -> Iterator["Minibatch"]:
        """Random parts with so many envs each."""
        for chosen in rng.permutation(len(self.graphs)).reshape(-1, envs):
            yield Minibatch(
                [self.graphs[env] for env in chosen],
                UeState(*(part[chosen] for part in self.state)),
                Rollout(*(part[chosen] for part in self.rollout)),
                self.places,
            )


class EnvGroup:
    """Plays the noisy policy for one episode in each env of a vector env."""

    def __init__(self, envs: Any, config: Config, seed: int) -> None:
        self._envs, self._config = envs, config
        self._observations, _ = envs.reset(seed=seed)
        self._links = LinkWatch(interval=1)

    @torch.no_grad()
    def collect(
        self, actor: nn.ParameterDict, noise: float, length: int
    ) -> tuple[Minibatch, float]:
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
            scores = score_batch(actor, embedding, state, places)
            actions = scores + noise * torch.randn_like(scores)
            self._observations, reward, _, _, info = self._envs.step(actions[:, 0].numpy())
            information = np.clip(info["mutual_information"], _LOWEST_INFORMATION, 64)
            outcome = (info["active"], log_sinr(information))
            states.append(state)
            slots.append((scores, actions, *(torch.tensor(x).float()[:, None] for x in outcome)))
            rewards.append(reward)
        batch = Minibatch(
            self._graphs,
            UeState(*(torch.cat(parts, dim=1) for parts in zip(*states, strict=True))),
            Rollout(*(torch.cat(parts, dim=1) for parts in zip(*slots, strict=True))),
            places,
        )
        return batch, float(np.mean(rewards))


class PPOTrainer(AgentTrainer):
    """A round is one episode in each env.

    Half of the envs have a network of another size, as a policy that has met one size alone fails
    on larger ones.
    """

    default_steps = 491_520

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._noise = FIRST_NOISE
        self._actor = new_parameters(network.POLICY_SHAPES)
        self._critic = new_parameters(network.layer_shapes(network.RATE_LAYERS))
        self._actor_optimizer = torch.optim.Adam(self._actor.parameters(), **_ADAM)
        self._critic_optimizer = torch.optim.Adam(self._critic.parameters(), **_ADAM)
        self._weights = self._actor
        self._parts = {"actor": self._actor, "actor_optimizer": self._actor_optimizer}
        self._parts |= {"critic": self._critic, "critic_optimizer": self._critic_optimizer}

    def arrays(self) -> dict[str, Floats32]:
        return super().arrays() | {"log_std": np.array(math.log(self._noise), dtype=np.float32)}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"noise": self._noise}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._noise = state["noise"]

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        config = self.job.config.replace(action_mode="scores")
        slots = min(config.episode_slots, LONGEST_EPISODE, -((done - self.job.steps) // ENVS))
        with ExitStack() as stack:
            groups = []
            for each in (config, resize(config, rng)):
                envs = stack.enter_context(self.job.make_envs(ENVS // 2, each))
                groups.append(EnvGroup(envs, each, draw_training_seed(rng)))
            for first in range(0, slots, ROLLOUT_SLOTS):
                length = min(ROLLOUT_SLOTS, slots - first)
                share = (done + first * ENVS) / self.job.steps
                self._follow_schedule(share)
                (own, reward), (other, _) = (
                    group.collect(self._actor, self._noise, length) for group in groups
                )
                halves = (batch.split(ENVS_PER_MINIBATCH, rng) for batch in (other, own))
                reports = [
                    self._update(batch, warm_start=share < WARM_START_SHARE)
                    for pair in zip(*halves, strict=True)
                    for batch in pair
                ]
                scalars = mean_scalars(reports) | {"reward": reward, "noise": self._noise}
                yield Progress(length * ENVS, scalars)

    def _follow_schedule(self, share: float) -> None:
        self._noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** share
        self._actor_optimizer.param_groups[0]["lr"] = ACTOR_RATE * (1 - share)
        self._critic_optimizer.param_groups[0]["lr"] = CRITIC_RATE * (1 - share) ** 2

    def _update(self, batch: Minibatch, *, warm_start: bool) -> dict[str, float]:
        graphs, state, rollout, places = batch
        embedding = embed(self._critic, graphs)
        prediction = predict_sinr(self._critic, embedding, state, rollout.active)
        misfit = critic_loss(*prediction, rollout.active, rollout.log_sinr)
        _descend(self._critic_optimizer, misfit)
        if warm_start:
            self._actor.load_state_dict(self._critic.state_dict(), strict=False)
            return {"critic_loss": misfit.item()}

        with torch.no_grad():
            utility = difference_rewards(*prediction, embedding.interference, state, rollout.active)
            advantage = advantages(utility, rollout, self._noise, places) * state.covered
        scores = score_batch(self._actor, embed(self._actor, graphs), state, places)
        log_ratio = (rollout.actions - rollout.scores) ** 2 - (rollout.actions - scores) ** 2
        ratio = torch.exp((log_ratio / (2 * self._noise**2)).clamp(max=3))
        _descend(self._actor_optimizer, -clipped_surrogate(ratio, advantage).sum(-1).mean())
        clipped = (ratio - 1).abs() > CLIP_RANGE
        return {"critic_loss": misfit.item(), "clip_fraction": clipped.float().mean().item()}


def predict_sinr(
    parameters: nn.ParameterDict, embedding: Embedding, state: UeState, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The terms (layout, slot, channel, UE) of the SINRs beside `active`, and the sharpness."""
    base, sharpness = network.ue_base(parameters, embedding.ues, state)
    return torch.exp(base - (active @ embedding.interference).view(base.shape)), sharpness


def critic_loss(channels: Tensor, sharpness: Tensor, active: Tensor, log_sinr: Tensor) -> Tensor:
    """The mean negative log likelihood of the active UEs' log SINR, under a logistic law."""
    error = sharpness * (log_sinr - torch.log(channels.sum(-2) + network.MIN_SINR))
    loss = error + 2 * nn.functional.softplus(-error) - torch.log(sharpness)
    return (loss * active).sum() / active.sum().clamp(min=1)


def difference_rewards(
    channels: Tensor, sharpness: Tensor, interference: Tensor, state: UeState, active: Tensor
) -> Tensor:
    """(layout, slot, UE): the slot's predicted utility with the UE active, less that without it."""
    layouts, _, _, count = channels.shape
    own = _utility(channels.sum(-2), sharpness, state.weight, state.allocated_rate, state.threshold)
    interference = interference.view(layouts, count, -1, count).permute(0, 3, 2, 1).clamp(max=20)
    result = torch.empty_like(own)
    for layout in range(layouts):  # One at a time, so that the arrays stay in the cache.
        # Axes: victim, slot, and the source that joins the slot or leaves it.
        terms, effect = channels[layout].permute(2, 0, 1), interference[layout]
        joined, left = terms @ torch.exp(-effect), terms @ torch.exp(effect)
        inside = active[layout]
        by_victim = (sharpness, state.weight * active, state.allocated_rate, state.threshold)
        flipped = _utility(
            joined * (1 - inside) + left * inside, *(x[layout].T[..., None] for x in by_victim)
        )
        change = flipped.sum(0) - (own[layout] * inside).sum(-1, keepdim=True)
        result[layout] = own[layout] + change * (1 - 2 * inside)
    return result


def _utility(
    sinr: Tensor, sharpness: Tensor, weight: Tensor, rate: Tensor, threshold: Tensor
) -> Tensor:
    sinr = sinr + network.MIN_SINR
    success = torch.sigmoid(sharpness * (torch.log(sinr) - threshold))
    return weight * (rate * success + network.INFORMATION_WEIGHT * torch.log(1 + sinr))


def advantages(utility: Tensor, rollout: Rollout, noise: float, places: int) -> Tensor:
    """What each UE's own noise gained, given the noise of the others.

    A UE is active if its action passes a bar: zero, or else the last place's among the others.
    Its being active gains its `utility`, less that of the UE at the bar whom it displaces.
    """
    padded = nn.functional.pad(rollout.actions, (0, 1), value=0.0)
    last_in, first_out = padded.topk(places + 1).values[..., -2:].relu().split(1, dim=-1)
    bar = torch.where(rollout.active > 0, first_out, last_in)
    probability = torch.special.ndtr((rollout.scores - bar) / noise)
    variance = probability * (1 - probability)
    displaced = (variance * utility).sum(-1, keepdim=True) / (variance.sum(-1, keepdim=True) + 1e-9)
    advantage: Tensor = (rollout.active - probability) * (utility - displaced * (bar > 0))
    return advantage


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1.0, foreach=True)
    optimizer.step()
