"""The graph network's features and equations, for NumPy arrays and torch tensors alike.

A UE's *link* is an RU that hears it, on a run of beams. Two links *overlap* when they share a beam
at one RU: the source UE then disturbs the victim UE there. A *pair* of UEs has an overlap or more.
With p[j] the degree to which UE j is active, the rate model predicts UE k's SINR as

    S[k] = Σ over channels c of exp(base[c, k] − Σ over j of p[j]·interference[j, c, k]),

where `interference` comes from the overlaps, and `base` from k's own links and rates. The policy
then climbs the weighted sum of predicted rates in a few rounds of soft selection. Only those exist
twice: in `policy.py` for torch, and compiled in `scheduler.py`.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cellfree_agents.layers import Array, Shapes, join, library, linear, relu, scatter_sum, softplus
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32, Ints
from cellfree_gym.interface.metrics import is_fair_mean

RANKED_LINKS = 4
"""A UE's strongest links, which are described one by one."""
_OVERLAP_FEATURES = 7 + RANKED_LINKS
UE_FEATURES = 3 + 2 * RANKED_LINKS
RATE_FEATURES = 3
NEED_FEATURES = RATE_FEATURES + 3

MAX_SOURCES_PER_RU = 256
"""Only an RU's strongest links count as sources, so that the cost grows linearly with the UEs."""
_CANDIDATES_AT_ONCE = 2**18
"""Of victims' links times their sources. An overlap needs some 400 bytes on its way."""
MAX_ALPHA = 16.0
"""Stands in for α = ∞, whose gradient would give all the weight to one UE."""
_FLOOR = 1e-3
"""In bit/s/Hz, under logarithms of rates."""

CHANNELS = 4
ROUNDS = 8
MIN_SINR = 1e-4

RATE_LAYERS = {
    "meeting": (_OVERLAP_FEATURES, 24, 8),
    "pair": (8, 24, CHANNELS),
    "base": (UE_FEATURES + RATE_FEATURES, 32, CHANNELS + 1),
}
"""The widths of the rate model's perceptrons. The first reads the overlaps."""
POLICY_LAYERS = RATE_LAYERS | {"taste": (UE_FEATURES + NEED_FEATURES, 32, 6)}
"""The policy adds one for its learned corrections."""
ROUND_SETTINGS = 4
SETTING_SCALE = 3.0
"""Adam moves all parameters alike, and the few settings have further to go than the layers."""

INFORMATION_WEIGHT = 0.3
"""The utility of a nat of mutual information, which raises later rates, beside the service now."""


class OverlapGraph(NamedTuple):
    """What follows from the links alone, as arrays or tensors."""

    ues: Array
    """(UE, UE_FEATURES)."""
    overlaps: Array
    """(overlap, _OVERLAP_FEATURES)."""
    shared: Array
    """(overlap, 1): the share of the victim's beams that the source occupies."""
    pair: Array
    """(overlap,): an index into `source` and `victim`."""
    source: Array
    victim: Array


class UeState(NamedTuple):
    """What changes from slot to slot: (..., UE) arrays or tensors."""

    rates: Array
    """(..., UE, RATE_FEATURES)."""
    needs: Array
    """(..., UE, NEED_FEATURES)."""
    weight: Array
    """The objective's gradient, scaled so that weight × expected rate averages 1."""
    allocated_rate: Array
    threshold: Array
    """The log SINR above which the allocated rate is decoded."""
    was_active: Array
    covered: Array


def read_state(view: ObservationView, config: Config) -> UeState:
    """The features of the UEs' rates, for one observation or a batch."""
    covered = view.covered.astype(np.float32)
    expected = np.maximum(view.expected_rate, _FLOOR)
    allocated = np.clip(view.allocated_rate, _FLOOR, 64)
    log_throughput = np.log(np.maximum(view.throughput, _FLOOR))
    lowest = np.where(view.covered, log_throughput, 10).min(-1, keepdims=True)
    alpha = min(config.alpha, MAX_ALPHA) if is_fair_mean(config) else 1.0
    weight = covered * np.exp(alpha * np.minimum(lowest - log_throughput, 0))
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
    return UeState(rates, needs, weight, allocated, log_sinr(allocated), was_active, covered)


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


def read_graph(view: ObservationView, config: Config) -> OverlapGraph:
    """The graph of one observation's links."""
    return _graph_of(range(config.num_ues), _read_links(view, config), view, config)


def read_graph_in_parts(view: ObservationView, config: Config) -> Iterator[OverlapGraph]:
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


def _graph_of(victims: range, links: _Links, view: ObservationView, config: Config) -> OverlapGraph:
    """Its `ues` and `victim` count from the first victim on, and its `source` from UE 0."""
    own = slice(*np.searchsorted(links.ue, [victims.start, victims.stop]))
    hit, by, shared = _find_overlaps(links, own, config)
    count, ue = len(victims), links.ue[own] - victims.start
    rank, gain, beams = links.rank[own], links.gain[own], links.beams[own]

    # Per beam and over the noise: each link's power, and roughly how crowded its beams are.
    # That load sums amplitudes, so that one strong UE, which is often idle, does not decide it.
    power, overlap = links.gain / links.beams, shared / beams[hit]
    duty = min(1, config.max_active / max(view.covered.sum(), 1))
    load = 1 + duty * np.bincount(hit, overlap * np.sqrt(power[by]), len(ue)) ** 2 / 4
    total = np.bincount(links.ue, links.gain, config.num_ues)
    quality = np.bincount(ue, gain / load, count)

    ues = np.zeros((count, UE_FEATURES), dtype=np.float32)
    ues[:, 0] = np.log10(total[victims.start : victims.stop] + 1) - 2
    ues[:, 1] = np.log10(quality + 0.01)
    ues[:, 2] = np.minimum(np.bincount(ue, gain >= config.snr_threshold, count), 10) / 5 - 1
    top = rank < RANKED_LINKS
    ues[ue[top], 3 + rank[top]] = np.log10(1 + gain[top])
    ues[ue[top], 3 + RANKED_LINKS + rank[top]] = np.log10(load[top])

    share, use = np.sqrt(links.gain / total[links.ue]), np.sqrt(gain / load / quality[ue])
    columns = [
        np.log10(1 + power[own][hit]) - 1,
        np.log10(1 + power[by]) - 1,
        np.log10(load[hit]) - 1,
        2 * np.tanh(np.log10(power[by] / power[own][hit])),
        3 * share[own][hit] - 1,
        3 * share[by] - 1,
        3 * use[hit] - 1,
        *(rank[hit] == place for place in range(RANKED_LINKS)),
    ]
    pairs, pair = np.unique(links.ue[by] * count + ue[hit], return_inverse=True)
    overlaps = np.stack(columns, axis=1, dtype=np.float32)
    return OverlapGraph(
        ues, overlaps, overlap[:, None].astype(np.float32), pair, *np.divmod(pairs, count)
    )


def _find_overlaps(links: _Links, own: slice, config: Config) -> tuple[Ints, Ints, Ints]:
    """For each overlap: the victim's link within `own`, the source's link, and the shared beams."""
    order = np.lexsort((-links.gain[own], links.ru[own]))
    victims = own.start + order[:, None]
    sources = links.sources[links.ru[own][order]]
    start = (links.first_beam[sources] - links.first_beam[victims]) % config.num_antennas
    end = start + links.beams[sources]
    wrapped = np.clip(end - config.num_antennas, 0, links.beams[victims])
    shared = np.maximum(np.minimum(end, links.beams[victims]) - start, 0) + wrapped
    rows, columns = np.nonzero(shared * ((sources >= 0) & (sources != victims)))
    return order[rows], sources[rows, columns], shared[rows, columns]


class RoundTerms(NamedTuple):
    """What the rounds start from: (..., UE) arrays or tensors."""

    base: Array
    """(..., channel, UE)."""
    sharpness: Array
    threshold: Array
    now: Array
    """The utility of being served in this slot."""
    later: Array
    """The utility of a nat of mutual information."""
    bonus: Array
    covered: Array
    logit: Array
    settings: Array
    """(ROUNDS, ROUND_SETTINGS)."""


_Rounds: TypeAlias = Callable[[RoundTerms, Array, int], tuple[Array, Array]]
"""From the interference and the number of places to each UE's last logit and gain."""


def layer_shapes(layers: Mapping[str, tuple[int, ...]]) -> Shapes:
    shapes: Shapes = {}
    for name, widths in layers.items():
        for depth, (inputs, outputs) in enumerate(pairwise(widths)):
            shapes[f"{name}_weight{depth}"] = (outputs, inputs)
            shapes[f"{name}_bias{depth}"] = (outputs,)
    return shapes


POLICY_SHAPES = layer_shapes(POLICY_LAYERS) | {"rounds": (ROUNDS, ROUND_SETTINGS), "output": (3,)}
FILE_SHAPES = POLICY_SHAPES | {"log_std": ()}


def _perceptron(parameters: Any, name: str, inputs: Array) -> Array:
    hidden = linear(inputs, parameters[f"{name}_weight0"], parameters[f"{name}_bias0"])
    return linear(relu(hidden), parameters[f"{name}_weight1"], parameters[f"{name}_bias1"])


def pair_interference(parameters: Any, graph: OverlapGraph) -> Array:
    """(pair, channel): how far the source lowers the logarithm of the victim's channel."""
    overlaps = _perceptron(parameters, "meeting", graph.overlaps) * graph.shared
    pairs = scatter_sum(overlaps, graph.pair, len(graph.source), np.float64)
    return softplus(_perceptron(parameters, "pair", pairs) - 2)


def ue_base(parameters: Any, ues: Array, state: UeState) -> tuple[Array, Array]:
    """`base` (..., channel, UE), and the sharpness (..., UE): 1 / the spread of log SINR."""
    xp = library(ues)
    outputs = _perceptron(parameters, "base", join(ues, state.rates)).swapaxes(-1, -2)
    outputs = 20 * xp.tanh(outputs / 20)
    return outputs[..., :CHANNELS, :] + 1, 2 * xp.exp(xp.tanh(outputs[..., CHANNELS, :]))


def _terms(parameters: Any, ues: Array, state: UeState) -> RoundTerms:
    xp, (base, sharpness) = library(ues), ue_base(parameters, ues, state)

    # Reinforcement learning sets these corrections. Zero leaves the formulas as they are.
    correction = xp.tanh(_perceptron(parameters, "taste", join(ues, state.needs)))
    weight = state.weight * xp.exp(correction[..., 0])
    return RoundTerms(
        base=base,
        sharpness=sharpness * xp.exp(correction[..., 2]),
        threshold=state.threshold + correction[..., 1],
        now=weight * state.allocated_rate,
        later=weight * INFORMATION_WEIGHT * xp.exp(2 * correction[..., 3]),
        bonus=correction[..., 4],
        covered=state.covered,
        logit=4 * correction[..., 5] + 3 * state.was_active - 1.5,
        settings=xp.exp(SETTING_SCALE * parameters["rounds"]),
    )


def scores(
    parameters: Any,
    ues: Array,
    interference: Array,
    state: UeState,
    places: int,
    run_rounds: _Rounds,
) -> Array:
    """(..., UE) scores within ±1, positive where a UE gains more than it costs the others.

    `interference` is a (source, channel × victim) matrix, or one for each leading index of `state`.
    """
    logit, gain = run_rounds(_terms(parameters, ues, state), interference, places)
    by_logit, by_gain, offset = library(ues).exp(SETTING_SCALE * parameters["output"])
    score = 0.02 * by_logit * logit + 0.04 * by_gain * gain + 0.1 * offset
    return (score / (1 + abs(score)) + 1) * state.covered - 1
