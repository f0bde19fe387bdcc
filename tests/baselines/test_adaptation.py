"""Greedy's rates where they follow the set, and the links that may serve."""

import numpy as np
import pytest
from scipy import stats

from cellfree_baselines import Greedy, RandomScheduler
from cellfree_baselines.controls import reachable_rates, set_rates, whole_action
from cellfree_baselines.greedy.adaptation import OutageAdaptation
from cellfree_baselines.greedy.search import SetPool, SuccessModel
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator, make_policy
from cellfree_gym.envs.tasks import TASKS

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


def played(policy, **fields):
    """Each slot's outcome."""
    simulator, _ = started(**fields)
    policy.reset(simulator.config, 0)
    with np.errstate(all="raise", under="ignore"):
        slots = range(simulator.config.episode_slots)
        return [simulator.step(policy.act(simulator.observation())) for _ in slots]


def throughputs(policy, **fields):
    return np.mean([slot.service_rates for slot in played(policy, **fields)], axis=0)


def test_without_outages_greedy_still_avoids_interference_and_predicts_the_rates():
    fields, greedy = {"service": "ergodic", "episode_slots": 300, "snr_threshold": 0}, Greedy()
    slots = played(greedy, **fields)
    ours = np.mean([slot.service_rates for slot in slots], axis=0)
    assert stats.gmean(ours) > 1.07 * stats.gmean(throughputs(RandomScheduler(), **fields))
    last = slots[-1]
    errors = np.log2(1 + greedy._predictor._sinr) - last.mutual_information
    assert abs(errors[last.active].mean()) < 0.1 * last.mutual_information[last.active].mean()


def test_on_the_textbooks_task_greedy_lifts_the_worst_ue():
    fields = TASKS["CellFreeUL-Textbook-v0"] | {"episode_slots": 100}
    everyone = throughputs(RandomScheduler(), **fields)
    assert throughputs(Greedy(), **fields).min() > 1.05 * everyone.min()


@pytest.mark.parametrize("name", ["greedy", "planner", "tracker", "dispatcher", "per-ue", "ppo"])
def test_a_policy_on_the_papers_beams_says_so_on_another_channel(name):
    for model in ("textbook", "paper"):
        policy = make_policy(name)
        policy.reset(Config(radio_model=model), 0)
        assert sum("paper's beams" in text for text in policy.cautions()) == (model != "paper")


def test_the_uplinks_sets_carry_over_to_the_downlink():
    fields = TASKS["CellFreeDL-v0"] | {"episode_slots": 400, "warmup_slots": 200}
    ours, random = (throughputs(policy, **fields) for policy in (Greedy(), RandomScheduler()))
    assert stats.gmean(ours[ours > 0]) > 1.12 * stats.gmean(random[ours > 0])
