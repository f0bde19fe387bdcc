"""Fading and subspace-projection estimates, in the beam domain.

There the DFT matrix drops out: a link's channel is one number per beam of its support, and the
projection keeps just those beams of the received pilot.
"""

import math

from cellfree_gym.kernel.association import beam_of, taps_of
from cellfree_gym.kernel.jit import stage
from cellfree_gym.kernel.state import State

FADING, PILOT_NOISE = 0, 1
"""The two halves of `draws`. The UEs that an RU serves on one pilot share no beam, so a noise
sample per link and tap is the same as one per RU, pilot and beam."""


@stage
def fade_and_estimate(state: State) -> None:
    """Set `channel`, `estimate` and σ² as `unknown_power`, RU by RU."""
    signal, channel = state.pilot_signal, state.channel
    antennas, senders, noise_std = len(signal), state.num_senders, state.pilot_noise_std
    for ru in range(len(channel)):
        for beam in range(antennas):
            for pilot in range(signal.shape[1]):
                signal[beam, pilot] = 0
        for tap in range(channel.shape[1]):
            for place in range(channel.shape[2]):
                channel[ru, tap, place] = state.estimate[ru, tap, place] = 0
        unknown = 1.0
        for place in range(senders):
            ue = state.sender[place]
            gain, taps = state.gain[ue, ru], taps_of(state, ue, ru)
            unknown += gain * (1 - state.serves[ru, place])
            state.link_beam[ru, place] = state.first_beam[ue, ru]
            amplitude = math.sqrt(gain * antennas / taps)
            for tap in range(taps):
                channel[ru, tap, place] = amplitude * state.draws[FADING, ru, tap, place]
                signal[beam_of(state, ue, ru, tap), state.pilot[place]] += channel[ru, tap, place]
        state.unknown_power[ru] = unknown
        for place in range(senders):
            ue = state.sender[place]
            for tap in range(taps_of(state, ue, ru)):
                heard = signal[beam_of(state, ue, ru, tap), state.pilot[place]]
                heard += noise_std * state.draws[PILOT_NOISE, ru, tap, place]
                state.estimate[ru, tap, place] = state.serves[ru, place] * heard
