"""The queue update and the max-weight choice, which PFS and HFS share.

As NumPy calls on arrays of a hundred numbers they would cost as much as half a slot.
"""

import numpy as np

from cellfree_gym.arrays import Bools, Floats, Floats32
from cellfree_gym.kernel.jit import entry, stage

QUEUES, QUEUE_SUMS, SERVICE_SUMS = range(3)
"""The rows of `books`: Q, and the sums of Q and of R over all slots so far."""

_COLUMN = "Array(float32, 1, 'A', readonly=True)"
_SIGNATURE = f"void(f8[:, ::1], f8[::1], {_COLUMN}, {_COLUMN}, b1[::1], i8, u8, b1[::1])"


@entry(_SIGNATURE, "PFS and HFS")
def update_and_choose(
    books: Floats,
    arrivals: Floats,
    service: Floats32,
    expected: Floats32,
    covered: Bools,
    places: int,
    tie_key: int,
    chosen: Bools,
) -> None:
    """Set Q ← max(Q − R, 0) + A, then mark the `places` covered UEs with the largest Q·E."""
    queues = books[QUEUES]
    weights = np.empty(len(queues))
    for ue in range(len(queues)):
        if covered[ue]:
            queues[ue] = max(queues[ue] - service[ue], 0.0) + arrivals[ue]
            books[QUEUE_SUMS, ue] += queues[ue]
            books[SERVICE_SUMS, ue] += service[ue]
            weights[ue] = queues[ue] * expected[ue]
        else:
            weights[ue] = -1.0
    if places > 0:
        cut = _nth_largest(weights, places, np.empty((2, len(weights))))
        _mark(weights, cut, places, tie_key, chosen)


@stage
def _nth_largest(values: Floats, rank: int, scratch: Floats) -> float:
    """Quickselect. Each value is written to both sides, as a branch would be mispredicted."""
    larger, smaller = scratch[0], scratch[1]
    count = len(values)
    while True:
        pivot: float = values[count // 2]
        num_larger = num_smaller = 0
        for index in range(count):
            value = values[index]
            larger[num_larger] = smaller[num_smaller] = value
            num_larger += value > pivot
            num_smaller += value < pivot
        if rank <= num_larger:
            values, count = larger, num_larger
        elif rank > count - num_smaller:
            values, count, rank = smaller, num_smaller, rank - (count - num_smaller)
        else:
            return pivot


@stage
def _mark(weights: Floats, cut: float, places: int, tie_key: int, chosen: Bools) -> None:
    """Choose all UEs above the cut, and a uniformly random subset of those at it."""
    tied = 0
    for ue in range(len(weights)):
        chosen[ue] = weights[ue] > cut
        places -= chosen[ue]
        tied += weights[ue] == cut
    for ue in range(len(weights)):
        if weights[ue] == cut:
            chosen[ue] = _uniform(tie_key, ue) * tied < places
            places -= chosen[ue]
            tied -= 1


@stage
def _uniform(key: int, index: int) -> float:
    """A number in [0, 1): output `index` of the generator SplitMix64, seeded with `key`."""
    bits = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
