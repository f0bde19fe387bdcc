"""Semi-static pilot assignment: steps 1 and 2 for all covered UEs, active or not."""

import numpy as np

from cellfree_gym.network.beams import Beams, stakes
from cellfree_gym.network.links import Links
from cellfree_gym.physics.slot import Assignment, cluster_members, unassociated
from cellfree_gym.physics.uplink import NO_PILOT, Uplink

_PAIRS_AT_ONCE = 2**20


def associate_all(uplink: Uplink, links: Links, rng: np.random.Generator) -> Assignment:
    """Form the clusters. Then each UE, in random order, takes the pilot that couples it least.

    The coupling c[k, j] is that of `ObservationView.coupling`, over all links. A pilot's
    contamination for UE k is the sum of c[k, j] + c[j, k] over its holders j.
    """
    config = uplink.config
    serves, covered = np.zeros(links.gain.shape, dtype=bool), np.flatnonzero(links.covered)
    if len(covered):
        serves[:, covered] = uplink.clusters(unassociated(links, covered, config.num_antennas))
    rus = np.broadcast_to(np.arange(config.num_rus), serves.T.shape)
    beams = Beams(rus, links.first_beam.T, links.beam_count.T, config.num_antennas)
    at_stake, heard = beams.reach(stakes((links.gain * serves).T)), beams.by_sector(links.gain.T)

    order = rng.permutation(np.flatnonzero(serves.any(axis=0)))
    pilot, pilots = np.full(config.num_ues, NO_PILOT), np.arange(config.pilot_length)
    holders = np.zeros(config.pilot_length, dtype=np.int64)
    for ues in np.array_split(order, 1 + config.num_ues**2 // _PAIRS_AT_ONCE):
        couplings = (at_stake[ues] @ heard.T).toarray() + (heard[ues] @ at_stake.T).toarray()
        for ue, coupling in zip(ues.tolist(), couplings, strict=True):
            contamination = np.bincount(pilot + 1, coupling, len(pilots) + 1)[1:]
            pilot[ue] = uplink.choose_pilot(pilots, contamination.astype(np.float64), holders)
            holders[pilot[ue]] += 1
    return Assignment(pilot, cluster_members(serves, config.max_cluster_size))
