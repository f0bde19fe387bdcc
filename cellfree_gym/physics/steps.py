"""The physical layer in plain NumPy and in the antenna domain: one function per step.

This is the code to read, and to change, for the physics. `backend="numpy"` runs it, and tests hold
the compiled path to it. docs/model.md has the same steps in words.

Notation: L RUs with M antennas each, n UEs in the slot's random order, τp pilots. g[l,k] is the
receive SNR per antenna, S[l,k] the set of DFT beams that a link occupies, F the unitary DFT
matrix, and the noise has variance 1. Vectors over antennas lie along the last axis.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.network.links import Links

NO_PILOT = -1


@dataclass(frozen=True)
class Association:
    """The active UEs' links, pilots and clusters."""

    gain: Floats
    """(L, n) g, and 0 for a UE that found no leader and stays silent."""
    support: Bools
    """(L, n, M) S."""
    pilot: Ints
    """(n,) the pilot, or `NO_PILOT`."""
    serves: Bools
    """(L, n) whether the RU is in the UE's cluster."""


@dataclass(frozen=True)
class Draws:
    """One slot's independent CN(0, 1) samples."""

    fading: Complexes
    """(L, n, M) ν, by beam. Only the beams of a support are used."""
    pilot_noise: Complexes
    """(L, pilots in use, M), by antenna."""


def associate(links: Links, order: Ints, config: Config) -> Association:
    """Steps 1 and 2: first a leader and a pilot for each UE in `order`, then the clusters.

    A pilot is free for a UE at an RU if no UE served there on that pilot shares a beam with it.
    """
    gain = links.gain[:, order]
    beyond_first = np.arange(config.num_antennas) - links.first_beam[:, order, None]
    support = beyond_first % config.num_antennas < links.beam_count[:, order, None]
    power_per_beam = support * (gain / support.sum(axis=-1))[..., None]
    candidates = [links.by_strength[: links.usable[:, ue].sum(), ue] for ue in order]

    shape = (config.num_rus, config.num_antennas, min(config.pilot_length, len(order)))
    taken, contamination = np.zeros(shape, dtype=bool), np.zeros(shape)
    holders = np.zeros(shape[-1], dtype=np.int64)
    pilot = np.full(len(order), NO_PILOT)
    serves = np.zeros(gain.shape, dtype=bool)

    for k, rus in enumerate(candidates):
        for ru in rus:
            beams = support[ru, k]
            free = np.flatnonzero(~taken[ru, beams].any(axis=0))
            if len(free):
                pilot[k] = choose_pilot(free, contamination[ru, beams].sum(axis=0), holders, config)
                serves[ru, k] = taken[ru, beams, pilot[k]] = True
                holders[pilot[k]] += 1
                contamination[..., pilot[k]] += power_per_beam[:, k]
                break

    for k in np.flatnonzero(pilot != NO_PILOT).tolist():
        rus = candidates[k]
        blocked = (taken[rus, :, pilot[k]] & support[rus, k]).any(axis=-1)
        joining = rus[~blocked][: config.max_cluster_size - 1]
        serves[joining, k] = True
        taken[joining, :, pilot[k]] |= support[joining, k]

    return Association(gain * (pilot != NO_PILOT), support, pilot, serves)


def choose_pilot(free: Ints, contamination: Floats, holders: Ints, config: Config) -> int:
    """The free pilot that comes first by the config's criteria, and then by index."""
    criteria: dict[str, list[Ints | Floats]] = {
        "least_contaminated": [free, holders[free], contamination[free]],
        "least_used": [free, holders[free]],
        "first_free": [free],
    }
    return int(free[np.lexsort(criteria[config.pilot_choice])[0]])


def draw(association: Association, rng: np.random.Generator) -> Draws:
    def complex_normal(*shape: int) -> Complexes:
        return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]

    rus, ues, antennas = association.support.shape
    pilots = association.pilot.max() + 1
    return Draws(complex_normal(rus, ues, antennas), complex_normal(rus, pilots, antennas))


def receive(association: Association, draws: Draws, config: Config) -> Floats:
    """Steps 3 to 7: the (n,) mutual informations in bit/s/Hz."""
    channel = fade(association, draws.fading)
    estimate = estimate_channels(association, channel, draws.pilot_noise, config.pilot_length)
    unknown = unknown_power(association)
    combiner = local_lmmse(estimate, unknown)
    weight = cluster_weights(association.serves, combiner, estimate, unknown)
    return mutual_information(weight[..., None] * combiner, channel)


@cache
def dft(antennas: int) -> Complexes:
    """F[m,n] = exp(−2πj·mn/M) / √M. It is symmetric."""
    return np.fft.fft(np.eye(antennas), norm="ortho")


def fade(association: Association, fading: Complexes) -> Complexes:
    """Step 3: h[l,k] = sqrt(g·M / |S|) · F[:,S] · ν, as (L, n, M)."""
    support = association.support
    antennas = support.shape[-1]
    amplitude = np.sqrt(association.gain * antennas / support.sum(axis=-1))
    channel: Complexes = (amplitude[..., None] * support * fading) @ dft(antennas)
    return channel


def estimate_channels(
    association: Association, channel: Complexes, noise: Complexes, pilot_length: int
) -> Complexes:
    """Step 4: ĥ[l,k] = F[:,S] F[:,S]ᴴ (Σ h[l,j] over j on k's pilot + noise/√τp), as (L, n, M).

    It is 0 where the RU does not serve the UE.
    """
    on_pilot = np.arange(noise.shape[1])[:, None] == association.pilot
    received = on_pilot @ channel + noise / np.sqrt(pilot_length)
    kept = association.support & association.serves[..., None]
    basis = dft(channel.shape[-1])
    estimate: Complexes = (kept * (received[:, association.pilot] @ basis.conj())) @ basis
    return estimate


def unknown_power(association: Association) -> Floats:
    """σ²[l] = 1 + Σ g[l,j] over the transmitting j that l does not serve, as (L,)."""
    power: Floats = 1 + np.sum(association.gain, axis=1, where=~association.serves)
    return power


def local_lmmse(estimate: Complexes, unknown: Floats) -> Complexes:
    """Step 5: v[l,k] = (σ²[l]·I + Σ ĥ[l,j] ĥ[l,j]ᴴ)⁻¹ ĥ[l,k], as (L, n, M)."""
    noise = unknown[:, None, None] * np.eye(estimate.shape[-1])
    covariance: Complexes = noise + estimate.mT @ estimate.conj()
    return np.asarray(np.linalg.solve(covariance, estimate.mT).mT, dtype=np.complex128)


def cluster_weights(
    serves: Bools, combiner: Complexes, estimate: Complexes, unknown: Floats
) -> Complexes:
    """Step 6: w = (diag(σ²[l]·‖v[l,k]‖²) + G Gᴴ)⁻¹ a over each UE's cluster, as (L, n).

    a[l] = v[l,k]ᴴ ĥ[l,k], and G[l,j] = v[l,k]ᴴ ĥ[l,j] for j ≠ k. Smaller clusters are filled up
    with other RUs, where v = 0 and so w = 0.
    """
    size = serves.sum(axis=0).max()
    cluster = np.argsort(~serves.T, axis=1, kind="stable")[:, :size]
    ues = np.arange(len(cluster))
    response = (combiner.conj() @ estimate.mT)[cluster, ues[:, None]]  # (n, size, n)
    wanted = response[ues, :, ues]
    response[ues, :, ues] = 0
    noise = np.where(serves, unknown[:, None] * np.vecdot(combiner, combiner).real, 1)
    system = response @ response.conj().mT + noise[cluster, ues[:, None], None] * np.eye(size)
    weight = np.zeros(serves.shape, dtype=np.complex128)
    weight[cluster, ues[:, None]] = np.linalg.solve(system, wanted[..., None])[..., 0]
    return weight


def mutual_information(receiver: Complexes, channel: Complexes) -> Floats:
    """Step 7: I[k] = log2(1 + |uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|² over j ≠ k)), as (n,).

    u stacks the (L, n, M) `receiver` over the RUs. A silent UE has u = 0, and gets I = 0.
    """
    stacked, true = (x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in (receiver, channel))
    power = np.abs(stacked.conj() @ true.T) ** 2
    signal = power.diagonal().copy()
    np.fill_diagonal(power, 0)
    rest = np.vecdot(stacked, stacked).real + power.sum(axis=1)
    information: Floats = np.log1p(signal / np.where(rest > 0, rest, 1)) / np.log(2)
    return information
