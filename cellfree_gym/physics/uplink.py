"""The steps of the physical layer, in the antenna domain. docs/model.md has them in words.

Notation: L RUs with M antennas each, n UEs in the slot's random order, τp pilots. g[l,k] is the
receive SNR per antenna, S[l,k] the set of DFT beams that a link occupies, F the unitary DFT
matrix, and the noise has variance 1. Vectors over antennas lie along the last axis.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.config import Config

NO_PILOT = -1


@dataclass(frozen=True)
class Association:
    """The links, pilots and clusters of a slot's active UEs."""

    ues: Ints
    """(n,) which UEs they are."""
    gain: Floats
    """(L, n) g, and 0 for a UE that found no leader and stays silent."""
    support: Bools
    """(L, n, M) S."""
    candidates: list[Ints]
    """For each UE, the RUs that can serve it, the strongest first."""
    pilot: Ints
    """(n,) the pilot, or −1 for a silent UE."""
    serves: Bools
    """(L, n) whether the RU is in the UE's cluster."""
    angles_rad: Floats
    """(L, n) the direction from the RU to the UE, anticlockwise from the x axis."""
    elevations_rad: Floats
    """(L, n) the angle by which the RU stands above the UE, or 0 where heights are unknown."""


class Uplink:
    """The paper's physical layer, with a method for each step that a subclass may replace.

    Pass an instance as `physics=`. Each episode works on a deep copy of it, on which `config` and
    `rng` are set. Draw from `rng`, so that a seed repeats the episode.
    """

    config: Config
    rng: np.random.Generator

    def choose_pilot(self, free: Ints, contamination: Floats, holders: Ints) -> int:
        """Step 1: one of the pilots that are `free` for a UE at its leader.

        The other two have an entry for every pilot: the power that its holders put into the UE's
        beams there, and their number. Ties go to the lowest pilot.
        """
        criteria: dict[str, list[Ints | Floats]] = {
            "least_contaminated": [free, holders[free], contamination[free]],
            "least_used": [free, holders[free]],
            "first_free": [free],
        }
        return int(free[np.lexsort(criteria[self.config.pilot_choice])[0]])

    def clusters(self, association: Association) -> Bools:
        """Step 2: (L, n) whether the RU serves the UE. `association.serves` has only the leaders.

        Each UE in turn adds its candidates where its pilot is free, up to Q with the leader.
        Clusters that last come before any pilot or leader, and are the Q strongest candidates.
        """
        support, pilot, serves = association.support, association.pilot, association.serves.copy()
        if self.config.association == "conflict_graph":
            for k, rus in enumerate(association.candidates):
                serves[rus[: self.config.max_cluster_size], k] = True
            return serves
        taken = np.zeros((len(support), support.shape[-1], pilot.max(initial=0) + 1), dtype=bool)
        for ru, k in np.argwhere(serves).tolist():
            taken[ru, :, pilot[k]] |= support[ru, k]
        for k in np.flatnonzero(pilot != NO_PILOT).tolist():
            rus = association.candidates[k]
            blocked = (taken[rus, :, pilot[k]] & support[rus, k]).any(axis=-1)
            joining = rus[~blocked][: self.config.max_cluster_size - 1]
            serves[joining, k] = True
            taken[joining, :, pilot[k]] |= support[joining, k]
        return serves

    def fade(self, association: Association, fading: Complexes) -> Complexes:
        """Step 3: h[l,k] = sqrt(g·M / |S|) · F[:,S] · ν, as (L, n, M).

        `fading` is (L, n, M) ν ~ CN(0, 1), by beam.
        """
        support = association.support
        antennas = support.shape[-1]
        amplitude = np.sqrt(association.gain * antennas / support.sum(axis=-1))
        channel: Complexes = (amplitude[..., None] * support * fading) @ dft(antennas)
        return channel

    def estimate(self, association: Association, channel: Complexes, noise: Complexes) -> Complexes:
        """Step 4: ĥ[l,k] = F[:,S] F[:,S]ᴴ (Σ h[l,j] over j on k's pilot + noise/√τp), as (L, n, M).

        `noise` is (L, pilot, M) CN(0, 1). ĥ is 0 where the RU does not serve the UE.
        """
        on_pilot = np.arange(noise.shape[1])[:, None] == association.pilot
        received = on_pilot @ channel + noise / np.sqrt(self.config.pilot_length)
        kept = association.support & association.serves[..., None]
        basis = dft(channel.shape[-1])
        estimate: Complexes = (kept * (received[:, association.pilot] @ basis.conj())) @ basis
        return estimate

    def local_combiner(self, estimate: Complexes, unknown_power: Floats) -> Complexes:
        """Step 5, LMMSE: v[l,k] = (σ²[l]·I + Σ ĥ[l,j] ĥ[l,j]ᴴ)⁻¹ ĥ[l,k], as (L, n, M).

        `unknown_power` is (L,) σ²: the noise, and the g of the senders that the RU does not serve.
        """
        noise = unknown_power[:, None, None] * np.eye(estimate.shape[-1])
        covariance: Complexes = noise + estimate.mT @ estimate.conj()
        return np.asarray(np.linalg.solve(covariance, estimate.mT).mT, dtype=np.complex128)

    def cluster_weights(
        self, serves: Bools, combiner: Complexes, estimate: Complexes, unknown_power: Floats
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
        noise = unknown_power[:, None] * np.vecdot(combiner, combiner).real
        noise = np.where(noise > 0, noise, 1)
        system = response @ response.conj().mT + noise[cluster, ues[:, None], None] * np.eye(size)
        weight = np.zeros(serves.shape, dtype=np.complex128)
        weight[cluster, ues[:, None]] = np.linalg.solve(system, wanted[..., None])[..., 0]
        return weight

    def downlink_power(self, serves: Bools, shares: Floats, weights: Floats) -> Floats:
        """In the downlink: q[k] = w[k] / (the highest load in k's cluster), as (n,).

        `shares` is (L, n) ‖u[l,k]‖²/P, the share of an RU's limit that q[k] = 1 would take. With
        the action's `weights` w, an RU's load is Σ w[k]·shares[l,k].
        """
        highest = np.max(serves * (shares @ weights)[:, None], axis=0)
        power: Floats = np.divide(weights, highest, out=np.zeros_like(weights), where=highest > 0)
        return power


@cache
def dft(antennas: int) -> Complexes:
    """F[m,n] = exp(−2πj·mn/M) / √M. It is symmetric."""
    return np.fft.fft(np.eye(antennas), norm="ortho")
