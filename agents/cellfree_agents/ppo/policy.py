"""The network in torch, over batches from any mix of layouts, and as a Stable-Baselines3 policy."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import (
    BernoulliDistribution,
    DiagGaussianDistribution,
    Distribution,
)
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn

from cellfree_agents.layers import Shapes, join
from cellfree_agents.ppo import network
from cellfree_agents.ppo.network import (
    NEED_FEATURES,
    UE_FEATURES,
    OverlapGraph,
    UeState,
    read_graph,
    read_state,
)
from cellfree_agents.weights import WeightsSource, open_weights
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats32

_VALUE_WIDTH = 32
_REMEMBERED_LINKS = 200_000
"""Of the layouts whose graphs are kept between calls: 200 of the default size."""
_LOGISTIC_PER_NORMAL = 1.7
"""sigmoid(1.7·x) is within 0.01 of the standard normal distribution function."""
_UNUSED_OPTIONS = ("net_arch", "activation_fn", "features_extractor_kwargs", "use_sde")


class SchedulingPolicy(ActorCriticPolicy):
    """An actor-critic policy that treats all UEs alike, for any number of UEs and RUs.

    Permuting the UEs permutes the action's distribution and keeps the value. All UEs share one
    noise level. Pass the class to `PPO`, with `policy_kwargs={"config": env.unwrapped.config}`.

    Args:
        config: the env's, which says what the observation's numbers mean.
        log_std_init: the logarithm of the noise on the scores, at the start.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        config: Config | None = None,
        log_std_init: float = math.log(0.1),
        **options: Any,
    ) -> None:
        if not isinstance(config, Config):
            raise ValueError(
                'SchedulingPolicy needs policy_kwargs={"config": env.unwrapped.config}'
            )
        _check_spaces(observation_space, action_space, config)
        for name in _UNUSED_OPTIONS:
            if options.get(name):
                raise ValueError(f"SchedulingPolicy has a fixed design: it takes no {name}")
        self.config = config
        self._graphs: OrderedDict[bytes, OverlapGraph] = OrderedDict()
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **options
        )

    def load_weights(self, weights: WeightsSource | None = None) -> None:
        """Take the actor from a weights file or a training folder. None: the shipped weights."""
        opened = open_weights(weights, "ppo", network.FILE_SHAPES)
        with torch.no_grad():
            for name, parameter in {**self.actor, "log_std": self.log_std}.items():
                parameter.copy_(torch.tensor(opened.arrays[name]))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {**state, "_graphs": OrderedDict()}

    def _build(self, lr_schedule: Schedule) -> None:
        self.actor = new_parameters(network.POLICY_SHAPES)
        self.log_std = nn.Parameter(torch.tensor(float(self.log_std_init)))
        self.ue_value_net = nn.Sequential(
            nn.Linear(UE_FEATURES + NEED_FEATURES + 1, _VALUE_WIDTH), nn.Tanh()
        )
        self.value_net = nn.Linear(_VALUE_WIDTH, 1)
        options: dict[str, Any] = {"lr": lr_schedule(1)} | self.optimizer_kwargs
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        inherited = super()._get_constructor_parameters().items()
        return {k: v for k, v in inherited if k not in _UNUSED_OPTIONS} | {"config": self.config}

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        scores, values = self._scores_and_values(obs)
        distribution = self._distribution(scores)
        actions = distribution.get_actions(deterministic=deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: PyTorchObs, actions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        scores, values = self._scores_and_values(obs)
        distribution = self._distribution(scores)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: PyTorchObs) -> Distribution:
        return self._distribution(self._scores_and_values(obs)[0])

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        return self._scores_and_values(obs)[1]

    def _distribution(self, scores: Tensor) -> Distribution:
        count, places = self.config.num_ues, self.config.max_active
        if self.config.action_mode == "scores":
            return DiagGaussianDistribution(count).proba_distribution(scores, self.log_std)
        if places < count:  # So that the likeliest mask holds the best `places` UEs.
            border = scores.topk(places + 1).values[:, -2:].mean(-1, keepdim=True)
            scores = scores - border.relu()
        logits = _LOGISTIC_PER_NORMAL * scores / self.log_std.exp()
        return BernoulliDistribution(count).proba_distribution(logits)

    def _scores_and_values(self, obs: PyTorchObs) -> tuple[Tensor, Tensor]:
        """Each layout in the batch is embedded once, and its observations are scored together."""
        assert isinstance(obs, Tensor)
        observations = obs.detach().cpu().numpy()
        graphs, groups = self._group_by_layout(observations)
        longest = max(map(len, groups))
        padded = np.array([np.resize(group, longest) for group in groups])
        where = torch.as_tensor(np.unique(padded, return_index=True)[1], device=self.device)

        view = ObservationView(observations[padded], self.config)
        state = as_tensors(read_state(view, self.config), self.device)
        embedding = embed(self.actor, graphs)
        places = min(self.config.max_active, self.config.num_ues)
        scores = score_batch(self.actor, embedding, state, places)

        throughput = torch.tensor(view.throughput, device=self.device)[..., None]
        inputs = join(embedding.ues, torch.cat([state.needs, throughput], dim=-1))
        values = self.value_net(self.ue_value_net(inputs).mean(-2))
        return scores.flatten(0, 1)[where], values.flatten(0, 1)[where]

    def _group_by_layout(
        self, observations: Floats32
    ) -> tuple[list[OverlapGraph], list[list[int]]]:
        view = ObservationView(observations, self.config)
        fixed = (view.link_ru, view.link_snr_db, view.link_angle_rad, view.covered)
        groups: dict[bytes, list[int]] = {}
        for row, columns in enumerate(zip(*fixed, strict=True)):
            groups.setdefault(b"".join(c.tobytes() for c in columns), []).append(row)
        graphs = []
        for key, rows in groups.items():
            if key not in self._graphs:
                first = ObservationView(observations[rows[0]], self.config)
                self._graphs[key] = read_graph(first, self.config)
            self._graphs.move_to_end(key)
            graphs.append(self._graphs[key])
        links = self.config.num_ues * max(self.config.observed_links, 1)
        while len(self._graphs) > max(_REMEMBERED_LINKS // links, len(graphs)):
            self._graphs.popitem(last=False)
        return graphs, list(groups.values())


def _check_spaces(
    observation_space: spaces.Space[Any], action_space: spaces.Space[Any], config: Config
) -> None:
    try:
        (size,) = observation_space.shape or ()
        ObservationView(np.zeros(size), config)
    except ValueError:
        raise ValueError(
            f"the env's observations have shape {observation_space.shape}, which does not fit the "
            "config: pass the env's own config, and wrap it in nothing that changes them"
        ) from None
    if isinstance(action_space, spaces.MultiBinary) != (config.action_mode == "mask"):
        raise ValueError(
            f"the env's actions are {action_space}, but the config has "
            f"action_mode={config.action_mode!r}: pass the env's own config"
        )


class Embedding(NamedTuple):
    """Some layouts as the network sees them. States that go with it are (layout, slot, UE)."""

    ues: Tensor
    """(layout, 1, UE, feature)."""
    interference: Tensor
    """(layout, source, channel × victim)."""


def new_parameters(shapes: Shapes) -> nn.ParameterDict:
    """Random layers, but for the policy's corrections to its formulas, which start at zero."""
    parameters = {name: torch.zeros(shape) for name, shape in shapes.items()}
    for name, values in parameters.items():
        if "_weight" in name and name != "taste_weight1":
            scale = 1.0 if name.endswith("0") else 0.3
            values.normal_(std=scale / math.sqrt(values.shape[1]))
    return nn.ParameterDict({name: nn.Parameter(values) for name, values in parameters.items()})


def embed(parameters: nn.ParameterDict, graphs: Sequence[OverlapGraph]) -> Embedding:
    """Run the part of the network that depends on the links alone."""
    device = parameters["pair_bias0"].device
    ues, matrices = [], []
    for arrays in graphs:
        graph = OverlapGraph(*(torch.as_tensor(array, device=device) for array in arrays))
        count = len(graph.ues)
        interference = network.pair_interference(parameters, graph)
        matrix = interference.new_zeros(count * count, network.CHANNELS)
        matrix = matrix.index_copy(0, graph.source * count + graph.victim, interference)
        matrices.append(matrix.view(count, count, -1).transpose(1, 2))
        ues.append(graph.ues)
    return Embedding(torch.stack(ues)[:, None], torch.stack(matrices).flatten(2))


def as_tensors(state: UeState, device: torch.device | None = None) -> UeState:
    return UeState(*(torch.as_tensor(np.ascontiguousarray(part), device=device) for part in state))


def score_batch(
    actor: nn.ParameterDict, embedding: Embedding, state: UeState, places: int
) -> Tensor:
    """The (layout, slot, UE) scores."""
    scores: Tensor = network.scores(actor, *embedding, state, places, _run_rounds)
    return scores


def _run_rounds(
    terms: network.RoundTerms, interference: Tensor, places: int
) -> tuple[Tensor, Tensor]:
    """The rounds of soft selection. `scheduler.py` has their compiled twin."""
    base, sharpness, threshold, now, later, bonus, covered, logit, settings = terms
    steepness, least_variance = now * sharpness, 0.005 * covered
    for step, keep, idle_cost, active_cost in settings:
        active = logit.sigmoid() * covered
        channels = (base - (active @ interference).reshape(base.shape)).exp()
        sinr = channels.sum(-2) + network.MIN_SINR
        success, above_one = (sharpness * (sinr.log() - threshold)).sigmoid(), 1 + sinr
        # The cost of a UE is the derivative of the others' utility by its `active`.
        slope = steepness * success * (1 - success) / sinr + later / above_one
        exposure = (active * slope)[..., None, :] * channels
        cost = exposure.flatten(-2) @ interference.mT
        cost = cost * (idle_cost + (active_cost - idle_cost) * active)
        gain = now * success + later * above_one.log() + bonus - cost

        # A common price, by one Newton step, keeps the sum of `active` within the places.
        change = (1.1 * keep - 1) * logit + 2.2 * step * gain
        variance = active * (1.02 - active) + least_variance
        excess = (active + variance * change).sum(-1) - places
        logit = logit + change - (excess / (variance.sum(-1) + 1e-6)).relu()[..., None]
    return logit, gain
