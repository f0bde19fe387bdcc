"""`SleepControl`, and the pictures of sleeping RUs."""

import pickle
import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import cellfree_gym
from cellfree_baselines import RandomScheduler
from cellfree_gym import EpisodeMetrics, ObservationView, SleepControl, Trained, evaluate
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.rendering.panels import Snapshot

ENERGY = "CellFreeUL-Energy-v0"
SMALL = {"num_ues": 12, "num_rus": 3, "max_active": 4, "warmup_slots": 10, "episode_slots": 62}
REQUESTS = np.random.default_rng(0).choice(3, (70, 3), p=[0.8, 0.17, 0.03])


def bare(**fields):
    return gym.make(ENERGY, **SMALL | fields)


def episode(env, seed=None):
    env.reset(seed=seed)
    steps = []
    while not (steps and steps[-1][3]):
        steps.append(env.step(REQUESTS[len(steps)]))
    return steps


def rewards(env, seed=None):
    return [step[1] for step in episode(env, seed)]


class Listener(RandomScheduler):
    def reset(self, config, seed):
        super().reset(config, seed)
        self.seed, self.allowed = seed, []

    def restrict(self, allowed):
        self.allowed.append(allowed)


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped")
def test_it_passes_the_env_checker():
    check_env(SleepControl(bare()), skip_render_check=True)


def test_it_equals_a_loop_by_hand():
    wrapped, env, scheduler = SleepControl(bare(), Listener(), 4), bare(), RandomScheduler()
    steps, config = episode(wrapped, 7), env.unwrapped.config
    observation, _ = env.reset(seed=7)
    scheduler.reset(config, policy_seed(7))
    summed = 0
    for slot in range(40):
        view, states = ObservationView(observation, config), REQUESTS[slot // 4]
        serves = ((view.ru_state == 0) & (states == 0))[view.link_ru]
        np.testing.assert_array_equal(wrapped.scheduler.allowed[slot], serves)
        rows = np.column_stack([scheduler.act(observation), np.zeros(12)])
        observation, reward, *_ = env.step(np.append(rows, -states / 2))
        summed = reward + (summed if slot % 4 else 0)
        if slot % 4 == 3:
            np.testing.assert_array_equal(steps[slot // 4][0], observation[-3 * 7 :])
            assert steps[slot // 4][1] == pytest.approx(summed * 16 / 62)


@pytest.mark.parametrize(("period", "count"), [(1, 62), (2, 31), (5, 13), (100, 1)])
@pytest.mark.parametrize(
    "fields", [{}, {"offered_bps": None, "burst_slots": None, "objective": "proportional_fair"}]
)
def test_the_mean_reward_is_the_objective(period, count, fields):
    steps = episode(SleepControl(EpisodeMetrics(bare(**fields)), period_slots=period), 1)
    assert len(steps) == count
    assert np.mean([step[1] for step in steps]) == pytest.approx(steps[-1][4]["objective"])


def test_a_seed_repeats_all_later_episodes_on_the_bare_envs_networks():
    scheduler, plain = Listener(), bare()
    first, second = (SleepControl(bare(), scheduler) for _ in range(2))
    assert first.scheduler is not second.scheduler
    rewards(second)
    assert rewards(first, 3) == rewards(second, 3)
    assert first.scheduler.seed == policy_seed(3)
    assert rewards(first) == rewards(second)
    assert first.scheduler.seed != policy_seed(3)
    plain.reset(seed=3)
    plain.reset()
    np.testing.assert_array_equal(first.unwrapped.layout.snr_db, plain.unwrapped.layout.snr_db)


def test_a_pickle_goes_on_alike_and_a_bad_action_changes_nothing():
    env = SleepControl(bare())
    env.reset(seed=0)
    env.step([0, 1, 0])
    twin = pickle.loads(pickle.dumps(env))
    for bad in ([0, 1], [0, 3, 0], [0, -1, 0], [0, 0.5, 0], [0, np.nan, 0], "abc", None):
        with pytest.raises(ValueError, match="for each of 3 RUs"):
            env.step(bad)
    for request in REQUESTS[:8]:
        np.testing.assert_equal(env.step(request), twin.step(request))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SleepControl(bare(controls=("schedule",))), "this task lacks"),
        (lambda: SleepControl(gym.make_vec(ENERGY, 2, **SMALL)), "wrap each"),
        (lambda: SleepControl(SleepControl(bare())), "beneath the wrappers"),
        (lambda: SleepControl(bare(), "gredy"), "did you mean 'greedy'"),
        (lambda: SleepControl(bare(), "pfs:v=10"), "make_policy"),
        (lambda: SleepControl(bare(), RandomScheduler), "an object"),
        (lambda: SleepControl(bare(), period_slots=0), "period_slots=0"),
        (lambda: SleepControl(bare(), period_slots=2.5), "period_slots=2.5"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.filterwarnings("ignore:.*pickle")
@pytest.mark.parametrize("kind", ["plain", "normalised", "processes"])
def test_evaluate_scores_a_model_as_a_loop_by_hand_does(kind, tmp_path):
    def make():
        return SleepControl(bare(), "random", period_slots=3)

    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    envs = make_vec_env(make, 2, **(options if kind == "processes" else {}))
    envs = VecNormalize(envs) if kind == "normalised" else envs
    model = PPO("MlpPolicy", envs, n_steps=24, batch_size=48, n_epochs=1, seed=0).learn(48)
    model.save(path := tmp_path / "model.zip")
    if kind == "normalised":
        envs.save(tmp_path / "vecnormalize.pkl")

    env, own, ended = make(), [], False
    observation, _ = env.reset(seed=5)
    while not ended:
        seen = envs.normalize_obs(observation) if kind == "normalised" else observation
        observation, reward, _, ended, _ = env.step(model.predict(seen, deterministic=True)[0])
        own.append(reward)
    policies = {"live": Trained(model, deterministic=True), "zip": f"{path}:deterministic=true"}
    for task in ({"env": ENERGY, **SMALL}, {"env": make}):
        results = evaluate(policies, [5], jobs=1, **task)
        for name in policies:
            assert results.values(name, "objective").item() == pytest.approx(np.mean(own))
    envs.close()


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_a_picture_has_the_rus_states_and_the_latest_powers(backend):
    env = SleepControl(bare(backend=backend, episode_slots=300), "random", period_slots=1)
    env.reset(seed=0)
    powers = [env.step([0, slot > 150, 2])[4]["ru_power"].mean() for slot in range(205)]
    snapshot = Snapshot.of(env.unwrapped.simulator, env.unwrapped.config)
    np.testing.assert_array_equal(list(snapshot.ru_states.values()), np.eye(3))
    (panel,) = (panel for panel in snapshot.panels if panel.y_label == "Power share")
    np.testing.assert_allclose(panel.heights, powers[-200:])


def test_the_example_trains_and_ends_in_a_comparison(monkeypatch, capsys):
    """On a small network. Its reward differs from the env's by the arrivals and the last queues."""
    path = Path(__file__).parents[2] / "examples" / "train_sleep.py"
    example = runpy.run_path(str(path))
    env = SleepControl(example["CountDrops"](EpisodeMetrics(bare(burst_slots=None))), "random", 1)
    env.reset(seed=0)
    steps = [env.step([2, 2, 2]) for _ in range(62)]
    dropped = sum(step[4]["dropped_packets"].sum() for step in steps)
    expected = 1 - dropped / (62 * 12 * 0.015) - 0.3 * steps[-1][4]["power_share"]
    assert dropped > 0
    assert np.mean([step[1] for step in steps]) == pytest.approx(expected)

    monkeypatch.setattr(gym, "make", partial(gym.make, **SMALL))
    monkeypatch.setattr(cellfree_gym, "evaluate", partial(evaluate, jobs=1, **SMALL))
    monkeypatch.setitem(example["PPO_OPTIONS"], "n_steps", 1)
    monkeypatch.setitem(example["PPO_OPTIONS"], "batch_size", 32)
    monkeypatch.setattr(sys, "argv", [path.name, "--steps", "1", "--episodes", "1"])
    example["main"]()
    assert "PPO closes" in capsys.readouterr().out
