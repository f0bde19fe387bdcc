"""The start-up phase: random slots with full buffers and standing UEs fill the rate memory."""

from collections.abc import Callable

import numpy as np

from cellfree_gym.kernel import slot
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service

_LINKS_PER_CALL = 5_000_000
"""About a tenth of a second. Compiled code does not notice Ctrl-C."""
_PATIENCE_SLOTS = 200
"""So many slots of their own without a single success show that UEs can never be served."""


def start_up(
    radio: Radio, service: Service, slots: int, run: Callable[[int, int], None]
) -> int | None:
    """Go on until every covered UE has a positive rate. Returns a UE that never gets one."""
    scores = service.action[:: service.action_width]
    scores[:] = 1
    at_once = 1 + _LINKS_PER_CALL // (radio.draws.size * radio.blocks)
    for done in range(0, slots, at_once):
        run(slot.START_UP_SLOT, min(at_once, slots - done))
    fewest, in_vain = len(scores) + 1, 0
    while count := np.count_nonzero(waiting := service.covered & (service.expected_rate == 0)):
        fewest, in_vain = int(count), 0 if count < fewest else in_vain + 1
        if in_vain > _PATIENCE_SLOTS:
            return int(waiting.argmax())
        scores[:] = waiting
        run(slot.START_UP_SLOT, 1)

    share = min(1, service.max_active / max(service.covered.sum(), 1))
    service.throughput = service.data_share * share * service.expected_rate
    if service.queue_column:
        offered = service.mean_arrivals * service.packet_bits / service.bits_per_rate
        service.throughput = np.minimum(service.throughput, offered)
    service.active[:] = radio.num_senders = 0
    service.backlogged[:] = not service.queue_column
    run(slot.OBSERVE, 1)
    service.reward[:] = 0
    return None
