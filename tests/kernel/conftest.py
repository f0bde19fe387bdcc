from dataclasses import replace

import numpy as np
import pytest

from cellfree_gym.extensions.mobility.fading import DopplerFading
from cellfree_gym.kernel.draws import FADING, PILOT_NOISE, complex_normals, random_words
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.slot import Draws, associate, receive
from cellfree_gym.physics.uplink import dft


@pytest.fixture(scope="session")
def step_and_replay():
    return step_on_both


def step_on_both(simulator, action):
    """A slot on the compiled path, and again in NumPy with the same order and draws.

    Returns the slot, and NumPy's pilots, clusters and mutual information of all UEs.
    """
    config, episode = simulator.config, simulator._episode
    radio, links = episode.radio, make_links(simulator.layout, config)
    states = {name: own for each in episode.extensions for name, own in vars(each).items()}
    lasting, knots = states.get("assignment"), states.get("knots")
    stream, clock = radio.stream, knots and knots.clock
    slot = simulator.step(action)
    pilots, information = np.full(config.num_ues, -1), np.zeros(config.num_ues)
    clusters = np.zeros(links.gain.shape, bool)
    order = radio.order[: radio.num_active].astype(int)
    if len(order) == 0:
        return slot, pilots, clusters, information

    uplink, antennas = checked.start(None, config, None), config.num_antennas
    association = lasting.of(uplink, links, order) if lasting else associate(uplink, links, order)
    pilots[order], clusters[:, order] = association.pilot, association.serves
    if "power" in config.controls:
        power_db = 20 * np.clip(np.reshape(action, (config.num_ues, -1))[order, -1], -1, 0)
        association = replace(association, gain=association.gain * 10 ** (power_db / 10))

    blocks, is_correlated = config.resource_blocks, config.speed_mps is not None
    shape = (blocks, 2, *radio.draws.shape[1:])
    draws = complex_normals(random_words(stream, np.arange(np.prod(shape)))).reshape(shape)
    past = DopplerFading(config, knots.key).at(clock, order) if is_correlated else None
    for block in range(blocks):
        fading = np.zeros(association.support.shape, complex)
        noise = np.zeros((config.num_rus, association.pilot.max() + 1, antennas), complex)
        for place, k in enumerate(np.flatnonzero(association.pilot >= 0)):
            for ru in range(config.num_rus):
                taps = np.arange(links.beam_count[ru, order[k]])
                beams = (links.first_beam[ru, order[k]] + taps) % antennas
                fading[ru, k, beams] = draws[block, FADING, ru, taps, place]
                if association.serves[ru, k]:
                    own = draws[block, PILOT_NOISE, ru, taps, place]
                    noise[ru, association.pilot[k], beams] = own
        same = Draws(past[block] if is_correlated else fading, noise @ dft(antennas))
        information[order] += receive(uplink, association, same) / blocks
    return slot, pilots, clusters, information
