"""What the network reads from an observation. Nothing here is learned.

A UE's *link* is an RU that hears it, on a run of beams. Two links *meet* when they share a beam
at one RU: the source UE then disturbs the victim UE there. A *pair* of UEs meets at least once.
"""

from typing import Any, NamedTuple

import numpy as np

from cellfree_gym import Config, ObservationView
from cellfree_gym.internal import Floats, Floats32, Ints, angular_support

RANKED_LINKS = 4
"""A UE's strongest links, which are described one by one."""
MEETING_FEATURES = 7 + RANKED_LINKS
UE_FEATURES = 3 + 2 * RANKED_LINKS
RATE_FEATURES = 3
NEED_FEATURES = RATE_FEATURES + 3

MAX_SOURCES_PER_RU = 256
"""Only an RU's strongest links count as sources, so that the cost grows linearly with the UEs."""
MAX_ALPHA = 16.0
"""Stands in for α = ∞, whose gradient would give all the weight to one UE."""
_FLOOR = 1e-3
"""In bit/s/Hz, under logarithms of rates."""


class Graph(NamedTuple):
    """All that stays the same for an episode, as arrays or tensors."""

    ues: Any
    """(UE, UE_FEATURES)."""
    meetings: Any
    """(meeting, MEETING_FEATURES)."""
    overlap: Any
    """(meeting, 1): the share of the victim's beams that the source occupies."""
    pair: Any
    """(meeting,): an index into `source` and `victim`."""
    source: Any
    victim: Any


class State(NamedTuple):
    """What changes from slot to slot: (..., UE) arrays or tensors."""

    rates: Any
    """(..., UE, RATE_FEATURES)."""
    needs: Any
    """(..., UE, NEED_FEATURES)."""
    weight: Any
    """The objective's gradient, scaled so that weight × expected rate averages 1."""
    allocated_rate: Any
    threshold: Any
    """The log SINR above which the allocated rate is decoded."""
    was_active: Any
    covered: Any


def read_state(view: ObservationView, config: Config) -> State:
    covered = view.covered.astype(np.float32)
    expected = np.maximum(view.expected_rate, _FLOOR)
    allocated = np.clip(view.allocated_rate, _FLOOR, 64)
    log_throughput = np.log(np.maximum(view.throughput, _FLOOR))
    lowest = np.where(view.covered, log_throughput, 10).min(-1, keepdims=True)
    weight = covered * np.exp(min(config.alpha, MAX_ALPHA) * np.minimum(lowest - log_throughput, 0))
    total = (weight * expected).sum(-1, keepdims=True)
    weight *= covered.sum(-1, keepdims=True) / np.maximum(total, 1e-30)

    needs = np.empty((*covered.shape, NEED_FEATURES), dtype=np.float32)
    needs[..., 0] = np.log(expected + 0.1)
    needs[..., 1] = np.log(allocated + 0.1)
    needs[..., 2] = 5 * (np.minimum(expected / allocated, 1) - 0.8)
    needs[..., 3] = 2 * np.tanh(np.log(weight * expected + _FLOOR))
    needs[..., 4] = view.active
    needs[..., 5] = view.service_rate > 0
    rates, was_active = needs[..., :RATE_FEATURES], needs[..., 4]
    return State(rates, needs, weight, allocated, log_sinr(allocated), was_active, covered)


def log_sinr(rate: Floats32) -> Floats32:
    """The inverse of rate = log2(1 + SINR)."""
    logarithm: Floats32 = np.log(np.expm1(rate * np.float32(np.log(2))))
    return logarithm


def read_graph(view: ObservationView, config: Config) -> Graph:
    """The graph of one observation's links."""
    count = config.num_ues
    ue, rank = np.nonzero((view.link_ru >= 0) & view.covered[:, None])
    first, beams = angular_support(view.link_angle_rad[ue, rank].astype(np.float64), config)
    gain = config.num_antennas * 10 ** (view.link_snr_db[ue, rank].astype(np.float64) / 10)
    hit, by, shared = _find_meetings(view.link_ru[ue, rank], first, beams, gain, config)

    # Per beam and over the noise: each link's power, and roughly how crowded its beams are.
    # The crowd sums amplitudes, so that one strong UE, which is often idle, does not decide it.
    power, overlap = gain / beams, shared / beams[hit]
    duty = min(1, config.max_active / max(view.covered.sum(), 1))
    crowd = 1 + duty * np.bincount(hit, overlap * np.sqrt(power[by]), len(ue)) ** 2 / 4
    total = np.bincount(ue, gain, count)
    quality = np.bincount(ue, gain / crowd, count)

    ues = np.zeros((count, UE_FEATURES), dtype=np.float32)
    ues[:, 0] = np.log10(total + 1) - 2
    ues[:, 1] = np.log10(quality + 0.01)
    ues[:, 2] = np.minimum(np.bincount(ue, gain >= config.snr_threshold, count), 10) / 5 - 1
    top = rank < RANKED_LINKS
    ues[ue[top], 3 + rank[top]] = np.log10(1 + gain[top])
    ues[ue[top], 3 + RANKED_LINKS + rank[top]] = np.log10(crowd[top])

    share, use = np.sqrt(gain / total[ue]), np.sqrt(gain / crowd / quality[ue])
    columns = [
        np.log10(1 + power[hit]) - 1,
        np.log10(1 + power[by]) - 1,
        np.log10(crowd[hit]) - 1,
        2 * np.tanh(np.log10(power[by] / power[hit])),
        3 * share[hit] - 1,
        3 * share[by] - 1,
        3 * use[hit] - 1,
        *(rank[hit] == place for place in range(RANKED_LINKS)),
    ]
    pairs, pair = np.unique(ue[by] * count + ue[hit], return_inverse=True)
    meetings = np.stack(columns, axis=1, dtype=np.float32)
    return Graph(ues, meetings, overlap[:, None].astype(np.float32), pair, *np.divmod(pairs, count))


def _find_meetings(
    ru: Ints, first: Ints, beams: Ints, gain: Floats, config: Config
) -> tuple[Ints, Ints, Ints]:
    """The victim's link, the source's link and the number of shared beams, for each meeting."""
    order = np.lexsort((-gain, ru))
    found = []
    for links in np.split(order, np.flatnonzero(np.diff(ru[order])) + 1):
        sources = links[:MAX_SOURCES_PER_RU]
        own = beams[links, None]
        start = (first[sources] - first[links, None]) % config.num_antennas
        end = start + beams[sources]
        wrapped = np.clip(end - config.num_antennas, 0, own)
        shared = np.maximum(np.minimum(end, own) - start, 0) + wrapped
        np.fill_diagonal(shared[: len(sources)], 0)
        rows, columns = np.nonzero(shared)
        found.append(np.stack([links[rows], sources[columns], shared[rows, columns]]))
    hit, by, count = np.concatenate(found, axis=1)
    return hit, by, count
