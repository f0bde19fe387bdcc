"""A model of the interference, from the links in one observation.

`find_neighbourhood` says who shares beams with whom, and `estimate_nulling` how much of that a
cluster cancels. `Formula` turns both into success probabilities, which `outage_evidence` corrects.
`greedy`, the agents built on it and the per-UE view share this code, each with its own constants.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cellfree_gym.base.arrays import Floats, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.view import BaseView
from cellfree_gym.network.links import angular_support

LINKS = 10
"""A UE is described by this many of its strongest links."""

_ACTIVE_NEIGHBOURS = 19
"""A UE's list is long enough to hold about this many active UEs."""
_NARROWEST, _WIDEST = 48, 256
_LANES = 16
_WEAKEST_SIGNAL = 1e-12
_PAIRS_AT_ONCE = 2**18
_NULLING_ROUNDS = 2
SLOPE = 3
"""About how far the logit of a success probability falls when the SINR needed grows e-fold."""
LARGEST_ERROR = 8.0
"""That a calibration may find, in log-SINR."""
_ONE = np.float32(1)


class Neighbourhood(NamedTuple):
    """Mean powers over the noise, after combining at each of a UE's links. Covered UEs only."""

    signal: Floats32
    """(UE, LINKS): g·M, or nearly 0 for a missing link."""
    serving: Floats32
    """(UE, LINKS): 1 if the RU can belong to the UE's cluster, else 0."""
    beams: Floats32
    """(UE, LINKS): |S|."""
    neighbours: Ints
    """(UE, neighbour): the UEs that interfere most. A UE pads a short list with itself."""
    interference: Floats32
    """(UE, neighbour, LINKS): g·M·|S ∩ S'| / (|S|·|S'|), with the neighbour's g."""
    background: Floats32
    """(UE, LINKS): the same from all other UEs and unobserved links, in a random set."""
    active_share: Floats32
    """(UE,): the share of the UEs that a full slot holds."""

    def of(self, ues: slice | Ints) -> "Neighbourhood":
        """The rows of some UEs."""
        return Neighbourhood._make(column[ues] for column in self)


def find_neighbourhood(view: BaseView, config: Config) -> Neighbourhood:
    """Find each UE's strongest interferers. It needs an observed link and a covered UE."""
    ru = _strongest(view.link_ru[view.covered], -1)
    snr_db = _strongest(view.link_snr_db[view.covered], -np.inf)
    angles = _strongest(view.link_angle_rad[view.covered], 0)
    first, count = _beams(angles.astype(np.float64), config)
    signal = config.num_antennas * 10 ** (snr_db / 10)
    rank = np.arange(LINKS)
    serving = (signal >= config.snr_threshold) & (ru >= 0) & (rank < config.max_cluster_size)
    serving[:, 0] = True

    num_ues = len(ru)
    share = min(1.0, config.max_active / num_ues)
    wanted = min(num_ues, max(_NARROWEST, _ACTIVE_NEIGHBOURS / share), _WIDEST)
    width = _LANES * math.ceil(wanted / _LANES)
    supports = _supports(ru, first, count, config)
    owners = sparse.csr_array((signal.ravel(), np.arange(ru.size) // LINKS, np.arange(ru.size + 1)))
    emitted = (supports.T @ owners).tocsr()
    stakes = np.log1p(signal) * serving
    parts = []
    for ues in np.array_split(np.arange(num_ues), math.ceil(num_ues**2 / _PAIRS_AT_ONCE)):
        received = supports[ues[0] * LINKS : (ues[-1] + 1) * LINKS] @ emitted
        parts.append(_strongest_interferers(received.tocoo(), ues, stakes[ues], width))
    neighbours, interference, rest = map(np.concatenate, zip(*parts, strict=True))
    return Neighbourhood(
        np.maximum(signal, _WEAKEST_SIGNAL),
        serving.astype(np.float32),
        count.astype(np.float32),
        neighbours,
        interference,
        share * (rest + _unseen(signal, config)[neighbours].mean(axis=1, keepdims=True)),
        np.full(num_ues, share, np.float32),
    )


def model_cautions(config: Config) -> list[str]:
    """What a policy that rests on this model must say of its results."""
    if config.radio_model == "paper":
        return []
    return [
        "its model of the interference assumes the paper's beams, which only approximate "
        f"radio_model={config.radio_model!r}"
    ]


def _beams(angles_rad: Floats, config: Config) -> tuple[Ints, Ints]:
    """The first and the number of each link's beams.

    The textbook's linear array sees the angle φ ± σ at about the spatial frequency π·(sin φ ± σ).
    """
    if config.radio_model == "paper":
        return angular_support(angles_rad, config)
    spread = {"angular_spread_rad": 2 * math.pi * min(config.angular_std_rad, 1)}
    return angular_support(math.pi * np.sin(angles_rad), config.model_copy(update=spread))


def _strongest(columns: np.ndarray, missing: float) -> np.ndarray:
    """Exactly `LINKS` columns."""
    kept = np.full((len(columns), LINKS), missing, columns.dtype)
    kept[:, : columns.shape[1]] = columns[:, :LINKS]
    return kept


def _unseen(signal: Floats32, config: Config) -> Floats32:
    """(UE,): the power in a beam from unobserved links, if all UEs were like this one.

    Beyond the weakest observed link, the gains are taken to fall with the cube of their rank.
    """
    seen = min(LINKS, config.observed_links, config.num_rus)
    tail = np.sum((seen / np.arange(seen + 1, config.num_rus + 1)) ** 3)
    return signal[:, seen - 1] * np.float32(
        tail * len(signal) / config.num_rus / config.num_antennas
    )


def _supports(ru: Ints, first: Ints, count: Ints, config: Config) -> Any:
    """A sparse (UE × LINKS, RU × beam) matrix, with 1/|S| on each link's support."""
    link, offset = np.nonzero(
        (np.arange(count.max()) < count.reshape(-1, 1)) & (ru.reshape(-1, 1) >= 0)
    )
    antennas = config.num_antennas
    beam = ru.ravel()[link] * antennas + (first.ravel()[link] + offset) % antennas
    shares = (1 / count.ravel()[link]).astype(np.float32)
    return sparse.csr_array((shares, (link, beam)), shape=(ru.size, config.num_rus * antennas))


def _strongest_interferers(
    received: Any, ues: Ints, stakes: Floats32, width: int
) -> tuple[Ints, Floats32, Floats32]:
    """Some UEs' neighbours, their interference, and the sum over all other UEs.

    `received` is the sparse (UE × LINKS, any UE) interference, with each UE's own signal in it.
    """
    others = ues[received.row // LINKS] != received.col
    row, link = np.divmod(received.row[others].astype(np.int64), LINKS)
    source, power = received.col[others], received.data[others]
    columns = max(received.shape[1], width)
    threat = np.bincount(
        row * columns + source, stakes[row, link] * np.log1p(power), len(ues) * columns
    ).reshape(len(ues), columns)
    chosen = np.sort(np.argpartition(-threat, width - 1, axis=1)[:, :width], axis=1)
    real = np.take_along_axis(threat, chosen, axis=1) > 0
    places = np.full(threat.shape, width)
    np.put_along_axis(places, chosen, np.where(real, np.arange(width), width), axis=1)
    # Those who are left out all land in one more place at the end.
    powers = np.zeros((len(ues), width + 1, LINKS), np.float32)
    np.add.at(powers, (row, places[row, source], link), power)
    return np.where(real, chosen, ues[:, None]), powers[:, :width], powers[:, width]


class Nulling(NamedTuple):
    """What is left of the mean powers once the clusters have cancelled what they can."""

    total: Floats32
    """(UE, LINKS): the noise and the usual interference that is left."""
    audible: Floats32
    """(UE, neighbour, LINKS): the neighbour's power over all else, at serving links."""
    elsewhere: Floats32
    """(UE, neighbour, LINKS): u."""
    residual: Floats32
    """(UE, neighbour, LINKS): the interference that is left."""


def estimate_nulling(around: Neighbourhood, crowding: float, efficiency: float) -> Nulling:
    """Estimate how much of each neighbour's interference a cluster cannot cancel.

    A neighbour that is heard at several of a UE's links is one direction in the combiner's space,
    so what one link hears of it can be subtracted at the others. By the Sherman-Morrison formula,
    its interference I at a link acts like I / (1 + u), where u is the sum over the other links of
    its power over everything else that is heard there. Both are found by fixed-point iteration.

    Args:
        around: The mean powers.
        crowding: A neighbour's probability of being active, relative to random scheduling.
        efficiency: A factor on u, for fading and for errors in the channel estimates.
    """
    noise = 1 + around.background
    presence = crowding * around.active_share[:, None]
    residual = around.interference
    total = noise + presence * residual.sum(axis=1)
    for _ in range(_NULLING_ROUNDS):
        others = np.maximum(total[:, None] - presence[:, None] * residual, noise[:, None])
        audible = around.interference / others * around.serving[:, None]
        # A link's other beams help as other links do.
        elsewhere = audible.sum(axis=2, keepdims=True) - audible / around.beams[:, None]
        residual = around.interference / (1 + efficiency * elsewhere)
        total = noise + presence * residual.sum(axis=1)
    return Nulling(total, audible, elsewhere, residual)


class Formula(NamedTuple):
    """The constants of a hand-made success probability, t⁴ / (1 + t⁴).

    Each beam of each serving link is one branch of diversity. If the UE's rate needs the SINR θ,
    the branch adds diversity / (1 + θ·z) to the margin t. Its inverse SINR z is
    (noise + leak × the interference that the cluster cannot cancel) / the signal in that beam.
    `crowding` and `efficiency` are those of `estimate_nulling`.
    """

    diversity: float
    noise: float
    leak: float
    crowding: float
    efficiency: float

    def powers(self, around: Neighbourhood) -> tuple[Floats32, Floats32, Floats32]:
        """Each link's weight in t, z's numerator without neighbours, and `Nulling.residual`."""
        residual = estimate_nulling(around, self.crowding, self.efficiency).residual
        weights = self.diversity * around.beams * around.serving
        return weights, self.noise + self.leak * around.background, residual


def prior_information(deviation: float) -> float:
    """A Gaussian prior on a model's error in log-SINR, in the unit of `outage_evidence`."""
    return (SLOPE * deviation) ** -2


def outage_evidence(success: Any, ratio: Any, served: Any) -> tuple[Any, Any]:
    """What a transmission says of a model's error in log-SINR, for a logistic regression.

    It returns the gradient and the Fisher information, whose quotient is a Newton step. Compiled
    code calls it on numbers and on lanes.

    Args:
        success: The model's success probability at some threshold.
        ratio: The SINR that the transmission needed, over that threshold.
        served: 1 if there was no outage, else 0.
    """
    odds = ratio * ratio * ratio  # To the power `SLOPE`
    expected = success / (success + (_ONE - success) * odds + 1e-30)
    return (expected - served) * (1 / SLOPE), expected * (1 - expected)
