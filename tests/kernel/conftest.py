from dataclasses import replace

import numpy as np
import pytest

from cellfree_gym.extensions.downlink import downlink_information, ru_power_limit
from cellfree_gym.extensions.mobility.fading import DopplerFading
from cellfree_gym.kernel.draws import FADING, PILOT_NOISE, complex_normals, random_words
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.scattering import correlation_root
from cellfree_gym.physics.slot import Draws, associate, combine, mutual_information
from cellfree_gym.physics.textbook import CorrelatedAssociation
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

    uplink = checked.start(None, config, None)
    association = lasting.of(uplink, links, order) if lasting else associate(uplink, links, order)
    pilots[order], clusters[:, order] = association.pilot, association.serves
    power = np.ones(len(order))
    if "power" in config.controls:
        power = 10 ** (2 * np.clip(np.reshape(action, (config.num_ues, -1))[order, -1], -1, 0))
    if config.direction == "downlink":
        weights, power = power, power / power
    elif not config.pilots_at_full_power:
        association, power = replace(association, gain=association.gain * power), power / power
    if config.radio_model == "textbook":
        correlation = uplink.correlation(association.angles_rad, association.elevations_rad)
        association = CorrelatedAssociation(
            *vars(association).values(), correlation, correlation_root(correlation)
        )

    blocks, is_correlated = config.resource_blocks, config.speed_mps is not None
    shape = (blocks, 2, *radio.draws.shape[1:])
    draws = complex_normals(random_words(stream, np.arange(np.prod(shape)))).reshape(shape)
    past = DopplerFading(config, knots.key).at(clock, order) if is_correlated else None
    load = np.zeros(config.num_rus)
    for block in range(blocks):
        if config.radio_model == "textbook":
            same = by_antenna(draws[block], association)
        else:
            same = by_beam(draws[block], association, links)
        same = replace(same, fading=past[block]) if is_correlated else same
        receiver, channel = combine(uplink, association, same, power)
        if config.direction == "downlink":
            limit = ru_power_limit(config, links.layout)
            arguments = association.serves, receiver, channel, weights, limit
            found, spent = downlink_information(uplink, *arguments)
            load += spent / blocks
        else:
            found = mutual_information(receiver, channel)
        information[order] += found / blocks
    np.testing.assert_allclose(radio.ru_load, load, atol=1e-4)
    return slot, pilots, clusters, information


def by_beam(draws, association, links):
    """The paper's kernel draws for each tap, and pilot noise for each link that is served."""
    rus, _, antennas = association.support.shape
    fading = np.zeros(association.support.shape, complex)
    noise = np.zeros((rus, association.pilot.max() + 1, antennas), complex)
    for place, k in enumerate(np.flatnonzero(association.pilot >= 0)):
        for ru in range(rus):
            taps = np.arange(links.beam_count[ru, association.ues[k]])
            beams = (links.first_beam[ru, association.ues[k]] + taps) % antennas
            fading[ru, k, beams] = draws[FADING, ru, taps, place]
            if association.serves[ru, k]:
                noise[ru, association.pilot[k], beams] = draws[PILOT_NOISE, ru, taps, place]
    return Draws(fading, noise @ dft(antennas))


def by_antenna(draws, association):
    """The textbook's takes a pilot's noise from the place of its last holder."""
    last_holder = np.zeros(association.pilot.max() + 1, int)
    np.maximum.at(last_holder, association.pilot, np.arange(len(association.ues)))
    return Draws(
        draws[FADING, ..., : len(association.ues)].mT, draws[PILOT_NOISE].mT[:, last_holder]
    )
