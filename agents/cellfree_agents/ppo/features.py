"""What the network reads from an observation. Nothing here is learned.

A UE's *link* is an RU that hears it, on a run of beams. Two links *meet* when they share a beam
at one RU: the source UE then disturbs the victim UE there. A *pair* of UEs meets at least once.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32, Ints

RANKED_LINKS = 4
"""A UE's strongest links, which are described one by one."""
MEETING_FEATURES = 7 + RANKED_LINKS
UE_FEATURES = 3 + 2 * RANKED_LINKS
RATE_FEATURES = 3
NEED_FEATURES = RATE_FEATURES + 3

MAX_SOURCES_PER_RU = 256
"""Only an RU's strongest links count as sources, so that the cost grows linearly with the UEs."""
_CANDIDATES_AT_ONCE = 2**18
"""Of victims' links times their sources. A meeting needs some 400 bytes on its way."""
MAX_ALPHA = 16.0
"""Stands in for α = ∞, whose gradient would give all the weight to one UE."""
_FLOOR = 1e-3
"""In bit/s/Hz, under logarithms of rates."""


class Graph(NamedTuple):
    """What follows from the links alone, as arrays or tensors."""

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


class _Links(NamedTuple):
    """The covered UEs' observed links, in the order of the UEs."""

    ue: Ints
    rank: Ints
    ru: Ints
    first_beam: Ints
    beams: Ints
    gain: Floats
    sources: Ints
    """(RU, source): the RU's strongest links, and then −1."""


def read_graph(view: ObservationView, config: Config) -> Graph:
    """The graph of one observation's links."""
    return _graph_of(range(config.num_ues), _read_links(view, config), view, config)


def read_graph_in_parts(view: ObservationView, config: Config) -> Iterator[Graph]:
    """The same for one run of victims after another, so that no more is in memory at once."""
    links, everyone = _read_links(view, config), range(config.num_ues)
    per_ue = min(config.observed_links, config.num_rus) * links.sources.shape[1]
    step = max(_CANDIDATES_AT_ONCE // max(per_ue, 1), 1)
    for start in everyone[::step]:
        yield _graph_of(everyone[start : start + step], links, view, config)


def _read_links(view: ObservationView, config: Config) -> _Links:
    ue, rank = np.nonzero((view.link_ru >= 0) & view.covered[:, None])
    first, beams = view.link_first_beam[ue, rank], view.link_beam_count[ue, rank]
    gain = config.num_antennas * 10 ** (view.link_snr_db[ue, rank].astype(np.float64) / 10)
    ru = view.link_ru[ue, rank]
    order = np.lexsort((-gain, ru))
    place = np.arange(len(order)) - np.searchsorted(ru[order], ru[order])
    strong = place < MAX_SOURCES_PER_RU
    sources = np.full((config.num_rus, place[strong].max(initial=-1) + 1), -1)
    sources[ru[order[strong]], place[strong]] = order[strong]
    return _Links(ue, rank, ru, first, beams, gain, sources)


def _graph_of(victims: range, links: _Links, view: ObservationView, config: Config) -> Graph:
    """Its `ues` and `victim` count from the first victim on, and its `source` from UE 0."""
    own = slice(*np.searchsorted(links.ue, [victims.start, victims.stop]))
    hit, by, shared = _find_meetings(links, own, config)
    count, ue = len(victims), links.ue[own] - victims.start
    rank, gain, beams = links.rank[own], links.gain[own], links.beams[own]

    # Per beam and over the noise: each link's power, and roughly how crowded its beams are.
    # The crowd sums amplitudes, so that one strong UE, which is often idle, does not decide it.
    power, overlap = links.gain / links.beams, shared / beams[hit]
    duty = min(1, config.max_active / max(view.covered.sum(), 1))
    crowd = 1 + duty * np.bincount(hit, overlap * np.sqrt(power[by]), len(ue)) ** 2 / 4
    total = np.bincount(links.ue, links.gain, config.num_ues)
    quality = np.bincount(ue, gain / crowd, count)

    ues = np.zeros((count, UE_FEATURES), dtype=np.float32)
    ues[:, 0] = np.log10(total[victims.start : victims.stop] + 1) - 2
    ues[:, 1] = np.log10(quality + 0.01)
    ues[:, 2] = np.minimum(np.bincount(ue, gain >= config.snr_threshold, count), 10) / 5 - 1
    top = rank < RANKED_LINKS
    ues[ue[top], 3 + rank[top]] = np.log10(1 + gain[top])
    ues[ue[top], 3 + RANKED_LINKS + rank[top]] = np.log10(crowd[top])

    share, use = np.sqrt(links.gain / total[links.ue]), np.sqrt(gain / crowd / quality[ue])
    columns = [
        np.log10(1 + power[own][hit]) - 1,
        np.log10(1 + power[by]) - 1,
        np.log10(crowd[hit]) - 1,
        2 * np.tanh(np.log10(power[by] / power[own][hit])),
        3 * share[own][hit] - 1,
        3 * share[by] - 1,
        3 * use[hit] - 1,
        *(rank[hit] == place for place in range(RANKED_LINKS)),
    ]
    pairs, pair = np.unique(links.ue[by] * count + ue[hit], return_inverse=True)
    meetings = np.stack(columns, axis=1, dtype=np.float32)
    return Graph(ues, meetings, overlap[:, None].astype(np.float32), pair, *np.divmod(pairs, count))


def _find_meetings(links: _Links, own: slice, config: Config) -> tuple[Ints, Ints, Ints]:
    """For each meeting: the victim's link within `own`, the source's link, and the shared beams."""
    order = np.lexsort((-links.gain[own], links.ru[own]))
    victims = own.start + order[:, None]
    sources = links.sources[links.ru[own][order]]
    start = (links.first_beam[sources] - links.first_beam[victims]) % config.num_antennas
    end = start + links.beams[sources]
    wrapped = np.clip(end - config.num_antennas, 0, links.beams[victims])
    shared = np.maximum(np.minimum(end, links.beams[victims]) - start, 0) + wrapped
    rows, columns = np.nonzero(shared * ((sources >= 0) & (sources != victims)))
    return order[rows], sources[rows, columns], shared[rows, columns]
