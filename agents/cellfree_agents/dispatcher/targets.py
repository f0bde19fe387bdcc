"""What the network should have said, from twins of the queues that an episode met.

Take two copies of a UE's queue, of which one slot's service leaves one shorter. From then on both
get the episode's real arrivals, and the same service. The slot's gain is the number of drops by
which they come to differ. That counts the other UEs' drops too, if the chance of that service is
the mean over all offers between the two queues' own: at the offer where the search changes its
mind, the UE gains just what the others lose.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cellfree_agents.dispatcher.experience import Episode
from cellfree_agents.dispatcher.gains import Cut, describe_cut, later_gain
from cellfree_gym.base.arrays import Floats, Floats32, Ints

SLOTS = 24
"""For which twins are followed."""
_TRACE = 0.93
"""The λ of TD(λ)."""


class Examples(NamedTuple):
    """Gains and prices are in units of the cut's scale."""

    features: Floats32
    gain: Floats32
    price: Floats32


def examples(
    arrays: Mapping[str, Floats32], episode: Episode, count: int, rng: np.random.Generator
) -> Examples:
    """Follow `count` random twins. Each pair gives an example in each slot until they are equal."""
    history = episode.history
    starts = np.flatnonzero(history.length[: -SLOTS * episode.num_ues])
    at = rng.choice(starts, count) if len(starts) else starts
    now = episode.situation(at)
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
    arrays: Mapping[str, Floats32], episode: Episode, at: Ints, cut: Cut, rng: np.random.Generator
) -> tuple[Floats, Cut, Floats]:
    """The cut's expected gain from the slot `at` on; one outcome; and that one's later gain."""
    lengths = np.array([cut.longer, cut.shorter]) + episode.history.arrived[at]
    served = np.maximum(lengths - episode.history.carried[at], 0)
    # The twins without and with service, and then what service does to each of them.
    longer = np.concatenate([lengths[0], served[0], *lengths])
    shorter = np.concatenate([lengths[1], served[1], *served])
    cuts = describe_cut(episode.situation(np.tile(at, 4)), longer, shorter)
    later = later_gain(arrays, cuts)
    unserved_gain, served_gain, *offers = (cuts.saved + later).reshape(4, len(at))
    chance = episode.chance(at, *offers)
    drawn = np.arange(len(at)) + len(at) * (rng.random(len(at)) < chance)
    return unserved_gain + chance * (served_gain - unserved_gain), cuts.take(drawn), later[drawn]
