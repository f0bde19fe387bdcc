"""Which UEs share a beam at an RU, and how much that couples them."""

from typing import Any

import numpy as np
from scipy import sparse

from cellfree_gym.base.arrays import Floats, Ints


class Beams:
    """The supports of some links, given as (UE, link) arrays. RU −1 is no link.

    A *sector* is one support at one RU. There are few kinds of support, so a small table says
    which sectors overlap, and sums over pairs of UEs become products of sparse matrices.
    """

    def __init__(self, ru: Ints, first: Ints, count: Ints, beams: int) -> None:
        kinds, kind = np.unique(count * beams + first, return_inverse=True)
        counts, firsts = np.divmod(kinds, beams)
        starts_within = (firsts - firsts[:, None]) % beams < counts[:, None]
        overlap = sparse.csr_array((starts_within | starts_within.T).astype(np.float64))
        self._overlap = sparse.kron(
            sparse.eye_array(int(ru.max(initial=0)) + 1), overlap, format="csr"
        )
        self._sector = ru * len(kinds) + kind.reshape(ru.shape)
        self._present = ru >= 0

    def by_sector(self, values: Floats) -> Any:
        """Sparse (UE, sector), from a value for each link."""
        ue, link = np.nonzero(self._present & (values != 0))
        shape = len(values), self._overlap.shape[0]
        return sparse.csr_array((values[ue, link], (ue, self._sector[ue, link])), shape=shape)

    def reach(self, values: Floats) -> Any:
        """The same, with each value in all the sectors that share a beam with its link."""
        return self.by_sector(values) @ self._overlap

    def meetings(self, own: Floats, other: Floats) -> sparse.csr_array:
        """(UE, UE): [k, j] sums own[k]·other[j] over the RUs where k and j ≠ k share a beam."""
        sums = (self.reach(own) @ self.by_sector(other).T).tocoo()
        apart = sums.row != sums.col
        return sparse.csr_array((sums.data[apart], (sums.row[apart], sums.col[apart])), sums.shape)


def stakes(served_gain: Floats) -> Floats:
    """g / (Σ g)² over a UE's cluster, from (UE, link) gains that are 0 outside it.

    Times an interferer's g at that RU, it is the interference over the signal after maximum-ratio
    combining of mean powers.
    """
    total = served_gain.sum(axis=1, keepdims=True)
    shares: Floats = served_gain / np.where(total > 0, total, 1) ** 2
    return shares
