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
from cellfree_gym.interface.action import action_rows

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


class Barring:
    """Sets one column of a policy's action by `rule(slot, view)`, which also gives the links."""

    def __init__(self, column, rule, tells=True):
        self.policy, self.column, self.rule, self.tells = Greedy(), column, rule, tells

    def reset(self, config, seed):
        self.config, self.slot, self.asked = config, 0, []
        self.policy.reset(config, seed)

    def act(self, observation):
        values, allowed = self.rule(self.slot, ObservationView(observation, self.config))
        if self.tells:
            self.policy.restrict(allowed)
        action = whole_action(self.policy.act(observation), self.config)
        rows = action_rows(self.config)
        rows.column(action, self.column)[:] = values
        self.asked.append(rows.column(action, "schedule") > 0)
        self.slot += 1
        return action


def every_third_ru_by_turns(slot, view):
    awake = (np.arange(12) % 3 == 0) | (slot // 10 % 2 == 0)
    return np.where(awake, 0, -0.5), awake[view.link_ru]


@pytest.mark.parametrize("tells", [True, False])
def test_the_rates_follow_the_awake_rus_at_once(tells):
    """Eight RUs sleep in slots 10 to 22 of each 20. Unasked, greedy sees that a slot late."""
    policy = Barring("sleep", every_third_ru_by_turns, tells)
    slots = played(policy, controls=(*RATE, "sleep"), episode_slots=300)[100:]
    served = np.array([np.mean(slot.service_rates[slot.active] > 0) for slot in slots])
    served = served.reshape(-1, 20).mean(axis=0)
    rates = np.array([slot.allocated_rates[slot.active].mean() for slot in slots]).reshape(-1, 20)
    assert rates[:, 3:10].mean() > 1.5 * rates[:, 11:].mean()
    assert 0.6 < served[11:].mean() < served[3:10].mean() < 0.9
    assert served[10] > 0.55 if tells else served[10] < 0.4


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"max_cluster_size": 1},
        {"service": "ergodic"},
        {"speed_mps": 3},
        {"speed_mps": 30, "mobility": "random_direction", "controls": (*RATE, "cluster")},
        {"offered_bps": 9e6, "objective": "on_time", "controls": (*RATE, "cluster")},
    ],
    ids=str,
)
def test_only_ues_with_a_link_get_places_and_all_of_those_do(fields):
    def rule(slot, view):
        allowed = np.ones((20, 4), bool)
        allowed[:5], allowed[5:10, 0], allowed[10:, 1] = False, False, slot % 2
        return allowed - 0.5, allowed

    policy = Barring("cluster", rule)
    network = {"num_ues": 20, "num_rus": 4, "max_active": 8, "observed_links": 4}
    fields = {"controls": ("schedule", "cluster"), "snr_threshold": 0, **network} | fields
    assert np.median(throughputs(policy, episode_slots=120, **fields)[5:10]) > 0
    assert np.any(policy.asked, axis=0).tolist() == [False] * 5 + [True] * 15


def test_a_restriction_lasts_one_slot_and_must_fit_the_links():
    simulator, _ = started(controls=("schedule", "cluster"))
    policy = Greedy()
    policy.reset(simulator.config, 0)
    with pytest.raises(ValueError, match=r"the links have \(100, 10\)"):
        policy.restrict(np.ones(12, bool))
    policy.restrict(np.zeros((100, 10), bool))
    assert [policy.act(simulator.observation()).sum() > 30 for _ in range(2)] == [False, True]
