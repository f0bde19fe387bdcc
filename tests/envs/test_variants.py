"""What must hold for every task, every back end and every mode, on every face."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from cellfree_gym.envs.tasks import DEFAULT_TASK, TASKS

BRIEF = {"warmup_slots": 5, "episode_slots": 6}
TINY = {"num_ues": 8, "max_active": 3, "num_rus": 4}
EXTENSIONS = {
    "speed_mps": 50,  # New links in every other slot.
    "mobility": "random_direction",
    "controls": ("schedule", "rate", "power"),
    "resource_blocks": 2,
    "association": "conflict_graph",
    "association_period_slots": 3,
    "pilot_length": 2,
    "offered_bps": 2e7,
    "packet_bits": 20_000,
    "deadline_slots": 2,
    "objective": "on_time",
}
MODES = {
    "numpy": {"backend": "numpy"},
    "mask": {"action_mode": "mask", "objective": "max_min"},
    "wide": {"objective": "sum_rate", "num_antennas": 40},
    "no links": {"objective": 2.0, "observed_links": 0},
    "admission": {"objective": "admission"},
    "extensions": EXTENSIONS,
    "extensions, numpy": EXTENSIONS | {"backend": "numpy"},
}
VARIANTS = {task: (task, BRIEF | ({} if "layout" in TASKS[task] else TINY)) for task in TASKS} | {
    name: (DEFAULT_TASK, BRIEF | TINY | fields) for name, fields in MODES.items()
}
pytestmark = pytest.mark.parametrize(("task", "fields"), VARIANTS.values(), ids=list(VARIANTS))


def play(env, steps=4):
    rng = np.random.default_rng(0)
    batch = (env.num_envs,) if hasattr(env, "step_wait") else ()
    return [env.step(rng.uniform(-1, 1, batch + env.action_space.shape)) for _ in range(steps)]


def same(first, second):
    return data_equivalence(first, second, exact=True)


def test_both_checkers_pass_without_a_warning(task, fields):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    draws = fields == VARIANTS[DEFAULT_TASK][1] and task == DEFAULT_TASK
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(task, **fields).unwrapped, skip_render_check=not draws)
        sb3_check_env(gym.make(task, **fields))


@pytest.mark.parametrize("seed", [0, 2**64 - 1, np.int64(5)])
def test_a_seed_repeats_an_episode_and_a_plain_reset_gives_a_new_one(task, fields, seed):
    env = gym.make(task, **fields)
    runs = [[env.reset(seed=s), *play(env)] for s in (seed, None, seed, None, int(seed) ^ 2**40)]
    assert same(runs[0], runs[2])
    assert same(runs[1], runs[3])
    assert not same(runs[0], runs[1])
    assert not same(runs[0], runs[4])


def test_envs_stepped_in_turn_match_their_solo_runs(task, fields):
    envs, solo = [gym.make(task, **fields), gym.make(task, **fields)], []
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
        solo.append([play(env, 1) for _ in range(4)])
        env.reset(seed=seed)
    for step in range(4):
        np.random.seed(step)  # noqa: NPY002
        for env, run in zip(envs, solo, strict=True):
            assert same(play(env, 1), run[step])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
def test_a_copy_continues_identically_and_independently(task, fields, clone, maker):
    env = maker(task, **fields)
    env.reset(seed=1)
    play(env, 1)
    twin = clone(env)
    expected = [*play(env), env.reset(), *play(env)]
    del env
    assert same([*play(twin), twin.reset(), *play(twin)], expected)


def test_returned_values_are_fresh_plain_and_in_bounds(task, fields):
    env = gym.make(task, **fields | {"episode_slots": 60})
    config = env.unwrapped.config
    keys = ["active", "allocated_rates", "mutual_information", "service_rates"]
    keys += ["serving_links"] * (config.link_cost > 0) + ["ru_power"] * (config.power_cost > 0)
    if config.offered_bps is not None:
        keys += ["arrived_packets", "delivered_packets", "dropped_packets"]
    seen = [env.reset(seed=0)]
    for slot, (observation, reward, terminated, truncated, info) in enumerate(play(env, 60), 1):
        assert type(reward) is float
        assert np.isfinite(reward)
        assert terminated is False
        assert truncated is (slot == 60)
        seen.append((observation, info))
    arrays = []
    for observation, info in seen:
        assert observation in env.observation_space
        assert list(info) == keys
        for key, values in info.items():
            assert values.shape == (config.num_rus if key == "ru_power" else config.num_ues,)
            assert np.isfinite(values).all()
        arrays += [observation, *info.values()]
    assert all(array.flags.owndata for array in arrays)
    assert len({id(array) for array in arrays}) == len(arrays)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_native_vector_env_equals_sync_vector_env(task, fields, mode):
    native = gym.make_vec(task, 3, autoreset_mode=mode, num_threads=2, **fields)
    sync = gym.make_vec(task, 3, "sync", {"autoreset_mode": mode}, **fields)
    assert same(*([envs.reset(seed=4), *play(envs, 9)] for envs in (native, sync)))


def test_the_sb3_adapter_equals_dummy_vec_env(task, fields):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from cellfree_gym.sb3 import CellFreeVecEnv

    ours = CellFreeVecEnv(3, env=task, **fields)
    theirs = DummyVecEnv([lambda: gym.make(task, **fields)] * 3)
    assert same(*([envs.seed(4), envs.reset(), *play(envs, 9)] for envs in (ours, theirs)))
