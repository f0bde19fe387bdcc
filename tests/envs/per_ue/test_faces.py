"""The three faces and the policy are one engine, on the ordinary env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

from cellfree_gym import (
    TRAINING_SEEDS,
    PerUePolicy,
    PerUeVectorEnv,
    evaluate,
    parallel_env,
)
from cellfree_gym.envs.per_ue import is_per_ue
from cellfree_gym.physics import Uplink
from cellfree_gym.sb3 import PerUeVecEnv

VARIANTS = {
    "plain": {},
    "max-min mask": {"objective": "max_min", "action_mode": "mask"},
    "a place for all": {"max_active": 8, "objective": "sum_rate", "observed_links": 1},
    "wide beams": {"num_antennas": 32, "objective": 2.5},
    "walking": {
        **{"speed_mps": 30, "mobility": "random_direction", "episode_slots": 60},
        **{"controls": ("schedule", "rate", "power"), "resource_blocks": 2},
    },
    "packets": {"offered_bps": 5e6, "objective": "on_time", "packet_bits": 30_000},
    "conflicts": {
        **{"association": "conflict_graph", "association_period_slots": 7, "pilot_length": 1},
        **{"objective": "admission", "offered_bps": 1e7, "controls": ("schedule", "power")},
    },
    "textbook": {"radio_model": "textbook", "service": "ergodic", "offered_bps": 3e7},
    "downlink": {"direction": "downlink", "controls": ("schedule", "power")},
    "sleep": {"controls": ("schedule", "sleep"), "power_cost": 0.3, "num_rus": 8},
    "clusters": {"controls": ("schedule", "power", "cluster"), "link_cost": 0.1},
    "nobody covered": {"snr_threshold": 1e30},
}
each_variant = pytest.mark.parametrize("fields", VARIANTS.values(), ids=VARIANTS)


def rule(space):
    """An arbitrary function of all columns, for a batch of agents."""

    def decide(rows):
        mixed = np.sin(40 * rows.astype(float).sum(axis=1, keepdims=True) + np.arange(20))
        return mixed[:, : space.shape[0]] if space.shape else (mixed[:, 0] > -0.3).astype(int)

    return decide


@each_variant
@pytest.mark.filterwarnings("ignore:0 of 8 UEs are covered")
def test_the_faces_and_the_policy_play_the_same_episode(tiny, fields):
    config = tiny.replace(**fields)
    vector, sb3 = PerUeVectorEnv(2, config=config), PerUeVecEnv(2, config=config)
    zoo, env = parallel_env(config=config), gym.make("CellFreeUL-v0", config=config)
    decide = rule(sb3.action_space)
    policy = PerUePolicy(decide)
    policy.reset(config, 0)
    sb3.seed(6)
    rows, sb3_rows = vector.reset(seed=6)[0], sb3.reset()
    by_agent, observation = zoo.reset(seed=7)[0], env.reset(seed=7)[0]
    for slot in range(config.episode_slots):
        assert rows in vector.observation_space
        assert zoo.state() in zoo.state_space
        np.testing.assert_array_equal(sb3_rows, rows)
        np.testing.assert_array_equal(list(by_agent.values()), rows[8:])
        np.testing.assert_array_equal(zoo.state(), np.append(rows[8:], observation))
        actions = decide(rows)
        rows, rewards, _, truncated, info = vector.step(actions)
        sb3_rows, sb3_rewards, done, sb3_infos = sb3.step(actions)
        by_agent, zoo_rewards, _, ended, infos = zoo.step(
            dict(zip(zoo.agents, actions[8:], strict=True))
        )
        observation, *_, env_info = env.step(policy.act(observation))
        assert np.isfinite(rewards).all()
        np.testing.assert_array_equal(sb3_rewards, rewards)
        assert list(zoo_rewards.values()) == rewards[8:].tolist()
        assert {*truncated, *done, *ended.values()} == {slot == config.episode_slots - 1}
        env_info.pop("ru_power", None)
        assert env_info.keys() == infos["ue_0"].keys()
        for key, values in env_info.items():
            assert info[key][8:].tolist() == [i[key] for i in infos.values()] == values.tolist()
    assert zoo.agents == []
    assert all(i["TimeLimit.truncated"] for i in sb3_infos)
    np.testing.assert_array_equal([i["terminal_observation"] for i in sb3_infos], rows)
    rows, rewards, *_ = vector.step(actions)
    np.testing.assert_array_equal(rows, sb3_rows)
    assert not rewards.any()


@pytest.mark.filterwarnings("ignore:reset ignores the options")
def test_pettingzoos_own_tests_pass(tiny):
    parallel_api_test(parallel_env(config=tiny), num_cycles=50)
    parallel_seed_test(lambda: parallel_env(config=tiny), num_cycles=20)


def test_the_other_autoreset_modes(tiny):
    modes = ("NextStep", "SameStep", "Disabled")
    envs = [PerUeVectorEnv(config=tiny, episode_slots=1, autoreset_mode=m) for m in modes]
    for env in envs:
        env.reset(seed=0)
    last, same, _ = (env.step(np.ones(8)) for env in envs)
    np.testing.assert_array_equal(np.stack(same[4]["final_obs"]), last[0])
    np.testing.assert_array_equal(same[4]["final_info"]["active"], last[4]["active"])
    np.testing.assert_array_equal(same[0], envs[0].step(np.ones(8))[0])
    with pytest.raises(RuntimeError, match="autoreset is disabled"):
        envs[2].step(np.ones(8))
    np.testing.assert_array_equal(envs[2].reset(options={"reset_mask": last[3]})[0], same[0])


def test_the_teams_reward_is_the_envs(tiny):
    agents = PerUeVectorEnv(config=tiny, team_reward=True)
    env, policy = gym.make("CellFreeUL-v0", config=tiny), PerUePolicy(lambda _: np.ones(8))
    policy.reset(tiny)
    agents.reset(seed=1)
    observation, _ = env.reset(seed=1)
    for _ in range(5):
        observation, reward, *_ = env.step(policy.act(observation))
        assert agents.step(np.ones(8))[1] == pytest.approx([reward] * 8)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_and_apart(tiny, duplicate):
    env = PerUeVectorEnv(2, config=tiny)
    env.reset(seed=2)
    actions = np.random.default_rng(0).integers(2, size=(12, 16))
    env.step(actions[0])
    twin = duplicate(env)
    np.testing.assert_equal(*([e.step(action) for action in actions] for e in (env, twin)))


def test_tasks_and_physics_reach_the_networks():
    physics = Uplink()
    env = PerUeVecEnv(2, env="CellFreeUL-Small-v0", physics=physics, max_active=2)
    assert (env.num_envs, env.config.max_active, env.physics) == (12, 2, physics)
    assert env.get_attr("physics", [11]) == [physics]
    assert is_per_ue(env.observation_space)
    assert not is_per_ue(gym.make("CellFreeUL-v0", num_ues=1, observed_links=3).observation_space)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"num_networks": 0}, "num_networks=0"),
        ({"num_uess": 3}, "did you mean 'num_ues'"),
        ({"env": "CartPole-v1"}, "unknown task"),
        ({"team_reward": "yes"}, "team_reward"),
        ({"observed_links": 0}, "observed_links=0"),
    ],
)
def test_bad_keywords_are_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        PerUeVectorEnv(**keywords)


def test_another_config_is_refused_through_a_wrapper_too(tiny):
    statistics = gym.wrappers.vector.RecordEpisodeStatistics
    for env in (VecMonitor(PerUeVecEnv(config=tiny)), statistics(PerUeVectorEnv(config=tiny))):
        env.reset()
        env.config = tiny.replace(max_active=2)
        with pytest.raises(ValueError, match="keep their config"):
            env.reset()


def test_bad_actions_are_refused_and_change_nothing(tiny):
    env = parallel_env(config=tiny)
    with pytest.raises(RuntimeError, match="reset"):
        env.step({})
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), dict.fromkeys(env.agents, 1)
    for actions, cause in [
        ({"ue_0": 1}, "'ue_1' has no action"),
        (good | {"ue_9": 1}, "'ue_9' is no agent"),
        (good | {"ue_2": np.nan}, r"\[2\] is NaN"),
        (dict.fromkeys(good, (1, 1)), "shape"),
        ([1] * 8, "dict"),
    ]:
        with pytest.raises(ValueError, match=cause):
            env.step(actions)
    np.testing.assert_equal(env.step(good), twin.step(good))


def test_stock_ppo_learns_on_the_papers_network():
    env = PerUeVecEnv(2, warmup_slots=200, num_threads=1)
    options = {"n_steps": 32, "batch_size": 640, "n_epochs": 3, "learning_rate": 3e-3}
    model = PPO("MlpPolicy", env, gamma=0, seed=TRAINING_SEEDS[0], **options).learn(64_000)
    policies = {"model": PerUePolicy(lambda rows: model.predict(rows, deterministic=True)[0])}
    results = evaluate(
        policies | {"pfs": "pfs"},
        TRAINING_SEEDS[-2:],
        config=env.config.replace(episode_slots=400),
        progress=False,
    )
    assert results.gain("model").mean > 0.05


@each_variant
@pytest.mark.filterwarnings("ignore:0 of 8 UEs are covered")
def test_a_reset_gives_the_keys_and_types_of_a_slots_info(tiny, fields):
    config = tiny.replace(**fields)
    zoo, vector = parallel_env(config=config), PerUeVectorEnv(2, config=config, episode_slots=1)
    first = zoo.reset(seed=0)[1]["ue_3"]
    later = zoo.step(dict.fromkeys(zoo.agents, 1))[4]["ue_3"]
    assert first == dict.fromkeys(later, 0)
    assert [*map(type, first.values())] == [*map(type, later.values())]
    infos = [vector.reset(seed=0)[1], *(vector.step(np.ones(16))[4] for _ in range(2))]
    forms = [{key: (own.shape, own.dtype) for key, own in info.items()} for info in infos]
    assert forms[0] == forms[1] == forms[2]


def test_np_random_is_the_generator_of_the_episodes(tiny):
    zoo, twin = parallel_env(config=tiny), parallel_env(config=tiny)
    zoo.np_random = np.random.default_rng(5)
    np.testing.assert_equal(zoo.reset(), twin.reset(seed=5))
    assert zoo.np_random.random() == twin.np_random.random()
    vector = PerUeVectorEnv(config=tiny)
    vector.reset(seed=5)
    assert vector.np_random_seed == 5


def test_the_human_mode_shows_each_slot(tiny, monkeypatch):
    shown = []
    monkeypatch.setattr("cellfree_gym.rendering._Window.show", lambda _, frame: shown.append(frame))
    monkeypatch.setattr(FigureCanvasAgg, "required_interactive_framework", "headless")
    monkeypatch.setattr("matplotlib.backend_bases.FigureManagerBase.show", lambda self: None)
    zoo, twin = (parallel_env(config=tiny, render_mode=mode) for mode in ("human", "rgb_array"))
    for each in (zoo, twin):
        each.reset(seed=0)
    twin.render()
    for each in (zoo, twin):
        each.step(dict.fromkeys(each.agents, 1))
    assert len(shown) == 2
    np.testing.assert_array_equal(shown[1], twin.render())
    zoo.close()


def test_get_attr_gives_the_agents_spaces(tiny):
    env = PerUeVecEnv(2, config=tiny)
    assert env.get_attr("action_space") == [gym.spaces.Discrete(2)] * 16
    assert env.get_attr("observation_space", 9)[0].shape == (15,)


def test_copies_that_are_reset_at_once_play_their_own_networks(tiny):
    env = parallel_env(config=tiny)
    env.reset(seed=0)
    first, second, stepped = (pickle.loads(pickle.dumps(env)) for _ in range(3))
    assert not np.array_equal(first.reset()[0]["ue_0"], second.reset()[0]["ue_0"])
    for each in (env, stepped):
        each.step(dict.fromkeys(each.agents, 1))
    np.testing.assert_equal(stepped.reset(), env.reset())


def test_a_comparison_notes_that_the_view_assumes_the_papers_beams(tiny):
    config = tiny.replace(radio_model="textbook")
    model = PPO("MlpPolicy", PerUeVecEnv(config=config), seed=TRAINING_SEEDS[0])
    for policy in (model, PerUePolicy(lambda rows: rows[:, 0])):
        results = evaluate({"ours": policy}, range(1), config=config, progress=False)
        assert "assumes the paper's beams" in " ".join(str(results).split())


def test_an_action_may_leave_out_the_links(tiny):
    env = PerUeVectorEnv(config=tiny, controls=("schedule", "power", "cluster"))
    env.reset(seed=0)
    twin, short = copy.deepcopy(env), np.tile([1, -0.5], (8, 1))
    whole = np.pad(short, [(0, 0), (0, tiny.observed_links)])
    np.testing.assert_equal(env.step(short), twin.step(whole))
    with pytest.raises(ValueError, match="a row of schedule, power, cluster"):
        env.step(whole[:, :3])
