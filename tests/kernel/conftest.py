import numpy as np
import pytest

from cellfree_gym.kernel.radio.draws import FADING, PILOT_NOISE
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.slot import Draws, associate, receive
from cellfree_gym.physics.uplink import dft


@pytest.fixture(scope="session")
def replay():
    return replay_on_reference


def replay_on_reference(simulator):
    """The compiled path's last slot again, on the reference, with the same order and draws.

    Returns the pilots, clusters and mutual information of all UEs.
    """
    config, radio = simulator.config, simulator._episode.radio
    links = make_links(simulator.layout, config)
    order = radio.order[: radio.num_active].astype(int)
    uplink = checked.start(None, config, None)
    association = associate(uplink, links, order)

    antennas = config.num_antennas
    fading = np.zeros(association.support.shape, complex)
    noise = np.zeros((config.num_rus, association.pilot.max(initial=0) + 1, antennas), complex)
    for place, k in enumerate(np.flatnonzero(association.pilot >= 0)):
        for ru in range(config.num_rus):
            taps = np.arange(links.beam_count[ru, order[k]])
            beams = (links.first_beam[ru, order[k]] + taps) % antennas
            fading[ru, k, beams] = radio.draws[FADING, ru, taps, place]
            if association.serves[ru, k]:
                noise[ru, association.pilot[k], beams] = radio.draws[PILOT_NOISE, ru, taps, place]

    pilots, information = np.full(config.num_ues, -1), np.zeros(config.num_ues)
    clusters = np.zeros(links.gain.shape, bool)
    pilots[order], clusters[:, order] = association.pilot, association.serves
    if len(order):
        draws = Draws(fading, noise @ dft(antennas))
        information[order] = receive(uplink, association, draws)
    return pilots, clusters, information
