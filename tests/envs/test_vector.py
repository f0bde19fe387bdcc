import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from cellfree_gym import Config
from cellfree_gym.envs.vector import CellFreeVectorEnv

SMALL = {"num_ues": 9, "max_active": 4, "num_rus": 4, "warmup_slots": 6, "episode_slots": 4}
COUNT = 5


def native(mode=AutoresetMode.NEXT_STEP, threads=2, **fields):
    return gym.make_vec(
        "CellFreeUL-v0", COUNT, autoreset_mode=mode, num_threads=threads, **SMALL | fields
    )


def sync(mode=AutoresetMode.NEXT_STEP, **fields):
    return gym.make_vec("CellFreeUL-v0", COUNT, "sync", {"autoreset_mode": mode}, **SMALL | fields)


def trace(envs, steps=14):
    """Everything that the envs return, with some of them reset early so that ends are staggered."""
    rng = np.random.default_rng(0)
    mode = envs.metadata["autoreset_mode"]
    seen = [envs.reset(seed=11)]
    for step in range(steps):
        seen.append(envs.step(rng.uniform(-1, 1, envs.action_space.shape)))
        mask = seen[-1][3] & (mode == AutoresetMode.DISABLED)
        if step == 1:
            mask = mask | (np.arange(COUNT) % 2 == 0)
        if mask.any():
            seen.append(envs.reset(options={"reset_mask": mask}))
    return seen


def test_make_vec_is_native():
    envs = gym.make_vec("CellFreeUL-v0", num_envs=2)
    assert isinstance(envs, CellFreeVectorEnv)
    assert envs.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    assert envs.observation_space.shape == (2, 3700)


@pytest.mark.parametrize("threads", [1, 2, 3, 8])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_equals_sync_vector_env(mode, threads):
    assert data_equivalence(trace(native(mode, threads)), trace(sync(mode)), exact=True)


@pytest.mark.parametrize(
    "fields",
    [{"max_episode_steps": 3}, {"max_episode_steps": -1}, {"disable_env_checker": False}],
    ids=str,
)
def test_equals_sync_vector_env_with_the_keywords_of_make(fields):
    assert data_equivalence(trace(native(**fields)), trace(sync(**fields)), exact=True)


@pytest.mark.parametrize(
    "wrapper",
    [
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.DictInfoToList,
        wrappers.ClipAction,
        wrappers.FlattenObservation,
    ],
)
def test_works_under_vector_wrappers(wrapper):
    def run(envs):
        envs.reset(seed=[5, 4, 3, 2, 2**63])
        return [envs.step(np.ones((COUNT, 9), np.float32)) for _ in range(7)]

    assert data_equivalence(run(wrapper(native())), run(wrapper(sync())))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_envs_with_configs_of_their_own_equal_sync_vector_env(mode):
    changes = [{}, {"episode_slots": 2}, {"num_antennas": 24}, {"resource_blocks": 2}]
    changes.append({"max_active": 9})
    runs = []
    for envs in (native(mode, threads=1), sync(mode)):
        envs.set_attr("config", [Config(**SMALL | change) for change in changes])
        runs.append([trace(envs), envs.get_attr("config"), envs.np_random_seed])
        runs[-1].append([rng.random() for rng in envs.np_random])
        with pytest.raises(ValueError, match=r"2`? values"):
            envs.set_attr("note", [1, 2])
    assert data_equivalence(*runs, exact=True)


def test_episode_statistics_add_up():
    envs = wrappers.RecordEpisodeStatistics(native())
    envs.reset(seed=0)
    steps = [envs.step(np.ones((COUNT, 9))) for _ in range(4)]
    np.testing.assert_allclose(steps[-1][4]["episode"]["r"], sum(step[1] for step in steps))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_continues_identically_and_independently(clone):
    envs, actions = native(), np.ones((COUNT, 9))
    envs.reset(seed=1)
    envs.step(actions)
    twin = clone(envs)
    runs = [[each.step(actions) for _ in range(6)] for each in (envs, twin)]
    assert data_equivalence(*runs, exact=True)


def test_bad_actions_change_nothing():
    envs, twin, actions = native(), native(), np.ones((COUNT, 9))
    for each in (envs, twin):
        each.reset(seed=1)
    spoilt = actions.copy()
    spoilt[3, 2] = np.nan
    for _ in range(6):
        with pytest.raises(ValueError, match=r"action\[3, 2\] is NaN"):
            envs.step(spoilt)
        with pytest.raises(ValueError, match=r"shape \(5, 9\)"):
            envs.step(actions[0])
        assert data_equivalence(envs.step(actions), twin.step(actions), exact=True)


def test_misuse_is_named():
    with pytest.raises(RuntimeError, match="reset"):
        native().step(np.ones((COUNT, 9)))
    with pytest.raises(ValueError, match="num_threads=0"):
        native(threads=0)
    with pytest.raises(ValueError, match="autoreset_mode='later'"):
        native("later")
    with pytest.raises(ValueError, match=r"num_envs=1000000000 .* GiB"):
        gym.make_vec("CellFreeUL-v0", 10**9)
    with pytest.raises(ValueError, match="max_episode_steps=0"):
        native(max_episode_steps=0)
    with pytest.raises(ValueError, match="5 seeds"):
        native().reset(seed=[1, 2])
    envs = native(AutoresetMode.DISABLED, episode_slots=1)
    envs.reset(seed=0)
    envs.step(np.ones((COUNT, 9)))
    with pytest.raises(RuntimeError, match="autoreset is disabled"):
        envs.step(np.ones((COUNT, 9)))


def test_sb3_adapter_equals_dummy_vec_env():
    from stable_baselines3.common.vec_env import DummyVecEnv

    from cellfree_gym.sb3 import CellFreeVecEnv

    def run(envs):
        rng = np.random.default_rng(0)
        envs.seed(3)
        seen = [envs.reset()]
        for step in range(11):
            seen.append(envs.step(rng.uniform(-1, 1, (COUNT, 9))))
            seen.append(copy.deepcopy(envs.reset_infos))
            if step == 1:
                envs.seed(9)  # It applies at the next reset() alone, not at an episode's end.
                seen.append(envs.env_method("reset", seed=77, indices=[1]))
        return [*seen, envs.reset(), envs.reset()]

    ours = CellFreeVecEnv(COUNT, num_threads=2, **SMALL)
    theirs = DummyVecEnv([lambda: gym.make("CellFreeUL-v0", **SMALL)] * COUNT)
    assert data_equivalence(run(ours), run(theirs), exact=True)
    assert ours.get_attr("layout") == theirs.get_attr("layout")
    assert not ours.has_attr("compute_reward")


def test_threads_with_unequal_parts_give_what_one_thread_gives():
    actions = np.random.default_rng(0).uniform(-1, 1, (50, 32, 100))
    traces = []
    for threads in (1, 2, 3):
        envs = gym.make_vec("CellFreeUL-v0", 32, num_threads=threads, warmup_slots=5)
        envs.reset(seed=0)
        traces.append([envs.step(action)[1] for action in actions])
    assert np.array_equal(traces[0], traces[1])
    assert np.array_equal(traces[0], traces[2])


def test_envs_of_different_support_widths_share_a_thread():
    # One link, whose support has one beam in some episodes and two in others.
    fields = {"num_ues": 1, "num_rus": 1, "angular_spread_rad": 1.2, "snr_threshold": 0}
    assert data_equivalence(trace(native(threads=1, **fields)), trace(sync(**fields)), exact=True)
