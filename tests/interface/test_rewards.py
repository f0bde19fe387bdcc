"""The exact reward, against the metrics and by hand."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, EpisodeMetrics, Layout, ObservationView, Simulator, make_policy
from cellfree_gym.interface.objectives import OBJECTIVES, objective_of

SMALL = {"num_ues": 12, "max_active": 4, "num_rus": 4, "warmup_slots": 20, "reward": "exact"}
GOALS = [
    *({"objective": alpha} for alpha in ("sum_rate", "proportional_fair", "max_min", 0.3, 0.8, 3)),
    {"objective": "admission", "target_throughput": 0.2},
    {"objective": "on_time", "offered_bps": 2e7, "deadline_slots": 4},
    {"offered_bps": 5e6, "speed_mps": 500, "mobility": "random_direction"},
]


def play(act, seed=0, **fields):
    """An episode's rewards, and its last info with the metrics."""
    env, rewards, over = EpisodeMetrics(gym.make("CellFreeUL-v0", **fields)), [], False
    observation, _ = env.reset(seed=seed)
    while not over:
        observation, reward, _, over, info = env.step(act(observation))
        rewards.append(reward)
    return np.array(rewards), info


@pytest.mark.parametrize("goal", GOALS, ids=str)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 99),
    slots=st.sampled_from([1, 7, 60]),
    window=st.sampled_from([1, 10, 1000]),
    served=st.sampled_from([0, 5, 12]),
)
def test_the_mean_reward_is_the_objective(goal, seed, slots, window, served):
    rng, fields = np.random.default_rng(seed), SMALL | goal | {"reward_window_slots": window}
    rewards, info = play(
        lambda _: rng.random(12) * (np.arange(12) < served), seed, episode_slots=slots, **fields
    )
    assert rewards.mean() == pytest.approx(info["objective"], abs=1e-9)


def test_the_rewards_by_hand():
    simulator = Simulator(Config(**SMALL, episode_slots=8, reward_window_slots=5))
    simulator.reset(0)
    first = ObservationView(simulator.observation(), simulator.config).throughput.astype(float)
    served, before = 0, 0
    for slot, ahead in enumerate([5, 5, 5, 4, 3, 2, 1, 0, 0, 0], 1):
        served = served + simulator.step(np.ones(12)).service_rates
        means = np.maximum((served + ahead * first) / (slot + ahead), 1e-3)
        potential = (slot + ahead) * np.exp(np.log(means).mean())
        potential -= ahead * np.exp(np.log(first).mean())
        assert simulator.reward == pytest.approx(potential - before, abs=1e-5)
        before = potential


@pytest.mark.parametrize(
    ("objective", "first"), [("proportional_fair", 1), ("max_min", 1), ("admission", 0)]
)
def test_serving_the_right_ue_pays_at_once(objective, first):
    """UE 0 is ahead, and near the target. UE 1 is far behind it."""

    def reward(scores):
        layout = Layout([[20.0, 20.0]], [[0.0, 2.0]])
        fields = {"reward": "exact", "reward_window_slots": 10, "controls": ("schedule", "rate")}
        simulator = Simulator(
            Config(layout=layout, objective=objective, target_throughput=5, **fields)
        )
        simulator.reset(0)
        for first, second in [(1, 0)] * 20 + [scores]:  # At a low rate, which meets no outage.
            slot = simulator.step([first, -0.4, second, -0.4])
        assert slot.service_rates.any() == any(scores)
        return simulator.reward

    assert reward([1 - first, first]) > reward([first, 1 - first]) > reward([0, 0])


def test_the_default_admission_reward_ranks_policies_by_the_share_satisfied():
    fields, rng = {"objective": "admission", "episode_slots": 300}, np.random.default_rng(0)
    config, rule = Config(**fields), make_policy("admission")
    rule.reset(config, 0)

    def random_among_the_strong(observation):
        rates = ObservationView(observation, config).expected_rate
        return rng.random(100) * (rates > np.quantile(rates, 0.35))

    (good, best), (bad, worst) = play(rule.act, **fields), play(random_among_the_strong, **fields)
    assert good.mean() == pytest.approx(best["satisfied_share"])
    assert bad.mean() == pytest.approx(worst["satisfied_share"])
    assert good.mean() > bad.mean()


def test_an_objective_without_a_row_is_refused(monkeypatch):
    assert objective_of(Config(objective=0)) is OBJECTIVES["sum_rate"]
    monkeypatch.delitem(OBJECTIVES, "admission")
    with pytest.raises(ValueError, match="'admission' has no row"):
        Simulator(Config(objective="admission")).reset(0)
