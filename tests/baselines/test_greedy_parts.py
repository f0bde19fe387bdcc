"""Weights and calibration, against known optima and errors."""

import numpy as np
import pytest

from cellfree_baselines import Greedy
from cellfree_baselines.greedy.rates import Calibration
from cellfree_baselines.greedy.scheduler import weights_for
from cellfree_gym import Config, ObservationView, PerUePolicy
from cellfree_gym.interface.objectives import OBJECTIVES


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
    calibration, tried = Calibration(4, model_error=0.3), np.array([True, True, True, False])
    for _ in range(3000):
        served = rng.random(4) < 1 / (1 + 0.3 * np.exp(3 * errors))
        success = np.full(4, 1 / 1.3, np.float32)
        calibration.record(tried, success, calibration.factors(), served & tried)
    found = np.log(calibration.factors())
    np.testing.assert_allclose(found[:3], errors[:3], atol=0.05)
    assert 0.1 < found[3] < 0.9


def test_a_calibration_that_forgets_follows_a_change():
    rng, everyone = np.random.default_rng(0), np.ones(20, bool)
    calibration = Calibration(20, model_error=0.2)
    for error in [0.0] * 2000 + [0.5] * 500:
        served = rng.random(20) < 1 / (1 + np.exp(3 * error))
        calibration.record(everyone, np.full(20, 0.5, np.float32), calibration.factors(), served)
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


def test_an_objective_without_a_row_gets_no_weights(observe, monkeypatch):
    config = Config(num_ues=2)
    observation = observe(config)
    monkeypatch.delitem(OBJECTIVES, "proportional_fair")
    for policy in (Greedy(), PerUePolicy(lambda rows: rows[:, 0])):
        policy.reset(config, 0)
        with pytest.raises(ValueError, match="table of objectives"):
            policy.act(observation)
