"""The start-up phase: random slots with full buffers and standing UEs fill the rate memory.

A memory keeps only its last N samples, so the first slots often leave no trace. The compiled back
end skips those, and ends in the very state that running them would give.
"""

from collections.abc import Callable

import numpy as np

from cellfree_gym.interface.extension import Extension
from cellfree_gym.kernel.compiler import stage
from cellfree_gym.kernel.service import rank_anew
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase, link
from cellfree_gym.kernel.state import Radio, Service
from cellfree_gym.physics.checked import blame

_PHASES = Phase.SELECT, Phase.ASSOCIATE, Phase.FADE, Phase.COMBINE, Phase.TRANSMIT, Phase.REMEMBER
_LINKS_PER_CALL = 5_000_000
"""About a tenth of a second. Compiled code does not notice Ctrl-C."""
_PATIENCE_SLOTS = 200
"""So many slots of their own without a single success show that UEs can never be served."""


def start_up(episode: EpisodeState, extensions: list[Extension]) -> None:
    """Run `warmup_slots`, and go on until every covered UE has a positive rate."""
    service, radio = episode.service, episode.radio
    run, adapt = episode.runner(*_PHASES), episode.runner(Phase.ADAPT)
    service.ue_action[:, 0] = 1
    slots = episode.config.warmup_slots
    if (forgotten := _forgotten_slots(episode)) > 1:
        before = radio.stream
        run(1)  # It shows how many random words a slot takes.
        radio.stream = np.uint64((before + forgotten * (radio.stream - before)) % 2**64)
        _in_parts(episode, episode.runner(Phase.SELECT), forgotten - 1)
        for extension in extensions:
            extension.skip(forgotten - 1)
        slots -= forgotten
    _in_parts(episode, run, slots)
    rank_anew(service, radio)
    adapt(1)

    fewest, in_vain = len(service.covered) + 1, 0
    while count := np.count_nonzero(waiting := service.covered & (service.expected_rate == 0)):
        fewest, in_vain = int(count), 0 if count < fewest else in_vain + 1
        if in_vain > _PATIENCE_SLOTS:
            fault = f"never serves UE {waiting.argmax()}: its mutual information stays 0"
            raise blame(episode.uplink, fault)
        service.ue_action[:, 0] = waiting
        run(1)
        adapt(1)

    share = min(1, service.max_active / max(service.covered.sum(), 1))
    service.throughput = service.data_share * share * service.expected_rate
    service.active[:] = radio.num_senders = 0
    for extension in extensions:
        extension.begin(episode)
    episode.runner(Phase.OBSERVE, Phase.REWARD)(1)  # The reward's terms note where they start.
    service.reward[:] = 0


def _forgotten_slots(episode: EpisodeState) -> int:
    """The number of slots before the first one of which a memory keeps a sample.

    It runs the schedules alone, with each slot's number as its sample, and then takes that back.
    """
    config, service = episode.config, episode.service
    samples = config.warmup_slots * service.max_active
    if episode.reference or not 0 < config.rate_memory * service.covered.sum() < samples:
        return 0
    stream, number = service.stream, Compiled(_number_samples, service, episode.radio)
    stages = *episode.stages[Phase.SELECT], number, episode.stages[Phase.REMEMBER][0]
    _in_parts(episode, link(stages), config.warmup_slots)
    first = int(service.history[service.covered].min())
    service.history[:] = service.samples_seen[:] = service.oldest[:] = service.slots[:] = 0
    service.stream = stream
    return first


@stage
def _number_samples(service: Service, radio: Radio) -> None:
    for index in range(radio.num_active):
        radio.information[radio.order[index]] = service.slots[0]
    service.slots[0] += 1


def _in_parts(episode: EpisodeState, run: Callable[[int], None], slots: int) -> None:
    links = episode.radio.draws.size * len(episode.stages[Phase.TRANSMIT])
    at_once = 1 + _LINKS_PER_CALL // links
    for done in range(0, slots, at_once):
        run(min(at_once, slots - done))
