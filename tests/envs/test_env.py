import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from cellfree_gym import Config, Layout

SMALL = {"num_ues": 8, "max_active": 3, "num_rus": 4, "warmup_slots": 5, "episode_slots": 6}
EVERYONE = np.ones(8)


def make(**fields):
    return gym.make("CellFreeUL-v0", **SMALL | fields)


def play(env, steps=4):
    return [env.step(EVERYONE) for _ in range(steps)]


def same(first, second):
    return data_equivalence(first, second, exact=True)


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


@pytest.mark.filterwarnings("ignore::cellfree_gym.layout.DoubtWarning")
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
