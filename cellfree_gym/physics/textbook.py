"""The textbook's physical layer: correlated fading, MMSE estimation and partial MMSE combining.

It follows Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO"
(2021). The notation is that of uplink.py, and R[l,k] is a link's correlation matrix, g included.
"""

from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.physics.scattering import local_scattering
from cellfree_gym.physics.uplink import Association, Uplink


@dataclass(frozen=True)
class CorrelatedAssociation(Association):
    """What steps 3 and 4 get. The links have no supports, so `support` is true throughout."""

    correlation: Complexes
    """(L, n, M, M) R/g."""
    correlation_root: Complexes
    """(L, n, M, M) its Cholesky factor A, so that R = g·A·Aᴴ."""


class Textbook(Uplink):
    """The steps of `radio_model="textbook"`, which a subclass may replace as those of `Uplink`.

    One step, `combine`, takes the place of `local_combiner` and `cluster_weights`.
    """

    def choose_pilot(self, free: Ints, contamination: Floats, holders: Ints) -> int:
        """Step 1: the pilot whose holders have the least summed g at the UE's strongest RU.

        All pilots are `free`, and ties go to the lowest.
        """
        cost = holders if self.config.pilot_choice == "least_used" else contamination
        return int(free[cost[free].argmin()])

    def clusters(self, association: Association) -> Bools:
        """Step 2: (L, n) whether the RU serves the UE. `association.serves` has the strongest RUs.

        Each RU also serves the strongest holder of each pilot. A UE keeps at most Q of those RUs,
        its strongest candidates.
        """
        gain, offered = association.gain, association.serves.copy()
        for pilot in np.unique(association.pilot):
            holders = np.flatnonzero(association.pilot == pilot)
            offered[np.arange(len(gain)), holders[gain[:, holders].argmax(axis=1)]] = True
        serves = np.zeros_like(offered)
        for k, rus in enumerate(association.candidates):
            serves[rus[offered[rus, k]][: self.config.max_cluster_size], k] = True
        return serves

    def correlation(self, angles_rad: Floats, elevations_rad: Floats) -> Complexes:
        """R[m,n]/g = E[exp(jπ(n − m)·sin φ·cos θ)] of all (L, K) links, as (L, K, M, M).

        φ and θ are Gaussian around the two angles. It runs only when the links change.
        """
        config = self.config
        return local_scattering(
            angles_rad, elevations_rad, config.angular_std_rad, config.num_antennas
        )

    def fade(self, association: CorrelatedAssociation, fading: Complexes) -> Complexes:  # type: ignore[override]
        """Step 3: h[l,k] = sqrt(g)·A·ν ~ CN(0, R), as (L, n, M). `fading` is ν ~ CN(0, I)."""
        shaped = (association.correlation_root @ fading[..., None])[..., 0]
        channel: Complexes = np.sqrt(association.gain)[..., None] * shaped
        return channel

    def estimate(  # type: ignore[override]
        self, association: CorrelatedAssociation, channel: Complexes, noise: Complexes
    ) -> Complexes:
        """Step 4, MMSE: ĥ[l,k] = R·Ψ⁻¹·y, for every UE at every RU, as (L, n, M).

        y = Σ h[l,j] + noise/√τp and Ψ = Σ R[l,j] + I/τp, over the senders j on k's pilot.
        """
        covariance = association.gain[..., None, None] * association.correlation
        on_pilot = np.arange(noise.shape[1])[:, None] == association.pilot
        received = on_pilot @ channel + noise / np.sqrt(self.config.pilot_length)
        psi = self._pilot_covariance(covariance, association.pilot)
        weighted = np.linalg.solve(psi, received[..., None])[:, association.pilot]
        estimate: Complexes = (covariance @ weighted)[..., 0]
        return estimate

    def error_covariance(self, association: CorrelatedAssociation) -> Complexes:
        """Step 4: C[l,k] = R − R·Ψ⁻¹·R, the covariance of h − ĥ, as (L, n, M, M)."""
        covariance = association.gain[..., None, None] * association.correlation
        psi = self._pilot_covariance(covariance, association.pilot)
        known = covariance @ np.linalg.solve(psi[:, association.pilot], covariance)
        error: Complexes = covariance - known
        return error

    def combine(self, serves: Bools, estimate: Complexes, unknown: Complexes) -> Complexes:
        """Steps 5 and 6, partial MMSE: u[k] = (Z + Ĥ·Ĥᴴ)⁻¹ ĥ[k] over k's cluster, as (L, n, M).

        `estimate` is √p·ĥ, with p the data's power over the pilot's. `unknown` is (L, M, M)
        Z[l] = I + Σ p[j]·C[l,j] over all senders. Ĥ has the estimates of k's partners: the senders
        that share an RU with it, k included. With V = Z⁻¹Ĥ, u[k] is k's column of V·(I + ĤᴴV)⁻¹.
        """
        filtered = np.linalg.solve(unknown, estimate.mT)
        receiver = np.zeros_like(estimate)
        for k in np.flatnonzero(serves.any(axis=0)):
            rus = serves[:, k]
            partners = np.flatnonzero(serves[rus].any(axis=0))
            known, v = (np.concatenate(x[rus])[:, partners] for x in (estimate.mT, filtered))
            mixture = np.linalg.solve(np.eye(len(partners)) + known.conj().T @ v, partners == k)
            receiver[rus, k] = (v @ mixture).reshape(-1, estimate.shape[-1])
        return receiver

    def _pilot_covariance(self, covariance: Complexes, pilot: Ints) -> Complexes:
        """Ψ as (L, pilot, M, M), from (L, n, M, M) R."""
        rus, ues, antennas, _ = covariance.shape
        on_pilot = np.arange(pilot.max() + 1)[:, None] == pilot
        summed = (on_pilot @ covariance.reshape(rus, ues, -1)).reshape(rus, -1, antennas, antennas)
        psi: Complexes = summed + np.eye(antennas) / self.config.pilot_length
        return psi
