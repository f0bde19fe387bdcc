"""The graph view: its features, the split of the reward, and the wrapper on every face."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from cellfree_gym import GraphObservation, Layout, ObservationView, Trained, evaluate
from cellfree_gym.sb3 import CellFreeVecEnv, PerUeVecEnv

TASK = "CellFreeUL-v0"
SMALL = {"num_ues": 8, "num_rus": 4, "max_active": 5, "warmup_slots": 20, "episode_slots": 12}
EVERYTHING = SMALL | {
    "controls": ("schedule", "rate", "power", "cluster", "sleep"),
    "offered_bps": 2e7,
    "packet_bits": 10_000,
    "speed_mps": 1,
    "power_cost": 0.3,
    "link_cost": 0.05,
}
IDS = [name for name in gym.registry if name.startswith("CellFree")]


def play(env, slots=10):
    """The view before each slot, and the step's outcome."""
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(slots):
        view = ObservationView(env.flat, env.unwrapped.config)
        yield view, *env.step(np.abs(env.action_space.sample()) - 0.4)


def assert_same(graph, other):
    assert sorted(graph) == sorted(other)
    for key in graph:
        np.testing.assert_array_equal(graph[key], other[key])


def test_the_features_are_the_views_columns_as_the_manual_scales_them():
    env = GraphObservation(gym.make(TASK, **EVERYTHING, observed_links=6))
    *_, (_, graph, *_) = play(env)
    view = ObservationView(env.flat, env.unwrapped.config)
    rates = view.expected_rate, view.allocated_rate, view.throughput, view.service_rate
    ue = [*np.sqrt(rates), view.active, view.covered, view.wait_slots / (view.wait_slots + 10)]
    ue += [np.sqrt(view.last_information), view.idle_slots / (view.idle_slots + 10)]
    ue += [np.sqrt(view.queue_bits / 10_000), view.head_bits / 10_000, view.head_age_slots / 50]
    np.testing.assert_allclose(graph["ue"], np.transpose(ue), rtol=1e-5)

    present, angle = view.link_ru >= 0, view.link_angle_rad
    assert present.sum() == 8 * 4
    link = np.stack([present, view.link_snr_db / 20, np.cos(angle), np.sin(angle)], -1)
    np.testing.assert_allclose(graph["link"], np.where(present[..., None], link, 0), atol=1e-6)
    np.testing.assert_array_equal(graph["link_ru"], view.link_ru)

    own = view.link_ru[:, 0] == np.arange(4)[:, None]
    np.testing.assert_allclose(
        graph["ru"][:, :2].T ** 2, [own.sum(1), own @ (1 * view.active)], 1e-6
    )
    np.testing.assert_allclose(graph["ru"][:, 2], view.ru_state / 2)
    np.testing.assert_allclose(graph["ru"][:, 6] ** 2, view.ru_queue_bits / 10_000, rtol=1e-5)


def test_a_batch_of_any_shape_gives_each_observations_graph():
    env = GraphObservation(gym.make(TASK, **EVERYTHING))
    flats, graphs = zip(*((env.flat, graph) for _, graph, *_ in play(env, 6)), strict=True)
    batch = np.reshape(flats, (3, 2, -1)).swapaxes(0, 1)
    batch.flags.writeable = False
    together = ObservationView(batch, env.unwrapped.config).graph()
    for index, graph in enumerate(graphs):
        assert_same({key: own[index % 2, index // 2] for key, own in together.items()}, graph)


@pytest.mark.parametrize(
    ("task", "fields"),
    [
        *((name, {"warmup_slots": 3}) for name in IDS),
        (TASK, EVERYTHING | {"reward": "exact"}),
        (TASK, SMALL | {"objective": "admission", "association": "conflict_graph"}),
        (TASK, SMALL | {"observed_links": 0, "objective": "max_min"}),
        (TASK, {"layout": Layout(np.full((2, 3), -np.inf), np.zeros((2, 3))), "power_cost": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore::cellfree_gym.layout.DoubtWarning")
def test_graphs_are_in_their_space_and_the_split_sums_to_the_reward(task, fields):
    env = GraphObservation(gym.make(task, **fields))
    for _, graph, reward, _, _, info in play(env):
        assert graph in env.observation_space
        assert max(np.abs(graph[key]).max(initial=0) for key in ("ue", "ru", "link")) < 10
        assert info["ue_rewards"].sum() + info["ru_rewards"].sum() == pytest.approx(reward)


def test_each_node_bears_its_cost_and_the_ues_share_the_rest_by_marginal_utility():
    env = GraphObservation(gym.make(TASK, **EVERYTHING | {"offered_bps": None, "objective": 2}))
    for view, _, reward, _, _, info in play(env):
        power, links = 0.3 * info["ru_power"] / 4, 0.05 * info["serving_links"] / view.covered.sum()
        np.testing.assert_allclose(info["ru_rewards"], -power)
        credits = info["service_rates"] / view.throughput**2
        shares = credits / credits.sum() if credits.any() else view.covered / view.covered.sum()
        expected = shares * (reward + power.sum() + links.sum()) - links
        np.testing.assert_allclose(info["ue_rewards"], expected, atol=1e-6)


def test_on_time_pays_each_ue_for_its_own_packets():
    fields = {"offered_bps": 2e7, "packet_bits": 10_000, "objective": "on_time"}
    infos = [info for *_, info in play(GraphObservation(gym.make(TASK, **SMALL, **fields)))]
    delivered = np.array([info["delivered_packets"] for info in infos])
    assert delivered.any()
    np.testing.assert_allclose([info["ue_rewards"] for info in infos], delivered / (2 * 8))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_wrapping_a_vector_env_equals_wrapping_each_env(mode):
    outer = GraphObservation(gym.make_vec(TASK, 2, autoreset_mode=mode, **EVERYTHING))
    makers = [lambda: GraphObservation(gym.make(TASK, **EVERYTHING))] * 2
    inner = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert outer.observation_space == inner.observation_space
    assert_same(outer.reset(seed=3)[0], inner.reset(seed=3)[0])
    outer.action_space.seed(0)
    for _ in range(15):
        action = np.abs(outer.action_space.sample())
        (graph, *_, infos), (expected, *_, wanted) = outer.step(action), inner.step(action)
        assert_same(graph, expected)
        if "final_obs" in wanted:
            assert_same(infos["final_obs"][1], wanted["final_obs"][1])
            assert not infos["ue_rewards"].any()
            infos, wanted = infos["final_info"], wanted["final_info"]
        for key in ("ue_rewards", "ru_rewards", "_ue_rewards"):
            np.testing.assert_allclose(infos[key], wanted[key], atol=1e-12)


def test_a_vec_env_gives_what_the_env_gives_up_to_its_last_observation():
    envs = GraphObservation(CellFreeVecEnv(2, **EVERYTHING))
    env = GraphObservation(gym.make(TASK, **EVERYTHING))
    envs.seed(4)
    envs.reset(), env.reset(seed=5)
    for _ in range(12):
        graphs, _, done, infos = envs.step(np.ones((2, 8)))
        graph, *_, info = env.step(np.ones(8))
        own = infos[1]["terminal_observation"] if done[1] else {k: graphs[k][1] for k in graphs}
        assert_same(own, graph)
        np.testing.assert_allclose(infos[1]["ue_rewards"], info["ue_rewards"], atol=1e-6)
    assert done.all()


def test_it_follows_a_new_config_and_survives_a_pickle():
    env = GraphObservation(gym.make(TASK, **SMALL))
    env.unwrapped.config = env.unwrapped.config.replace(objective="sum_rate")
    env.reset(seed=0)
    *_, info = pickle.loads(pickle.dumps(env)).step(np.ones(8))
    np.testing.assert_allclose(info["ue_rewards"], info["service_rates"] / 8, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TASK,
        lambda: gym.make("CartPole-v1"),
        lambda: gym.make_vec("CartPole-v1", 2),
        lambda: PerUeVecEnv(1, **SMALL),
        lambda: gym.wrappers.FrameStackObservation(gym.make(TASK, **SMALL), 2),
        lambda: GraphObservation(gym.make(TASK, **SMALL)),
    ],
)
def test_it_refuses_what_is_not_our_observation(make):
    with pytest.raises(ValueError, match="GraphObservation needs"):
        GraphObservation(make())


def neediest(graph):
    return 1 / (graph["ue"][:, 2] + 0.1)


@pytest.mark.parametrize("ues", [8, 11])
def test_evaluate_scores_a_function_of_the_graph_at_any_size(ues):
    config = gym.make(TASK, **SMALL).unwrapped.config.replace(num_ues=ues)
    policies = {
        "flat": lambda flat: 1 / (np.sqrt(ObservationView(flat, config).throughput) + 0.1),
        "class": Trained(neediest, wrap=GraphObservation),
        "env": Trained(neediest, wrap=GraphObservation(gym.make(TASK, **SMALL))),
        "vector": Trained(neediest, wrap=GraphObservation(gym.make_vec(TASK, 2, **SMALL))),
        "VecEnv": Trained(neediest, wrap=GraphObservation(CellFreeVecEnv(2, **SMALL))),
    }
    results = evaluate(policies, range(2), config=config, progress=False)
    for name in policies:
        np.testing.assert_array_equal(results.throughputs(name), results.throughputs("flat"))


@pytest.mark.parametrize("normalised", [False, True])
def test_evaluate_scores_an_sb3_model_as_a_loop_by_hand_does(normalised, tmp_path):
    envs = GraphObservation(CellFreeVecEnv(1, **SMALL))
    envs = VecNormalize(envs, norm_obs_keys=["ue"]) if normalised else envs
    model = PPO("MultiInputPolicy", envs, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    model.save(tmp_path / "model.zip")
    policies = {"live": model} if normalised else {"live": model, "zip": tmp_path / "model.zip"}
    results = evaluate(policies, [7], config=envs.get_attr("config")[0], progress=False)

    envs.training, served = False, 0
    envs.seed(7)
    graphs = envs.reset()
    for _ in range(12):
        graphs, _, _, (info,) = envs.step(model.predict(graphs, deterministic=True)[0])
        served += info["service_rates"] / 12
    assert served.any()
    for name in policies:
        np.testing.assert_allclose(results.throughputs(name).ravel(), served, rtol=1e-6)
