"""Trains the dispatcher's network by temporal differences, on twins of the queues that it met.

Take two copies of a UE's queue, of which one slot's service leaves one shorter. From then on both
get the episode's real arrivals, and the same service. The slot's gain is the number of drops by
which they come to differ. That counts the other UEs' drops too, if that service's probability
is the mean over all offers between the two queues' own: at the offer where the search changes its
mind, the UE gains just what the others lose.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from cellfree_agents.dispatcher import (
    LAYERS,
    LOG_RANGE,
    QueueCut,
    SlotState,
    describe_cut,
    forward,
    later_gain,
)
from cellfree_agents.distribution import vary_traffic
from cellfree_agents.search import LearnedSearch
from cellfree_agents.training.trainer import (
    HeadTrainer,
    Job,
    Progress,
    draw_training_seed,
    play_slots,
)
from cellfree_agents.weights import SHIPPED, load_weights
from cellfree_baselines.greedy.queues import QueueState
from cellfree_baselines.greedy.search import Effort
from cellfree_gym import Config
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints

_EPISODES, _EPISODE_SLOTS = 6, 640
_PASSES, _TWINS = 5, 400
"""In a round, and for each episode in a pass."""
_BATCH = 1024
_EFFORT = Effort(with_queues=0.3)
_FIRST_LOG_GAIN = -0.6
_LARGEST_ERROR = 10
SLOTS = 24
"""For which twins are followed."""
_TRACE = 0.93
"""The λ of TD(λ): Sutton, 1988."""
_GRID = np.linspace(-3, 3, 61)
"""Of ln(offer / price)."""
_BETWEEN = (np.arange(6)[:, None] + 0.5) / 6


class DispatcherTrainer(HeadTrainer):
    """A round plays some episodes. Each pass over them draws new targets, and fits these once."""

    default_steps = 153_600
    _first_rates = (0.01, 0.002)

    def __init__(self, job: Job) -> None:
        if job.config.offered_bps is None or job.config.observed_links == 0:
            raise ValueError(
                "the dispatcher learns from queues and links: set offered_bps, and observed_links "
                "to 1 or more"
            )
        super().__init__(job, LAYERS)

    def _new_layer(self, name: str, inputs: int, outputs: int) -> tuple[Tensor, Tensor]:
        spread, bias = (self._output_spread, _FIRST_LOG_GAIN) if name == "out" else (1.0, 0.0)
        matrix = spread * torch.randn(inputs, outputs) / math.sqrt(inputs)
        return matrix, torch.full((outputs,), bias)

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        steps = min(_EPISODES * _EPISODE_SLOTS, max(self.job.steps - done, 2 * SLOTS))
        count = math.ceil(steps / _EPISODE_SLOTS)
        slots = math.ceil(steps / count)
        configs = [vary_traffic(self.job.config, rng) for _ in range(count)]
        played = [play_episode(c, self.arrays(), draw_training_seed(rng), slots) for c in configs]
        episodes = [episode for episode in played if episode is not None]
        if not episodes:
            raise ValueError("no UE is covered on this config, so there is nothing to learn from")
        errors = []
        for number in range(_PASSES):
            found = [examples(self.arrays(), episode, _TWINS, rng) for episode in episodes]
            rows = Examples._make(map(np.concatenate, zip(*found, strict=True)))
            order = rng.permutation(len(rows.gain))
            for first in range(0, len(order), _BATCH):
                batch = (torch.from_numpy(x[order[first : first + _BATCH]]) for x in rows)
                errors.append(self._step(done + steps * number / _PASSES, *batch))
        yield Progress(count * slots, {"relative_error": float(np.mean(errors or 0))})

    def _step(self, done: float, features: Tensor, gain: Tensor, price: Tensor) -> float:
        """One step toward the mean gain. Errors count relative to the gain plus the price."""
        logs = forward(self._weights, features)
        predicted = logs.detach().clip(*LOG_RANGE).exp()
        errors = ((predicted - gain.clip(0)) / (predicted + price)).clip(-_LARGEST_ERROR)
        self._descend((errors * logs).mean(), done)
        return float(errors.abs().mean())


class QueueHistory(NamedTuple):
    """The last axis runs over the UEs of the first slot, then those of the second, and so on."""

    length: Floats
    later: Floats32
    carried: Floats
    usual: Floats
    context: Floats32
    offer: Floats
    price: Floats
    reliability: Floats
    arrived: Floats
    """Just before the slot."""
    active: Bools
    served: Bools


class Replay:
    """A history, and what other offers would have got in it."""

    def __init__(self, history: QueueHistory, marks: Ints, num_ues: int) -> None:
        self.history, self._marks, self.num_ues = history, marks, num_ues
        log_offers = np.log(history.offer / history.price + 1e-9)
        success = history.served * history.carried / (history.usual * history.reliability)
        offered = history.offer > 0
        self._place = _rising(log_offers[offered], history.active[offered])
        self._success = _rising(log_offers[history.active], success[history.active])
        self._expected = offered * np.interp(log_offers, _GRID, self._place)

    def state(self, at: Ints) -> SlotState:
        history = self.history
        queues = QueueState(history.length[at], history.later.take(at, axis=1), self._marks)
        context = history.context.take(at, axis=1)
        return SlotState(queues, history.carried[at], history.usual[at], context)

    def probability(self, at: Ints, one: Floats, other: Floats) -> Floats:
        """The mean probability of service, over all gains between these two.

        A UE that got a place would have got it for more, and one that did not would not for less.
        So a twin meets the real spells in which its UE was crowded out.
        """
        history, real = self.history, self._expected[at]
        scale = history.usual[at] / history.carried[at]
        log_offers = np.log((one + _BETWEEN * (other - one)) * scale / history.price[at] + 1e-9)
        place = np.interp(log_offers, _GRID, self._place)
        place = np.where(
            history.active[at], place / (real + 1e-6), (place - real) / (1 + 1e-6 - real)
        )
        success = np.interp(log_offers, _GRID, self._success) * scale * history.reliability[at]
        probability: Floats = (place.clip(0, 1) * np.minimum(success, 1)).mean(axis=0)
        return probability


def _rising(log_offers: Floats, outcomes: Floats | Bools) -> Floats:
    """The closest rising curve over `_GRID`, by isotonic regression."""
    bins = np.searchsorted((_GRID[1:] + _GRID[:-1]) / 2, log_offers)
    counts = np.bincount(bins, minlength=len(_GRID)) + 1e-6
    means = np.bincount(bins, outcomes, len(_GRID)) / counts
    return isotonic_regression(means, weights=counts).x


def play_episode(
    config: Config, arrays: Mapping[str, Floats32], seed: int, slots: int
) -> Replay | None:
    """Play an episode with the dispatcher as it is. None if no UE is covered."""
    planner = load_weights(SHIPPED / "planner.npz").arrays
    player, rows = LearnedSearch(_EFFORT, dispatcher=arrays, planner=planner), []
    for slot in play_slots(player, config, seed, slots):
        if player.utility is None:
            return None
        ((length, later, marks), *state), *bids = player.utility.bids
        outcome = slot.active, slot.service_rates > 0
        rows.append((length, later, *state, *bids, player.utility.deadlines.arrived, *outcome))
    history = QueueHistory._make(
        np.concatenate(column, axis=-1) for column in zip(*rows, strict=True)
    )
    return Replay(history, marks, config.num_ues)


class Examples(NamedTuple):
    """Gains and prices are in units of the cut's scale."""

    features: Floats32
    gain: Floats32
    price: Floats32


def examples(
    arrays: Mapping[str, Floats32], episode: Replay, count: int, rng: np.random.Generator
) -> Examples:
    """Follow `count` random twins. Each pair gives an example in each slot until they are equal."""
    history = episode.history
    starts = np.flatnonzero(history.length[: -SLOTS * episode.num_ues])
    at = rng.choice(starts, count) if len(starts) else starts
    now = episode.state(at)
    cut = describe_cut(now, now.queues.length, np.maximum(now.queues.length - now.carried, 0))
    twins, gain, steps = np.arange(len(at)), later_gain(arrays, cut), []
    for _ in range(SLOTS):
        apart = np.flatnonzero(cut.scale)
        cut, gain, twins, at = cut.take(apart), gain[apart], twins[apart], at[apart]
        price, at = history.price[at], at + episode.num_ues
        expected, next_cut, next_gain = _next_slot(arrays, episode, at, cut, rng)
        steps.append((twins, cut, gain, expected - gain, price))
        cut, gain = next_cut, next_gain

    errors, found = np.zeros(count), []
    for twins, cut, gain, error, price in reversed(steps):
        errors[twins] = error + _TRACE * errors[twins]
        found.append((cut.features, (gain + errors[twins]) / cut.scale, price / cut.scale))
    return Examples._make(np.concatenate(x, dtype=np.float32) for x in zip(*found, strict=True))


def _next_slot(
    arrays: Mapping[str, Floats32],
    episode: Replay,
    at: Ints,
    cut: QueueCut,
    rng: np.random.Generator,
) -> tuple[Floats, QueueCut, Floats]:
    """The cut's expected gain from the slot `at` on; one outcome; and that one's later gain."""
    lengths = np.array([cut.longer, cut.shorter]) + episode.history.arrived[at]
    served = np.maximum(lengths - episode.history.carried[at], 0)
    # The twins without and with service, and then what service does to each of them.
    longer = np.concatenate([lengths[0], served[0], *lengths])
    shorter = np.concatenate([lengths[1], served[1], *served])
    cuts = describe_cut(episode.state(np.tile(at, 4)), longer, shorter)
    later = later_gain(arrays, cuts)
    unserved_gain, served_gain, *offers = (cuts.saved + later).reshape(4, len(at))
    probability = episode.probability(at, *offers)
    drawn = np.arange(len(at)) + len(at) * (rng.random(len(at)) < probability)
    return (
        unserved_gain + probability * (served_gain - unserved_gain),
        cuts.take(drawn),
        later[drawn],
    )
