"""The trained policy as a scheduler, without torch."""

import math
from functools import partial
from typing import Annotated

import numpy as np
import scipy.sparse

from cellfree_agents.layers import Array
from cellfree_agents.ppo import network
from cellfree_agents.ppo.network import CHANNELS, MIN_SINR, ROUND_SETTINGS, ROUNDS, RoundTerms
from cellfree_agents.weights import TrainedAgent, WeightsSource, on_the_papers_model, open_weights
from cellfree_baselines.scheduler import Conflicts, LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.interface.interference import model_cautions
from cellfree_gym.interface.metrics import is_fair_mean
from cellfree_gym.kernel.compiler import Record, entry, inline

_MAX_DENSE_UES = 300
"""Beyond this, a sparse matrix of interference is faster than a dense one."""


class PPOScheduler(TrainedAgent):
    """The `ppo` agent: `SchedulingPolicy` without its noise, and without torch.

    Args:
        weights: a weights file or a folder of `cellfree-gym train ppo`. None: the shipped weights.
    """

    suits = staticmethod(on_the_papers_model)

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._weights = open_weights(weights, "ppo", network.FILE_SHAPES)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode. The next observation brings its layout."""
        self._config = config
        self._links = LinkWatch.in_step_with(config)
        self._conflicts = Conflicts(config)
        self._rounds = RoundState(
            ue=config.num_ues, channel=CHANNELS, round=ROUNDS, setting=ROUND_SETTINGS
        )
        self._rng = np.random.default_rng(seed)

    def act(self, observation: Floats32) -> Floats32 | Bools:
        """A score for each UE, or with `action_mode="mask"` whether it transmits."""
        if (config := self._config) is None:
            raise ValueError("call reset(config, seed) before the first act(observation)")
        view = ObservationView(observation, config)
        if self._links.needs_rebuild(view):
            self._embedding = self._embed(view, config)
        state, places = network.read_state(view, config), min(config.max_active, config.num_ues)
        scores: Floats32 = network.scores(
            self._weights.arrays,
            *self._embedding,
            state,
            places,
            partial(_run_rounds, self._rounds),
        )
        if config.action_mode == "scores":
            return scores
        best = self._conflicts.take(view, np.lexsort((self._rng.random(len(scores)), -scores)))
        mask = np.zeros(len(scores), dtype=np.bool_)
        mask[best] = scores[best] > 0
        return mask

    def cautions(self) -> list[str]:
        """Whether the config is far from its training, or has an objective that it cannot see."""
        found = super().cautions() + (model_cautions(self._config) if self._config else [])
        if self._config and not is_fair_mean(self._config):
            found.append(f"it schedules for proportional fairness, not {self._config.objective}")
        return found

    def _embed(self, view: ObservationView, config: Config) -> tuple[Floats32, Array]:
        """The UEs' features, and the (source, channel × victim) matrix of interference."""
        ues, columns = [], []
        for graph in network.read_graph_in_parts(view, config):
            interference = network.pair_interference(self._weights.arrays, graph)
            cells = graph.source.astype(np.int32), graph.victim.astype(np.int32)
            shape = config.num_ues, len(graph.ues)
            columns.append(
                [scipy.sparse.csc_array((channel, cells), shape) for channel in interference.T]
            )
            ues.append(graph.ues)
        by_channel = zip(*columns, strict=True)
        matrix = scipy.sparse.hstack([part for channel in by_channel for part in channel])
        dense = config.num_ues <= _MAX_DENSE_UES
        return np.concatenate(ues), matrix.toarray(order="C") if dense else matrix


class RoundState(Record):
    """The fields of `RoundTerms`, and what a round hands on."""

    base: Annotated[Floats32, "channel", "ue"]
    sharpness: Annotated[Floats32, "ue"]
    threshold: Annotated[Floats32, "ue"]
    now: Annotated[Floats32, "ue"]
    later: Annotated[Floats32, "ue"]
    bonus: Annotated[Floats32, "ue"]
    covered: Annotated[Floats32, "ue"]
    logit: Annotated[Floats32, "ue"]
    settings: Annotated[Floats32, "round", "setting"]
    active: Annotated[Floats32, "ue"]
    exposure: Annotated[Floats32, "channel", "ue"]
    gain: Annotated[Floats32, "ue"]


_state_at = RoundState.at


def _run_rounds(
    rounds: RoundState, terms: RoundTerms, interference: Array, places: int
) -> tuple[Floats32, Floats32]:
    """The last round's logit and gain. They lie in `rounds`, until its next use.

    In NumPy a round is some fifty calls on short arrays, so it is compiled. Only its two products
    with the interference remain there, as that matrix may be dense or sparse.
    """
    for name, values in zip(RoundTerms._fields, terms, strict=True):
        setattr(rounds, name, values)
    assess, move, address = _assess.compiled, _move.compiled, rounds.address
    active, exposure, by_victim = rounds.active, rounds.exposure.ravel(), interference.T
    active[:] = (0.5 + 0.5 * np.tanh(0.5 * terms.logit)) * terms.covered
    for index in range(ROUNDS):
        assess(address, by_victim.dot(active))
        move(address, interference.dot(exposure), index, places)
    return rounds.logit, rounds.gain


@inline
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(-value))


@entry("void(i8, f4[::1])")
def _assess(address: int, interference: Floats32) -> None:
    """Each UE's own gain, and how fast its utility falls with the interference on each channel."""
    rounds = _state_at(address)
    exposure, count = rounds.exposure, len(rounds.gain)
    for channel in range(CHANNELS):
        for ue in range(count):
            exposure[channel, ue] = math.exp(
                rounds.base[channel, ue] - interference[channel * count + ue]
            )
    for ue in range(count):
        sinr = MIN_SINR
        for channel in range(CHANNELS):
            sinr += exposure[channel, ue]
        now, later, sharpness = rounds.now[ue], rounds.later[ue], rounds.sharpness[ue]
        success = _sigmoid(sharpness * (math.log(sinr) - rounds.threshold[ue]))
        rounds.gain[ue] = now * success + later * math.log(1 + sinr) + rounds.bonus[ue]
        slope = now * sharpness * success * (1 - success) / sinr + later / (1 + sinr)
        for channel in range(CHANNELS):
            exposure[channel, ue] *= rounds.active[ue] * slope


@entry("void(i8, f4[::1], i8, i8)")
def _move(address: int, costs: Floats32, index: int, places: int) -> None:
    """Take the costs from the gains, and move the logits by what is left, less a common price."""
    rounds = _state_at(address)
    step, keep, idle_cost, active_cost = rounds.settings[index]
    logit, excess, variances = rounds.logit, -float(places), 1e-6
    for ue in range(len(logit)):
        active = rounds.active[ue]
        rounds.gain[ue] -= costs[ue] * (idle_cost + (active_cost - idle_cost) * active)
        change = (1.1 * keep - 1) * logit[ue] + 2.2 * step * rounds.gain[ue]
        variance = active * (1.02 - active) + 0.005 * rounds.covered[ue]
        excess += active + variance * change
        variances += variance
        logit[ue] += change
    for ue in range(len(logit)):
        logit[ue] -= excess / variances if excess > 0 else 0.0
        rounds.active[ue] = _sigmoid(logit[ue]) * rounds.covered[ue]
