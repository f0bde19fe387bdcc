"""What other libraries rely on, without those libraries."""

import copy
import json
import warnings
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

import cellfree_gym
from cellfree_gym import Config, Layout, LayoutSet, Site
from cellfree_gym.envs.tasks import TASKS

TINY = {"num_ues": 8, "max_active": 3, "num_rus": 4, "warmup_slots": 5, "episode_slots": 6}
EVERYONE = np.ones(8, np.float32)
GAINS = Layout(np.where(np.eye(4, 8, 1), -np.inf, np.arange(8.0) / 3), np.eye(4, 8))
pytestmark = pytest.mark.filterwarnings("ignore::cellfree_gym.layout.DoubtWarning")


def make(task="CellFreeUL-v0", **fields):
    return gym.make(task, **TINY | fields)


def length(env):
    env.reset(seed=0)
    return next(n for n in range(1, 99) if env.step(env.action_space.sample())[3])


def through_json(spec):
    return EnvSpec.from_json(spec.to_json())


@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_torchrl_can_withdraw_a_keyword(maker, kind):
    with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
        maker("CellFreeUL-Small-v0", frameskip=1)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("maker", [gym.make, lambda task, **kw: gym.make_vec(task, 2, **kw)])
def test_reset_and_step_give_infos_of_one_form(task, maker):
    env = maker(task, warmup_slots=2, episode_slots=1)
    infos = [env.reset(seed=0)[1], *(env.step(env.action_space.sample())[4] for _ in range(2))]
    forms = [{key: (value.shape, value.dtype) for key, value in info.items()} for info in infos]
    assert forms[0] == forms[1] == forms[2]
    assert not any(value.any() for key, value in infos[0].items() if key[0] != "_")


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        *((task, {"warmup_slots": 5}) for task in TASKS),
        *((task, {"config": Config(**TINY), "max_active": 2}) for task in TASKS),
        ("CellFreeUL-Small-v0", {"max_active": np.int64(2), "warmup_slots": 5}),
        ("CellFreeUL-v0", {"layout": GAINS, "warmup_slots": 5}),
        ("CellFreeUL-v0", {"layout": LayoutSet([GAINS, GAINS]), "warmup_slots": 5}),
        ("CellFreeUL-v0", {"layout": Site([[0, 0], [9, 9]]), "num_ues": 3, "warmup_slots": 5}),
    ],
)
@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
def test_a_spec_survives_json(task, keywords, maker):
    env = maker(task, **keywords)
    json.loads(env.spec.to_json(), parse_constant=pytest.fail)
    rebuilt = maker(through_json(env.spec))
    assert rebuilt.unwrapped.config == env.unwrapped.config
    assert data_equivalence(rebuilt.reset(seed=0), env.reset(seed=0), exact=True)
    assert through_json(rebuilt.spec) == env.spec


def test_a_spec_keeps_a_path_a_time_limit_and_wrappers(tmp_path):
    cellfree_gym.save_layout(GAINS, path := tmp_path / "layout.npz")
    spec = through_json(wrappers.ClipReward(make(layout=str(path), max_episode_steps=4), 0).spec)
    assert spec.kwargs["layout"] == str(path)
    assert isinstance(rebuilt := gym.make(spec), wrappers.ClipReward)
    assert length(rebuilt) == 4
    assert gym.make(through_json(make(layout=path).spec)).unwrapped.config.layout == GAINS


@pytest.mark.parametrize(
    ("single", "vector", "num_ues"),
    [
        ("env:CellFreeUplinkEnv", "vector:CellFreeVectorEnv", 100),
        ("registration:small_env", "registration:small_vector_env", 6),
    ],
)
def test_specs_of_the_first_release_load(single, vector, num_ues):
    spec = EnvSpec("Old-v0", f"cellfree_gym.{single}", vector_entry_point=f"cellfree_gym.{vector}")
    for maker in (gym.make, gym.make_vec):
        env = maker(through_json(spec), max_active=np.int64(2))
        assert env.unwrapped.config.num_ues == num_ues
        assert maker(through_json(env.spec)).unwrapped.config == env.unwrapped.config
    assert import_module("cellfree_gym.env").CellFreeUplinkEnv is type(make().unwrapped)


WRAPPERS = {
    "Autoreset": {},
    "ClipAction": {},
    "ClipReward": {"max_reward": 1},
    "DelayObservation": {"delay": 2},
    "DtypeObservation": {"dtype": np.float64},
    "FlattenObservation": {},
    "FrameStackObservation": {"stack_size": 3},
    "MaxAndSkipObservation": {"skip": 2},
    "NormalizeObservation": {},
    "NormalizeReward": {},
    "PassiveEnvChecker": {},
    "RecordEpisodeStatistics": {},
    "RescaleAction": {"min_action": np.float32(0), "max_action": np.float32(1)},
    "RescaleObservation": {"min_obs": np.float32(0), "max_obs": np.float32(1)},
    "ReshapeObservation": {"shape": (8, 37)},
    "StickyAction": {"repeat_action_probability": 0.5},
    "TimeAwareObservation": {"normalize_time": True},
    "TimeLimit": {"max_episode_steps": 4},
    "TransformReward": {"func": abs},
}


@pytest.mark.filterwarnings("error::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", WRAPPERS)
def test_gymnasiums_wrappers_work(name):
    env = getattr(wrappers, name)(make(), **WRAPPERS[name])
    assert length(env) == {"TimeLimit": 4, "MaxAndSkipObservation": 3}.get(name, 6)
    env.reset()
    assert env.step(env.action_space.sample())[0] in env.observation_space


@pytest.mark.parametrize("task", TASKS)
def test_the_spec_states_the_length_and_cuts_nothing_short(task):
    assert gym.make(task).spec.max_episode_steps == TASKS[task].get("episode_slots", 1000)
    env = gym.make(task, episode_slots=5000)
    assert wrappers.TimeAwareObservation(env).observation_space.high[-1] == 5000
    assert "TimeLimit" not in str(env)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("carry", [copy.deepcopy, through_json])
@pytest.mark.parametrize("slots", [4, 9])
def test_an_env_made_from_a_spec_may_have_another_length(carry, slots):
    spec = carry(make().spec)
    assert length(gym.make(spec, episode_slots=slots)) == slots
    assert length(gym.make_vec(spec, episode_slots=slots)) == slots


def test_what_cannot_take_effect_is_warned_of():
    from cellfree_gym.sb3 import CellFreeVecEnv

    for maker in (gym.make, gym.make_vec):
        with pytest.warns(UserWarning, match="pass episode_slots=20"):
            assert length(maker("CellFreeUL-v0", max_episode_steps=20, **TINY)) == 6
        with pytest.warns(UserWarning, match=r"\['max_active'\].*config.replace"):
            maker("CellFreeUL-v0", **TINY).reset(options={"max_active": 1})
    envs = CellFreeVecEnv(2, **TINY)
    envs.set_options({"max_active": 1})
    with pytest.warns(UserWarning, match="max_active"):
        envs.reset()
    with warnings.catch_warnings(action="error"):
        make(max_episode_steps=6).reset(options={"minari_autoseed": False})


@pytest.mark.parametrize("target", [lambda env: env, lambda env: env.unwrapped])
def test_a_new_config_takes_effect_at_the_next_reset(target):
    env, old, new = make(), make(), make(max_active=5, episode_slots=2)
    for each in (env, old):
        each.reset(seed=0)
    target(env).config = new.unwrapped.config
    for reference, steps in ((old, 6), (new, 2)):
        for _ in range(steps):
            assert data_equivalence(env.step(EVERYONE), reference.step(EVERYONE), exact=True)
        assert data_equivalence(env.reset(seed=1), new.reset(seed=1), exact=True)
    assert gym.make(through_json(env.unwrapped.spec)).unwrapped.config == new.unwrapped.config


def test_a_wrappers_stale_config_undoes_nothing():
    env = make()
    env.config = env.unwrapped.config
    env.unwrapped.config = env.config.replace(episode_slots=2)
    assert length(env) == 2

    class Mine(gym.Wrapper):
        pass

    env = Mine(make())
    env.config = Config()
    with pytest.warns(UserWarning, match="Mine is not the one that is simulated"):
        assert length(env) == 6


@pytest.mark.parametrize("maker", [gym.make, gym.make_vec])
@pytest.mark.parametrize("change", [{"num_ues": 9}, {"observed_links": 1}, {"action_mode": "mask"}])
def test_a_config_with_other_spaces_is_refused(maker, change):
    env = maker("CellFreeUL-v0", **TINY).unwrapped
    with pytest.raises(ValueError, match=f"another {next(iter(change))} .* make a new env"):
        env.config = env.config.replace(**change)
    with pytest.raises(ValueError, match="config must be a"):
        env.config = change
    assert env.config == Config(**TINY)


def test_a_load_may_change_within_the_bounds_of_the_first():
    env = make("CellFreeUL-Traffic-v0").unwrapped
    for load in (1e6, 3e8):
        env.config = env.config.replace(offered_bps=load)
    with pytest.raises(ValueError, match="another offered_bps"):
        env.config = env.config.replace(offered_bps=4e9)


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async", "ours", "dummy"])
def test_set_attr_is_a_curriculum_in_every_vector_env(kind):
    from stable_baselines3.common.env_util import make_vec_env

    from cellfree_gym.sb3 import CellFreeVecEnv

    if kind == "ours":
        envs = CellFreeVecEnv(2, **TINY)
    elif kind == "dummy":
        envs = make_vec_env("CellFreeUL-v0", 2, env_kwargs=TINY)
    else:
        envs = gym.make_vec("CellFreeUL-v0", 2, kind, **TINY)
    envs.reset()
    envs.set_attr("config", Config(**TINY | {"max_active": 5, "episode_slots": 2}))
    active, ends = [], []
    while len(active) < 10:
        *_, done, infos = envs.step(np.ones((2, 8), np.float32))
        if count := (infos[1]["active"] if kind in ("ours", "dummy") else infos["active"][1]).sum():
            active.append(count)
            ends += [len(active)] * int(done[1])
    envs.close()
    assert (active, ends) == ([3] * 6 + [5] * 4, [6, 8, 10])


@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_a_config_assigned_to_a_vector_wrapper_reaches_every_env(library):
    from stable_baselines3.common.vec_env import VecMonitor

    from cellfree_gym.sb3 import CellFreeVecEnv

    if library == "sb3":
        envs = VecMonitor(CellFreeVecEnv(2, num_threads=2, **TINY))
    else:
        envs = wrappers.vector.ClipReward(gym.make_vec("CellFreeUL-v0", 2, **TINY), 0)
    envs.reset()
    envs.config = Config(**TINY | {"max_active": 5})
    active = []
    for _ in range(8):
        infos = envs.step(np.ones((2, 8), np.float32))[-1]
        active.append(np.sum([i["active"] for i in infos] if library == "sb3" else infos["active"]))
    envs.close()
    assert (active[5], active[7]) == (2 * 3, 2 * 5)
