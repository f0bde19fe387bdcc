"""Greedy's rates where they follow the set, and the links that may serve."""

import numpy as np
import pytest

from cellfree_baselines.controls import reachable_rates, set_rates, whole_action
from cellfree_baselines.greedy.adaptation import OutageAdaptation
from cellfree_baselines.greedy.search import SetPool, SuccessModel
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator

RATE = ("schedule", "rate")


def started(**fields):
    simulator = Simulator(Config(**{"warmup_slots": 50} | fields))
    simulator.reset(TUNING_SEEDS[500])
    return simulator, ObservationView(simulator.observation(), simulator.config)


def test_the_search_hands_back_the_mean_sinr_of_the_chosen_set():
    simulator, view = started(num_ues=3, controls=RATE, snr_threshold=0)
    floor, added = np.float32([[0.5, 2]] * 3), np.full((3, 8, 2), 0.25, np.float32)
    neighbours = np.array([[1, 2] + [0] * 6, [0] + [1] * 7, [2] * 8])
    model = SuccessModel(floor, np.float32([[1, 3]] * 3), added, neighbours)
    predictor = OutageAdaptation(simulator.config, view)
    pool = SetPool(predictor.adopt(model, view.covered), 3, np.ones((3, 1), bool), np.zeros(1))
    _, shares = pool.choose(np.ones(3), predictor.plan(view).thresholds, np.zeros(0, np.int64))
    by_hand = np.array([1 / 1 + 3 / 2.5, 1 / 0.75 + 3 / 2.25, 1 / 0.5 + 3 / 2])
    assert predictor._sinr_in_set(shares) == pytest.approx(0.7 * by_hand, rel=0.01)


def test_reachable_rates_are_those_that_the_simulator_tries():
    simulator, _ = started(num_ues=12, controls=RATE, offered_bps=5e7, packet_bits=20_000)
    simulator.step(np.zeros(12))
    view = ObservationView(simulator.observation(), simulator.config)
    wanted, action = np.geomspace(0.05, 60, 12), whole_action(np.ones(12), simulator.config)
    set_rates(action, wanted, view, simulator.config)
    expected = reachable_rates(wanted, view, simulator.config)
    assert simulator.step(action).allocated_rates == pytest.approx(expected, rel=1e-5)
    assert 0 < np.count_nonzero(expected == wanted) < 12
