"""Neighbours and nulling, against dense calculations."""

import numpy as np
import pytest

from cellfree_gym import Config, Layout, ObservationView, Simulator
from cellfree_gym.interface import interference as module
from cellfree_gym.interface.interference import (
    LINKS,
    Neighbourhood,
    estimate_nulling,
    find_neighbourhood,
)
from cellfree_gym.network.links import make_links


def start(**fields):
    config = Config(warmup_slots=0, snr_threshold=0, **fields)
    simulator = Simulator(config)
    simulator.reset(3)
    view = ObservationView(simulator.observation(), config)
    return config, view, make_links(simulator.layout, config)


def true_interference(links, antennas):
    """(UE, other UE, link by strength), from the supports as dense masks."""
    offsets = (np.arange(antennas) - links.first_beam[..., None]) % antennas
    shares = (offsets < links.beam_count[..., None]) / links.beam_count[..., None]
    powers = np.einsum("lkm,ljm,lj->kjl", shares, shares, antennas * links.gain)
    powers[np.diag_indices(len(powers))] = 0
    return np.take_along_axis(powers, links.by_strength.T[:, None], axis=2)


@pytest.mark.parametrize(("antennas", "num_ues"), [(1, 90), (8, 30), (32, 30), (64, 200)])
def test_neighbours_and_background_account_for_all_interference(antennas, num_ues, monkeypatch):
    monkeypatch.setattr(module, "_PAIRS_AT_ONCE", 2000)
    config, view, links = start(num_rus=4, num_ues=num_ues, num_antennas=antennas, max_active=80)
    around = find_neighbourhood(view, config)
    expected = true_interference(links, antennas)
    listed = np.take_along_axis(expected, around.neighbours[..., None], axis=1)
    np.testing.assert_allclose(around.interference[..., :4], listed, rtol=1e-4)
    rest = min(1, 80 / num_ues) * (expected.sum(axis=1) - listed.sum(axis=1))
    np.testing.assert_allclose(around.background[:, :4], rest, rtol=1e-3, atol=1e-6)
    assert not around.serving[:, 4:].any()


def test_unobserved_links_raise_the_background_by_about_their_power():
    config, view, links = start(observed_links=6)
    unseen = np.take_along_axis(links.gain, links.by_strength[6:], axis=0)
    per_beam = 0.4 * unseen.sum() / config.num_rus
    assert np.median(find_neighbourhood(view, config).background) == pytest.approx(per_beam, 0.5)


def test_nulling_matches_the_inverse_covariance_of_one_interferer():
    interference = np.float32(np.random.default_rng(0).exponential(5, (1, 1, LINKS)))
    ones = np.ones((1, LINKS), np.float32)
    around = Neighbourhood(ones, ones, ones, np.ones((1, 1), int), interference, ones, ones[:, 0])
    residual = estimate_nulling(around, crowding=1, efficiency=1).residual
    channel = np.sqrt(interference[0])
    inverse = np.linalg.inv(2 * np.eye(LINKS) + channel.T @ channel)
    np.testing.assert_allclose(1 / (2 + residual[0, 0]), np.diag(inverse), rtol=1e-4)


def test_on_the_textbooks_array_mirrored_ues_share_their_beams():
    """A linear array cannot tell φ from π − φ, but it can tell it from −φ."""
    layout = Layout(np.zeros((1, 3)), [[0.6, np.pi - 0.6, -0.6]])
    config, view, _ = start(layout=layout, num_antennas=16, radio_model="textbook")
    around = find_neighbourhood(view, config)
    assert set(around.neighbours[0, around.interference[0, :, 0] > 0]) == {1}
