"""Asks for the memory that a slot will need, as soon as its UEs are known.

Many envs, or one large one, do not fit a core's cache. Each active UE's rows would then be waited
for one by one, and this way they arrive together. One small env stays in the cache, and skips it.
"""

from typing import Any

from cellfree_gym.kernel.compiler import inline, prefetch, short_loops, stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service


@stage
def fetch_ahead(radio: Radio, service: Service) -> None:
    short_loops()
    for index in range(radio.num_active):
        ue = radio.order[index]
        _row(radio.by_strength, ue, 16)
        _row(radio.first_port, ue, 16)
        _row(radio.gain, ue, 8)
    for index in range(radio.num_active):
        ue = radio.order[index]
        _row(service.ranked, ue, 16)
        prefetch(service.history, ue, service.oldest[ue])
    for ue in range(len(service.observation)):
        prefetch(service.observation, ue, 0)


@inline
def _row(array: Any, ue: int, per_line: int) -> None:
    for first in range(0, min(array.shape[1], 8 * per_line), per_line):
        prefetch(array, ue, first)
