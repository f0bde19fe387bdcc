"""One slot from a schedule to the mutual informations, by the steps of an `Uplink`.

The notation is that of uplink.py. Tests hold the compiled path to these functions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Ints
from cellfree_gym.network.links import Links
from cellfree_gym.physics.textbook import CorrelatedAssociation, Textbook
from cellfree_gym.physics.uplink import NO_PILOT, Association, Uplink


@dataclass(frozen=True)
class Draws:
    """One slot's independent CN(0, 1) samples."""

    fading: Complexes
    """(L, n, M) ν, by beam. Only the beams of a support are used."""
    pilot_noise: Complexes
    """(L, pilots in use, M), by antenna."""


def unassociated(links: Links, ues: Ints, antennas: int) -> Association:
    """Some UEs' links, without pilots or clusters yet."""
    gain, ranked = links.gain[:, ues], links.by_strength.T[ues]
    beams = np.arange(antennas, dtype=np.int16)  # Lasting pilots ask for all links at once.
    beyond_first = beams - links.first_beam[:, ues, None].astype(np.int16)
    return Association(
        ues,
        gain,
        support=beyond_first % antennas < links.beam_count[:, ues, None],
        candidates=[rus[links.usable[rus, ue]] for ue, rus in zip(ues, ranked, strict=True)],
        pilot=np.full(len(ues), NO_PILOT),
        serves=np.zeros(gain.shape, dtype=bool),
        angles_rad=links.layout.angles_rad[:, ues],
        elevations_rad=links.elevations_rad[:, ues],
    )


class Assignment(NamedTuple):
    """The pilots and clusters of all UEs, where they last for many slots."""

    pilot: Ints
    """(UE,), and `NO_PILOT` for a UE without a cluster."""
    cluster: Ints
    """(UE, member) RUs, filled up with −1."""

    def of(self, uplink: Uplink, links: Links, ues: Ints) -> Association:
        """The association of a slot in which these UEs transmit."""
        association = unassociated(links, ues, uplink.config.num_antennas)
        k, member = np.nonzero(self.cluster[ues] >= 0)
        association.serves[self.cluster[ues[k], member], k] = True
        return replace(association, pilot=self.pilot[ues])


def cluster_members(serves: Bools, most: int) -> Ints:
    """(n, member) the RUs of each cluster in (L, n) `serves`, filled up with −1."""
    members = np.argsort(~serves.T, axis=1, kind="stable")[:, :most]
    return np.where(np.take_along_axis(serves.T, members, axis=1), members, -1)


def associate(uplink: Uplink, links: Links, order: Ints) -> Association:
    """Steps 1 and 2: first a leader and a pilot for each UE in `order`, then the clusters.

    A pilot is free for a UE at an RU if no UE served there on that pilot shares a beam with it.
    """
    config = uplink.config
    association = unassociated(links, order, config.num_antennas)
    gain, support, pilot = association.gain, association.support, association.pilot
    power_per_beam = support * (gain / support.sum(axis=-1))[..., None]

    shape = (config.num_rus, config.num_antennas, config.pilot_length)
    taken, contamination = np.zeros(shape, dtype=bool), np.zeros(shape)
    holders = np.zeros(shape[-1], dtype=np.int64)
    for k, rus in enumerate(association.candidates):
        for ru in rus:
            beams = support[ru, k]
            free = np.flatnonzero(~taken[ru, beams].any(axis=0))
            if len(free):
                pilot[k] = uplink.choose_pilot(free, contamination[ru, beams].sum(axis=0), holders)
                association.serves[ru, k] = taken[ru, beams, pilot[k]] = True
                holders[pilot[k]] += 1
                contamination[..., pilot[k]] += power_per_beam[:, k]
                break

    association = replace(association, gain=gain * (pilot != NO_PILOT))
    return replace(association, serves=uplink.clusters(association) & (pilot != NO_PILOT))


def draw(association: Association, rng: np.random.Generator) -> Draws:
    def complex_normal(*shape: int) -> Complexes:
        return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]

    rus, ues, antennas = association.support.shape
    pilots = association.pilot.max() + 1
    return Draws(complex_normal(rus, ues, antennas), complex_normal(rus, pilots, antennas))


def receive(uplink: Uplink, association: Association, draws: Draws) -> Floats:
    """Steps 3 to 7: the (n,) mutual informations in bit/s/Hz."""
    return mutual_information(*combine(uplink, association, draws, np.ones(len(association.ues))))


def combine(
    uplink: Uplink, association: Association, draws: Draws, data_power: Floats
) -> tuple[Complexes, Complexes]:
    """Steps 3 to 6: the receivers u, and the channels √p·h of the data, both as (L, n, M).

    The association's g includes the pilots' power, and `data_power` is (n,) p, relative to that.
    """
    channel, amplitude = uplink.fade(association, draws.fading), np.sqrt(data_power)[:, None]
    estimate = amplitude * uplink.estimate(association, channel, draws.pilot_noise)
    if isinstance(uplink, Textbook):
        error = uplink.error_covariance(cast(CorrelatedAssociation, association))
        covariance = np.eye(channel.shape[-1]) + np.einsum("k,lkmn->lmn", data_power, error)
        receiver = uplink.combine(association.serves, estimate, covariance)
    else:
        unknown = unknown_power(replace(association, gain=association.gain * data_power))
        combiner = uplink.local_combiner(estimate, unknown)
        weight = uplink.cluster_weights(association.serves, combiner, estimate, unknown)
        receiver = weight[..., None] * combiner
    return receiver, amplitude * channel


def unknown_power(association: Association) -> Floats:
    """σ²[l] = 1 + Σ g[l,j] over the transmitting j that l does not serve, as (L,)."""
    power: Floats = 1 + np.sum(association.gain, axis=1, where=~association.serves)
    return power


def mutual_information(receiver: Complexes, channel: Complexes) -> Floats:
    """Step 7: I[k] = log2(1 + |uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|² over j ≠ k)), as (n,).

    u stacks the (L, n, M) `receiver` over the RUs. A silent UE has u = 0, and gets I = 0.
    """
    stacked, power = _stack(receiver), cross_powers(receiver, channel)
    signal = power.diagonal().copy()
    np.fill_diagonal(power, 0)
    rest = np.vecdot(stacked, stacked).real + power.sum(axis=1)
    information: Floats = np.log1p(signal / np.where(rest > 0, rest, 1)) / np.log(2)
    return information


def cross_powers(receiver: Complexes, channel: Complexes) -> Floats:
    """(n, n): [k, j] is |u[k]ᴴh[j]|²."""
    power: Floats = np.abs(_stack(receiver).conj() @ _stack(channel).T) ** 2
    return power


def _stack(vectors: Complexes) -> Complexes:
    """(L, n, M) as (n, L·M)."""
    return vectors.swapaxes(0, 1).reshape(vectors.shape[1], -1)
