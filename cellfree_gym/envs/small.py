"""The network of `CellFreeUL-Small-v0`: two RUs, and three pairs of UEs that share three places.

The two UEs of a pair share a beam at the nearer RU, so they spoil each other's slot. A good
scheduler takes one UE from each pair, and lets the two take turns. Every number is written out,
so that the network is the same in every release.
"""

import numpy as np

from cellfree_gym.layout import Layout

_RUS_M = np.array([[10.0, 15.0], [50.0, 15.0]])
_UES_M = np.array([[2.0, 24.0], [4.0, 22.0], [9.0, 5.0], [11.0, 3.0], [58.0, 14.0], [61.0, 16.0]])
_SNR_DB = [
    [4.0, 7.0, 6.0, 4.0, -18.0, -19.0],
    [-18.0, -17.0, -16.0, -15.0, 8.0, 5.0],
]
_EAST_M, _NORTH_M = (_UES_M[:, axis] - _RUS_M[:, axis, None] for axis in (0, 1))

SMALL_FIELDS = {
    "layout": Layout(
        _SNR_DB,
        np.arctan2(_NORTH_M, _EAST_M).round(3),
        ru_positions_m=_RUS_M,
        ue_positions_m=_UES_M,
    ),
    "max_active": 3,
    "observed_links": 2,
    "episode_slots": 200,
    "reward_window_slots": 10,
}
