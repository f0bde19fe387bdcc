"""Neighbours, nulling, weights and calibration, against independent calculations."""

import numpy as np
import pytest

from cellfree_baselines.greedy import neighbourhood
from cellfree_baselines.greedy.calibration import Calibration
from cellfree_baselines.greedy.neighbourhood import LINKS, Neighbourhood, find_neighbourhood
from cellfree_baselines.greedy.nulling import estimate_nulling
from cellfree_baselines.greedy.weights import weights_for
from cellfree_gym import Config, ObservationView, Simulator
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
    monkeypatch.setattr(neighbourhood, "_PAIRS_AT_ONCE", 2000)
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


@pytest.mark.parametrize("objective", [0.0, 0.5, 1.0, 2.0, "max_min"])
def test_weights_lead_to_the_optimal_time_shares(objective, observe):
    """With one UE at a time at a fixed rate r, the optimal throughput grows as r^(1/α)."""
    rates = np.array([1.0, 2.0, 4.0])
    config = Config(num_ues=3, max_active=1, objective=objective, episode_slots=2000)
    view = ObservationView(observe(config, rates), config)
    weights, totals = weights_for(config, view), np.zeros(3)
    for _ in range(config.episode_slots):
        service = rates * (np.arange(3) == np.argmax(weights.values(view, rates)))
        weights.record(ObservationView(observe(config, rates, service), config))
        totals += service
    optimum = rates ** (1 / config.alpha) if config.alpha else np.array([0, 0, 1])
    np.testing.assert_allclose(
        totals / 2000, optimum / np.sum(optimum / rates), atol=0.03, rtol=0.04
    )


def test_calibration_finds_each_ues_error_and_ignores_idle_ones():
    rng = np.random.default_rng(0)
    errors = np.array([0.5, 0.1, 0.9, 0.5])
    calibration, tried = Calibration(4, doubt=0.3), np.array([True, True, True, False])
    for _ in range(3000):
        served = rng.random(4) < 1 / (1 + 0.3 * np.exp(3 * errors))
        calibration.record(tried, 1 / (1 + 0.3 * calibration.factors() ** 3), served & tried)
    found = np.log(calibration.factors())
    np.testing.assert_allclose(found[:3], errors[:3], atol=0.05)
    assert 0.1 < found[3] < 0.9


def test_a_calibration_that_forgets_follows_a_change():
    rng, everyone = np.random.default_rng(0), np.ones(20, bool)
    calibration = Calibration(20, doubt=0.2)
    for error in [0.0] * 2000 + [0.5] * 500:
        expected = 1 / (1 + calibration.factors() ** 3)
        calibration.record(everyone, expected, rng.random(20) < 1 / (1 + np.exp(3 * error)))
        calibration.forget(0.01)
    assert np.log(calibration.factors()).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("objective", "forgets"), [("proportional_fair", True), ("max_min", False)]
)
def test_only_a_small_alpha_forgets_past_service(objective, forgets, observe):
    config = Config(num_ues=2, objective=objective)
    uneven, even = (ObservationView(observe(config, service=s), config) for s in ([100, 0], 1))
    weights = weights_for(config, even)
    weights.record(uneven)
    weights.forget(1.0)
    weights.record(even)
    assert (weights.values(even, np.ones(2))[0] == 1) == forgets
