"""Trains `graph` on the episodes that it plays itself, with noise on its actions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from cellfree_agents.distribution import resize
from cellfree_agents.graph import network
from cellfree_agents.graph.scheduler import (
    Decision,
    GradientSearch,
    check_graph,
    distribution,
    fit_links,
    has_gradient,
    service_value,
)
from cellfree_agents.training.trainer import HeadTrainer, Job, Progress, draw_training_seed
from cellfree_gym import Config, GraphObservation, ObservationView
from cellfree_gym.interface.graph import graph_form

_ENVS, _EPISODE_SLOTS, _CHUNK_SLOTS, _EPOCHS = 8, 200, 40, 3
_RESIZED_SHARE = 0.25
_FIRST_NOISE, _LAST_NOISE = 0.6, 0.25
_DISCOUNT, _TRACE = 0.95, 0.7
_PRICE_SHARE = 0.5
"""At the full price, values and prices drive each other up, and weak UEs are given up."""
_VALUE_SCALE, _LEAST_SPREAD = 20.0, 0.1


class Chunk(NamedTuple):
    """Some slots in a row of one env: a step's batch."""

    link: Any
    link_ru: Any
    slots: dict[str, Tensor]


class GraphTrainer(HeadTrainer):
    """A round plays a few short episodes, and then fits the network to them."""

    default_steps = 24_000
    _first_rates = (0.03, 0.008)

    def __init__(self, job: Job) -> None:
        config = job.config
        check_graph(config)
        names = graph_form(config).names
        self._names = {n: [f"{n}.{name}" for name in names[n]] for n in ("ue", "ru")}
        self._links = config.observed_links
        scaling = {name: torch.tensor([0.0, 1.0]) for own in self._names.values() for name in own}
        vectors = network.first_vectors(self._links)
        layers = network.layer_sizes(
            self._links, len(names["ue"]), len(names["ru"]), not has_gradient(config)
        )
        super().__init__(job, layers, scaling, {k: torch.tensor(v) for k, v in vectors.items()})

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        # The exact reward settles accounts at an episode's end, which no value could foresee.
        config, left = self.job.config.replace(reward="moving_average"), self.job.steps - done
        if done == 0:
            self._standardise(config, rng)
        elif rng.random() < _RESIZED_SHARE:
            config = min(config, resize(config, rng), key=lambda own: own.num_ues)  # Large is slow.
        slots = min(config.episode_slots, _EPISODE_SLOTS, -(-left // _ENVS))
        noise = np.interp(done, [0, self.job.steps / 2], [_FIRST_NOISE, _LAST_NOISE])
        chunks = self._play(config, slots, noise, rng)
        order = np.concatenate([rng.permutation(len(chunks)) for _ in range(_EPOCHS)])
        yield self._fit(self._losses, [chunks[index] for index in order], done, slots * _ENVS)

    def _standardise(self, config: Config, rng: np.random.Generator) -> None:
        """Note each feature's mean and spread under random actions."""
        with self.job.make_envs(2, config) as bare:
            envs, seed = GraphObservation(bare), draw_training_seed(rng)
            envs.reset(seed=seed)
            envs.action_space.seed(seed)
            graphs = [envs.step(envs.action_space.sample())[0] for _ in range(50)]
        for node, names in self._names.items():
            rows = np.concatenate([graph[node].reshape(-1, len(names)) for graph in graphs])
            for name, column in zip(names, rows.T, strict=True):
                self._weights[name][:] = torch.tensor([column.mean(), column.std() + _LEAST_SPREAD])

    def _play(
        self, config: Config, slots: int, noise: float, rng: np.random.Generator
    ) -> list[Chunk]:
        """Play the first slots of an episode in each env. The envs differ in their noise."""
        noises = np.linspace(0, noise, _ENVS + 1, dtype=np.float32)[1:]
        search = GradientSearch(self.arrays(), config, config.controls, rng, noises)
        chunks = []
        with self.job.make_envs(_ENVS, config) as bare:
            envs: Any = GraphObservation(bare)
            graph, _ = envs.reset(seed=draw_training_seed(rng))
            for first in range(0, slots, _CHUNK_SLOTS):
                links, rows = fit_links(graph, self._links), []
                for _ in range(min(_CHUNK_SLOTS, slots - first)):
                    decision = search.decide(ObservationView(envs.flat, config), graph)
                    graph, _, _, _, info = envs.step(decision.flat)
                    rows.append(self._record(decision, info, config))
                stacked = {key: np.stack([row[key] for row in rows], 1) for key in rows[0]}
                for env in range(_ENVS):
                    own = {key: torch.from_numpy(array[env]) for key, array in stacked.items()}
                    chunks.append(Chunk(links[0][env], links[1][env], own))
        return chunks

    def _record(self, decision: Decision, info: dict[str, Any], config: Config) -> dict[str, Any]:
        """What the losses need of a slot. Rewards are scaled by K, as the search's gains are."""
        row = decision.action._asdict() | {"sends": info["active"], "ue": decision.ue}
        row["information"] = info["mutual_information"]
        if "serving_links" in info:
            row["serving_links"] = info["serving_links"]
        if not has_gradient(config):
            # A queue may hold less than the slot could carry, and its value should show that.
            carried = (info["service_rates"] > 0) * info["allocated_rates"] * config.data_share
            row["service"] = np.maximum(carried, info["service_rates"])
            row["context"], row["paid"] = decision.context, decision.prices * info["active"]
            row["rewards"] = config.num_ues * info["ue_rewards"]
        return {key: np.asarray(values, np.float32) for key, values in row.items()}

    def _losses(self, chunk: Chunk) -> dict[str, Tensor]:
        weights, slots = self._weights, chunk.slots
        embedding = network.embed(weights, chunk.link, chunk.link_ru, torch.from_numpy)
        state = network.read_state(weights, embedding, slots["ue"])
        action = network.Action(slots["sends"], slots["power"], slots["links"])
        centre, width = distribution(network.predict(weights, embedding, state, action).outputs)
        offsets = (slots["information"].sqrt() - centre) / width
        errors = {"information_loss": width.log() + offsets + 2 * softplus(-offsets)}
        if "serving_links" in slots:
            serving = (embedding.serving * action.links).sum(1)
            errors["links_loss"] = 0.1 * (serving - slots["serving_links"]) ** 2
        share = action.sends / action.sends.sum().clamp(1)
        losses = {name: (share * error).sum() for name, error in errors.items()}

        if "rewards" in slots:
            losses["value_loss"] = value_loss(weights, slots)
        return losses


def value_loss(weights: network.Parameters, slots: dict[str, Tensor]) -> Tensor:
    """The squared error of the UEs' values against their λ-returns (Sutton and Barto, 2018).

    A UE's value is that of not being served, plus the value of its service. It counts the UE's own
    rewards, less the prices that it pays from the next slot on. Those stand for all other UEs.
    """
    values = network.values(weights, slots["context"])
    # Being scheduled tells of a quiet neighbourhood. With a term for that, the value is learned
    # from the luck between success and outage alone.
    unserved = _VALUE_SCALE * (values[:, 0] + 0.2 * slots["sends"] * values[:, 3])
    taken = unserved + service_value(values, slots["service"][:, None])[:, 0]
    ahead = (taken - _PRICE_SHARE * slots["paid"])[1:]
    errors = (slots["rewards"][:-1] + _DISCOUNT * ahead - taken[:-1]).detach()
    errors -= errors.mean()  # The values' common level is slow to learn, and does not matter.
    steps = torch.arange(len(errors))
    decay = ((_DISCOUNT * _TRACE) ** (steps - steps[:, None]).clamp(0)).triu()
    misses: Tensor = (taken[:-1] - taken[:-1].detach() - decay @ errors) / _VALUE_SCALE
    return misses.square().sum() / max(errors.numel(), 1)
