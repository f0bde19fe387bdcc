"""Ergodic service: a codeword spans many slots, so there is no outage and each carries its I."""

from collections.abc import Iterator

import numpy as np

from cellfree_gym.interface.extension import Extension
from cellfree_gym.kernel.compiler import short_loops, stage
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase
from cellfree_gym.kernel.state import Radio, Service


class ErgodicService(Extension):
    """Replaces steps 8 and 9. As the paper's, they are compiled on both back ends."""

    def is_on(self) -> bool:
        return self.config.service == "ergodic"

    def refusals(self) -> Iterator[str]:
        if self.is_on() and "rate" in self.config.controls:
            yield (
                "the control 'rate' cannot apply to service='ergodic', which serves each UE at its "
                "mutual information: leave it out of controls, or set service='outage'"
            )

    def description(self) -> str:
        return "ergodic rates"

    def attach(self, episode: EpisodeState) -> None:
        records = episode.service, episode.radio
        episode.stages[Phase.SERVE][0] = Compiled(serve_without_outage, *records)
        episode.stages[Phase.ADAPT][0] = Compiled(average_samples, *records)


@stage
def serve_without_outage(service: Service, radio: Radio) -> None:
    """R = (1 − τp/T)·I."""
    for ue in range(len(service.rate)):
        information = service.mutual_information[ue] = np.float32(radio.information[ue])
        service.allocated_rates[ue] = service.rate[ue]
        service.service_rates[ue] = service.data_share * information


@stage
def average_samples(service: Service, radio: Radio) -> None:
    """Set each active UE's r and E to the mean of its memory."""
    short_loops()
    length = service.history.shape[1]
    for index in range(radio.num_active):
        ue = radio.order[index]
        samples = service.history[ue]
        count, summed = min(service.samples_seen[ue], length), 0.0
        for sample in range(count):
            summed += samples[sample]
        service.rate[ue] = service.expected_rate[ue] = summed / count
