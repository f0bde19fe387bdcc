import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from cellfree_gym import EpisodeMetrics, evaluate
from cellfree_gym.envs.tasks import DEFAULT_TASK, TASKS, task_config
from cellfree_gym.interface.metrics import metrics_of

BRIEF = {"warmup_slots": 20, "episode_slots": 30}
TINY = BRIEF | {"num_ues": 6, "num_rus": 2, "max_active": 3}
TRAFFIC = TINY | {"offered_bps": 2e7, "packet_bits": 20_000, "deadline_slots": 5}
SCORES = np.array([1, 1, 1, 1, 1, -1], np.float32)
NAMES = {"satisfied_share"}.union(*(metrics_of(task_config(task)) for task in TASKS))


class Fixed:
    def reset(self, config, seed):
        pass

    def act(self, observation):
        return SCORES


def metrics_in(info):
    return {key: value for key, value in info.items() if key in NAMES}


def episodes(env, seed, count=2):
    """The metrics of consecutive episodes of one env."""
    found = []
    for number in range(count):
        env.reset(seed=None if number else seed)
        while not (step := env.step(SCORES))[3]:
            assert not metrics_in(step[4])
        found.append(metrics_in(step[4]))
    return found


@pytest.mark.parametrize(
    ("task", "fields"),
    [
        *((task, BRIEF if "layout" in TASKS[task] else TINY) for task in TASKS),
        (DEFAULT_TASK, TRAFFIC),
        (DEFAULT_TASK, TINY | {"objective": "admission"}),
        (DEFAULT_TASK, TINY | {"snr_threshold": 30, "objective": "max_min"}),
    ],
)
def test_the_metrics_are_those_of_evaluate(task, fields):
    env = EpisodeMetrics(gym.make(task, **fields))
    (ours,) = episodes(env, seed=3, count=1)
    results = evaluate({"fixed": Fixed()}, [3], config=env.unwrapped.config, jobs=1, progress=False)
    assert ours.keys() == set(results.metrics) - {"decision_time_ms"}
    assert ours == {name: results.values("fixed", name).item() for name in ours}
    assert {type(value) for value in ours.values()} == {float}


@pytest.mark.parametrize("fields", [TRAFFIC, TINY | {"episode_slots": 1}], ids=["traffic", "one"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_env_gives_each_envs_own_metrics(mode, kind, fields):
    option = {"autoreset_mode": mode}
    keywords = {"vector_kwargs": option} if kind == "sync" else option
    envs = EpisodeMetrics(gym.make_vec(DEFAULT_TASK, 2, kind, **keywords, **fields))
    envs.reset(seed=3)
    envs.step(np.tile(SCORES, (2, 1)))
    envs.reset(seed=3)
    found = [[], []]
    while len(found[1]) < 2:
        *_, truncated, infos = envs.step(np.tile(SCORES, (2, 1)))
        infos = infos.get("final_info", infos)
        assert infos.get("_minimum", np.zeros(2)).tolist() == truncated.tolist()
        for index in np.flatnonzero(truncated):
            found[index].append({key: values[index] for key, values in metrics_in(infos).items()})
        if mode == AutoresetMode.DISABLED and truncated.any():
            envs.reset(options={"reset_mask": truncated})
    single = EpisodeMetrics(gym.make(DEFAULT_TASK, **fields))
    assert found == [episodes(single, 3), episodes(single, 4)]


@pytest.mark.parametrize("kind", ["ours", "dummy"])
def test_stable_baselines3s_monitor_takes_them_up(kind):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

    from cellfree_gym.sb3 import CellFreeVecEnv

    if kind == "ours":
        envs = CellFreeVecEnv(2, **TRAFFIC)
    else:
        envs = DummyVecEnv([lambda: gym.make(DEFAULT_TASK, **TRAFFIC)] * 2)
    envs = VecMonitor(EpisodeMetrics(envs), info_keywords=("jain_index",))
    envs.seed(3)
    envs.reset()
    infos = [envs.step(np.tile(SCORES, (2, 1)))[3][1] for _ in range(60)]
    expected = episodes(EpisodeMetrics(gym.make(DEFAULT_TASK, **TRAFFIC)), 4)
    assert [metrics_in(info) for info in infos if metrics_in(info)] == expected
    assert infos[-1]["episode"]["jain_index"] == expected[1]["jain_index"]


def test_it_follows_time_limits_autoreset_copies_and_specs():
    expected = episodes(EpisodeMetrics(gym.make(DEFAULT_TASK, **TINY | {"episode_slots": 4})), 3)
    env = EpisodeMetrics(gym.wrappers.Autoreset(gym.make(DEFAULT_TASK, 4, **TINY)))
    env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=3)
    env.step(SCORES)
    env = pickle.loads(pickle.dumps(env))
    found = [metrics_in(env.step(SCORES)[4]) for _ in range(8)]
    assert [metrics for metrics in found if metrics] == expected


def test_misuse_is_named():
    with pytest.raises(ValueError, match="needs cellfree-gym's envs"):
        EpisodeMetrics(gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="needs an env"):
        EpisodeMetrics(DEFAULT_TASK)
    skipping = gym.wrappers.MaxAndSkipObservation(gym.make(DEFAULT_TASK, **TINY), 2)
    with pytest.raises(ValueError, match="saw 15 slots of an episode of 30"):
        episodes(EpisodeMetrics(skipping), 0)
