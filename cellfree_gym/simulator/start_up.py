"""The start-up phase: random slots with full buffers and standing UEs fill the rate memory.

A memory keeps only its last N samples, so the first slots often leave no trace. The compiled back
end skips those, and ends in the very state that running them would give.
"""

from collections.abc import Callable

import numpy as np

from cellfree_gym.interface.extension import Extension
from cellfree_gym.kernel.service import rank_anew
from cellfree_gym.kernel.slot import EpisodeState, Phase, link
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
        starts = service.stream, radio.stream
        run(1)  # It shows how far a slot moves the two random streams.
        service.stream = _jump(starts[0], service.stream, forgotten)
        radio.stream = _jump(starts[1], radio.stream, forgotten)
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
    """A number of first slots of which no memory keeps a sample.

    It counts the schedules alone, from the last back until all memories are full, and undoes that.
    """
    config, service = episode.config, episode.service
    first, length, covered = config.warmup_slots, config.rate_memory, int(service.covered.sum())
    if episode.reference or not 0 < length * covered < first * service.max_active:
        return 0
    count = link([*episode.stages[Phase.SELECT], episode.stages[Phase.REMEMBER][0]])
    start = service.stream
    count(1)
    second, service.samples_seen = service.stream, np.where(service.covered, 0, length)
    while first and (lacking := length - int(service.samples_seen.min())) > 0:
        slots = min(first, max(lacking, lacking * covered // service.max_active))
        first -= slots
        service.stream = _jump(start, second, first)
        _in_parts(episode, count, slots)
    service.samples_seen[:] = service.oldest[:] = 0
    service.stream = start
    return first


def _jump(start: np.uint64, second: np.uint64, slots: int) -> np.uint64:
    """Where a stream stands after so many start-up slots, which all take as many words."""
    return np.uint64((start + slots * (second - start)) % 2**64)


def _in_parts(episode: EpisodeState, run: Callable[[int], None], slots: int) -> None:
    links = episode.radio.draws.size * len(episode.stages[Phase.TRANSMIT])
    at_once = 1 + _LINKS_PER_CALL // links
    for done in range(0, slots, at_once):
        run(min(at_once, slots - done))
