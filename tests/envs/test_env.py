import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

import cellfree_gym
from cellfree_gym import Config, Layout

SMALL = {"num_ues": 8, "max_active": 3, "num_rus": 4, "warmup_slots": 5, "episode_slots": 6}
VARIANTS = [
    {},
    {"backend": "numpy"},
    {"action_mode": "mask", "objective": "max_min"},
    {"objective": "sum_rate", "num_antennas": 32},
    {"objective": 2.0, "observed_links": 0},
]
each_variant = pytest.mark.parametrize("fields", VARIANTS, ids=str)
EVERYONE = np.ones(8)


def make(**fields):
    return gym.make("CellFreeUL-v0", **SMALL | fields)


def play(env, steps=4):
    return [env.step(EVERYONE) for _ in range(steps)]


def same(first, second):
    return data_equivalence(first, second, exact=True)


@each_variant
def test_both_checkers_pass_without_a_warning(fields):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(**fields).unwrapped, skip_render_check=bool(fields))
        sb3_check_env(make(**fields))


@each_variant
@pytest.mark.parametrize("seed", [0, 2**64 - 1, np.int64(5)])
def test_a_seed_repeats_an_episode_and_a_plain_reset_gives_a_new_one(fields, seed):
    env = make(**fields)
    runs = [[env.reset(seed=s), *play(env)] for s in (seed, None, seed, None, int(seed) ^ 2**40)]
    assert same(runs[0], runs[2])
    assert same(runs[1], runs[3])
    assert not same(runs[0], runs[1])
    assert not same(runs[0], runs[4])


def test_later_episodes_do_not_depend_on_the_policy():
    busy, idle = make(), make()
    for env in (busy, idle):
        env.reset(seed=3)
    play(busy)
    assert same(busy.reset(), idle.reset())


def test_a_drawn_layout_with_its_seed_repeats_the_episode():
    env = make()
    first = [env.reset(seed=3), *play(env)]
    again = make(layout=env.unwrapped.layout)
    assert same(first, [again.reset(seed=3), *play(again)])


@each_variant
def test_envs_stepped_in_turn_match_their_solo_runs(fields):
    envs, solo = [make(**fields), make(**fields)], []
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
        solo.append(play(env))
        env.reset(seed=seed)
    for step in range(4):
        np.random.seed(step)  # noqa: NPY002
        for env, run in zip(envs, solo, strict=True):
            assert same(env.step(EVERYONE), run[step])


@each_variant
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically_and_independently(fields, clone):
    env = make(**fields)
    env.reset(seed=1)
    play(env, 2)
    twin = clone(env)
    expected = [*play(env), env.reset(), *play(env)]
    del env
    assert same([*play(twin), twin.reset(), *play(twin)], expected)


@each_variant
def test_returned_values_are_fresh_and_plain(fields):
    env = make(**fields)
    arrays = [env.reset(seed=0)[0]]
    for slot, (observation, reward, terminated, truncated, info) in enumerate(play(env, 6), 1):
        assert type(reward) is float
        assert terminated is False
        assert truncated is (slot == 6)
        assert list(info) == ["active", "allocated_rates", "mutual_information", "service_rates"]
        assert all(value.shape == (8,) and np.isfinite(value).all() for value in info.values())
        arrays += [observation, *info.values()]
    assert all(array.flags.owndata for array in arrays)
    assert len({id(array) for array in arrays}) == len(arrays)


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min", "sum_rate", 50])
@pytest.mark.parametrize(
    "snr_db", [130, -np.inf, [130, 80, 0, -9, -60, -140, -400, -np.inf]], ids=str
)
def test_extreme_sites_and_starved_ues_stay_in_bounds(objective, snr_db):
    layout = Layout(np.zeros((4, 8)) + snr_db, np.full((4, 8), 2 * np.pi))
    env = make(layout=layout, objective=objective, snr_threshold=0, reward_window_slots=2)
    assert env.reset(seed=0)[0] in env.observation_space
    for slot in range(300):
        observation, reward, *_ = env.step(np.arange(8) < slot % 4)  # Every fourth is empty.
        assert observation in env.observation_space
        assert np.isfinite(reward)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, np.inf, np.nan, 1, 1, 1, 1, 1], r"action\[2\] is NaN"),
        (np.full(8, np.nan, np.float16), r"action\[0\] is NaN"),
        (np.ones(7), r"shape \(7,\), but must have shape \(8,\)"),
        (np.ones((1, 8)), r"shape \(1, 8\)"),
        (1.0, r"shape \(\)"),
        (["1"] * 8, "real numbers"),
        ([None] * 8, "real numbers"),
        (np.ones(8, complex), "real numbers"),
        ([1, [1, 2]], r"shape \(8,\)"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(action, message):
    env, twin = make(), make()
    for each in (env, twin):
        each.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert same(play(env), play(twin))


def test_actions_of_any_form_are_accepted_and_left_alone():
    scores = np.array([3, 0, 1, 4, 0, 2, 9, 0])
    frozen = scores.astype(np.float32)
    frozen.setflags(write=False)
    env = make()
    for action in (
        scores,
        scores.tolist(),
        frozen,
        np.repeat(scores, 2)[::2],
        scores > 2,
        scores.astype(">f8"),
    ):
        before = copy.deepcopy(action)
        env.reset(seed=0)
        assert np.flatnonzero(env.step(action)[4]["active"]).tolist() == [0, 3, 6]
        np.testing.assert_array_equal(action, before)


def test_the_spec_survives_json(tmp_path):
    path = tmp_path / "layout.npz"
    cellfree_gym.save_layout(Layout(np.eye(4, 8), np.eye(4, 8)), path)
    for env in (make(layout=str(path)), gym.make("CellFreeUL-Small-v0", episode_slots=7)):
        rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert same(rebuilt.reset(seed=0), env.reset(seed=0))


def test_misuse_is_named():
    with pytest.raises(ValueError, match="seed=-1"):
        make().reset(seed=-1)
    with pytest.raises(RuntimeError, match="reset"):
        make().unwrapped.step(EVERYONE)
    with pytest.raises(ValueError, match="config must be"):
        gym.make("CellFreeUL-v0", config={"num_ues": 3})
    with pytest.raises(ValueError, match="did you mean 'num_ues'"):
        gym.make("CellFreeUL-v0", num_users=3)


def test_keywords_override_a_config():
    env = gym.make("CellFreeUL-v0", config=Config(num_ues=5, max_active=2), max_active=3)
    assert env.unwrapped.config == Config(num_ues=5, max_active=3)
