"""Asks for the memory of the UEs that come next in a stage.

Many envs, or one large one, do not fit a core's cache. Each active UE's rows would then be waited
for one by one, and this way they arrive while the UEs before it are worked on.
"""

from typing import Any

import numpy as np

from cellfree_gym.kernel.compiler import inline, prefetch, short_loops
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service

_AHEAD = 3
_LINE_BYTES = 64


@inline
def fetch_links(radio: Radio, index: int) -> None:
    """Call it at each `index` into the slot's `order`."""
    ue = _coming(radio, index)
    prefetch(radio.by_strength, ue, 0)
    _row(radio.first_port, ue)
    _row(radio.gain, ue)


@inline
def fetch_samples(service: Service, radio: Radio, index: int) -> None:
    """Likewise."""
    ue = _coming(radio, index)
    prefetch(service.history, ue, service.oldest[ue])
    _row(service.ranked, ue)


@inline
def _coming(radio: Radio, index: int) -> Any:
    return radio.order[np.uint64(min(index + _AHEAD, radio.num_active - 1))]


@inline
def _row(array: Any, ue: int) -> None:
    short_loops()
    for first in range(0, array.shape[1], _LINE_BYTES // array.itemsize):
        prefetch(array, ue, first)
