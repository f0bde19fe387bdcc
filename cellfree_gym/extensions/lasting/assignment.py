"""Semi-static pilot assignment: steps 1 and 2 for all covered UEs, active or not."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cellfree_gym.base.arrays import Floats
from cellfree_gym.network.beams import Beams, stakes
from cellfree_gym.network.links import Links
from cellfree_gym.physics.slot import Assignment, cluster_members, unassociated
from cellfree_gym.physics.uplink import NO_PILOT, Uplink


def associate_all(uplink: Uplink, links: Links, rng: np.random.Generator) -> Assignment:
    """Form the clusters. Then each UE, in random order, takes the pilot that couples it least.

    The coupling c[k, j] is that of `ObservationView.coupling`, over all links. A pilot's
    contamination for UE k is the sum of c[k, j] + c[j, k] over its holders j. Both are sums
    over sectors, so each pilot keeps its holders' totals by sector, and no pair is ever formed.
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
    all_at_stake, all_heard = np.zeros((2, heard.shape[1], config.pilot_length))
    for ue in order.tolist():
        (reached, stake), (sectors, gain) = _row(at_stake, ue), _row(heard, ue)
        contamination = stake @ all_heard[reached] + gain @ all_at_stake[sectors]
        pilot[ue] = own = uplink.choose_pilot(pilots, contamination, holders)
        holders[own] += 1
        all_at_stake[reached, own] += stake
        all_heard[sectors, own] += gain
    return Assignment(pilot, cluster_members(serves, config.max_cluster_size))


def _row(matrix: csr_array, row: int) -> tuple[NDArray[np.integer], Floats]:
    """The columns and values of a row's entries."""
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[entries], matrix.data[entries]
