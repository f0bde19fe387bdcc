import itertools
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import cellfree_agents
from cellfree_agents import PPOScheduler, SchedulingPolicy
from cellfree_agents.ppo import network, scheduler
from cellfree_agents.ppo.policy import as_tensors, embed
from cellfree_agents.training.ppo import Rollout, advantages, difference_rewards, predict_sinr
from cellfree_agents.weights import SHIPPED, load_weights
from cellfree_gym import TUNING_SEEDS, Config, Layout, ObservationView, evaluate
from cellfree_gym.interface.observation import LINK_COLUMNS, UE_COLUMNS
from cellfree_gym.network.links import angular_support

TINY = Config(num_ues=12, max_active=5, num_rus=4, area_side_m=25, warmup_slots=30)


def shipped_policy(config):
    env = gym.make("CellFreeUL-v0", config=config)
    policy = SchedulingPolicy(env.observation_space, env.action_space, lambda _: 1e-3, config)
    policy.load_weights()
    return policy


def twin_action(config, observation):
    twin = PPOScheduler()
    twin.reset(config, 0)
    return twin.act(observation)


@pytest.mark.parametrize(
    "config",
    [
        Config(warmup_slots=30),
        TINY.replace(num_antennas=64),
        TINY.replace(objective="max_min"),
        TINY.replace(objective="sum_rate", max_active=50),
        TINY.replace(observed_links=0),
        TINY.replace(num_ues=1, num_rus=1),
        TINY.replace(tx_power_dbm=-62),
        TINY.replace(tx_power_dbm=40),
        Config(num_ues=320, num_rus=36, max_active=120, area_side_m=90, warmup_slots=10),
    ],
)
@pytest.mark.parametrize("mode", ["scores", "mask"])
def test_the_twin_acts_as_the_torch_policy(observe, config, mode):
    config = config.replace(action_mode=mode)
    observation = observe(config)
    expected, _ = shipped_policy(config).predict(observation, deterministic=True)
    action = twin_action(config, observation)
    assert np.isfinite(action).all()
    np.testing.assert_allclose(action, expected, atol=2e-3)
    assert not (action > 0)[~ObservationView(observation, config).covered].any()
    assert mode == "scores" or action.sum() <= config.max_active


@pytest.mark.parametrize("mode", ["scores", "mask"])
def test_permuting_the_ues_permutes_the_distribution(observe, mode):
    config = TINY.replace(action_mode=mode)
    policy, order = shipped_policy(config), np.random.default_rng(0).permutation(12)
    rows = torch.tensor(observe(config)).reshape(12, -1)
    observations = torch.stack([rows.flatten(), rows[order].flatten()])
    with torch.no_grad():
        distribution = policy.get_distribution(observations).distribution
        action = torch.linspace(-1, 1, 12) if mode == "scores" else (torch.arange(12) < 5).float()
        actions = torch.stack([action, action[order]])
        values, log_probs, _ = policy.evaluate_actions(observations, actions)
    assert distribution.mean[0].std() > 0.05
    for moment in (distribution.mean, distribution.stddev):
        torch.testing.assert_close(moment[1], moment[0, order], atol=1e-3, rtol=0)
    torch.testing.assert_close(values[0], values[1])
    torch.testing.assert_close(log_probs[0], log_probs[1], atol=0, rtol=1e-3)


def test_renumbering_the_rus_changes_nothing(observe):
    rng = np.random.default_rng(0)
    snr_db, angles = rng.uniform(-10, 15, (4, 12)), rng.uniform(-1, 1, (4, 12))
    config = TINY.replace(layout=Layout(snr_db, angles))
    observation = observe(config)
    renumbered = observation.reshape(12, -1).copy()
    rus = renumbered[:, UE_COLUMNS::LINK_COLUMNS]
    rus[rus >= 0] = 0.75 - rus[rus >= 0]
    assert not np.array_equal(renumbered.ravel(), observation)
    actions = [twin_action(config, each) for each in (observation, renumbered.ravel())]
    np.testing.assert_allclose(*actions, atol=1e-3)


def test_a_batch_of_mixed_layouts_equals_its_rows(observe):
    cases = [(1, 3), (0, 4), (1, 5), (2, 6), (1, 7), (0, 8)]
    observations = np.stack([observe(TINY, seed, slots) for seed, slots in cases])
    actions, _ = shipped_policy(TINY).predict(observations, deterministic=True)
    np.testing.assert_allclose(actions, [twin_action(TINY, row) for row in observations], atol=1e-3)


@pytest.mark.parametrize(("antennas", "spread"), [(8, np.pi / 8), (64, np.pi / 8), (6, 4.5)])
def test_the_graph_holds_the_shared_beams(observe, antennas, spread):
    config = TINY.replace(num_antennas=antennas, angular_spread_rad=spread)
    view = ObservationView(observe(config), config)
    first, count = angular_support(view.link_angle_rad.astype(float), config)
    beams = {
        (ue, view.link_ru[ue, rank]): {
            (first[ue, rank] + step) % antennas for step in range(count[ue, rank])
        }
        for ue, rank in itertools.product(range(12), range(4))
    }
    expected = np.zeros((12, 12))
    for source, victim in itertools.permutations(range(12), 2):
        for ru in range(4):
            own = beams[victim, ru]
            expected[source, victim] += len(own & beams[source, ru]) / len(own)
    graph, found = network.read_graph(view, config), np.zeros((12, 12))
    found[graph.source, graph.victim] = np.bincount(graph.pair, graph.shared[:, 0])
    assert expected.any()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("dense_ues", [0, 300])
def test_reading_the_graph_in_parts_changes_no_score(observe, monkeypatch, dense_ues):
    config = TINY.replace(num_antennas=2)
    observation = observe(config)
    monkeypatch.setattr(network, "MAX_SOURCES_PER_RU", 5)
    expected, _ = shipped_policy(config).predict(observation, deterministic=True)
    monkeypatch.setattr(network, "_CANDIDATES_AT_ONCE", 100)
    monkeypatch.setattr(scheduler, "_MAX_DENSE_UES", dense_ues)
    parts = network.read_graph_in_parts(ObservationView(observation, config), config)
    assert [len(part.ues) for part in parts] == [5, 5, 2]
    np.testing.assert_allclose(twin_action(config, observation), expected, atol=2e-3)


def test_the_scheduler_follows_links_that_change(observe):
    before, after, twin = observe(TINY, 0), observe(TINY, 1), PPOScheduler()
    twin.reset(TINY, 0)
    twin.act(before)
    actions = [twin.act(after) for _ in range(25)]
    assert not np.allclose(actions[0], actions[-1], atol=0.01)
    np.testing.assert_array_equal(actions[-1], twin_action(TINY, after))


def test_the_critic_credits_each_ue_with_the_difference_that_it_makes(observe):
    view = ObservationView(observe(TINY), TINY)
    arrays = load_weights(SHIPPED / "ppo.npz").arrays
    parameters = {name: torch.tensor(array) for name, array in arrays.items()}
    embedding = embed(parameters, [network.read_graph(view, TINY)])
    batch = ObservationView(observe(TINY)[None, None], TINY)
    state = as_tensors(network.read_state(batch, TINY))

    def slot_utility(active):
        channels, sharpness = predict_sinr(parameters, embedding, state, active)
        sinr = channels.sum(-2) + network.MIN_SINR
        success = 1 / (1 + ((2**state.allocated_rate - 1) / sinr) ** sharpness)
        rates = state.allocated_rate * success + network.INFORMATION_WEIGHT * sinr.log1p()
        return (active * state.weight * rates).sum()

    active = (torch.arange(12) % 3 == 0).float()[None, None]
    expected = [
        slot_utility(active.index_fill(-1, ue, 1)) - slot_utility(active.index_fill(-1, ue, 0))
        for ue in torch.arange(12)
    ]
    prediction = predict_sinr(parameters, embedding, state, active)
    found = difference_rewards(*prediction, embedding.interference, state, active)
    torch.testing.assert_close(found[0, 0], torch.stack(expected), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("places", "gains"), [(1, [0.5, -0.5]), (2, [0.0, 0.0])])
def test_the_advantage_favours_the_better_ue_only_when_places_are_short(places, gains):
    torch.manual_seed(0)
    scores = torch.full((20_000, 2), 0.5)
    actions = scores + 0.05 * torch.randn_like(scores)
    active = torch.zeros_like(scores).scatter(1, actions.topk(places).indices, 1)
    rollout = Rollout(scores, actions, active, torch.zeros_like(scores))
    advantage = advantages(torch.tensor([2.0, 1.0]), rollout, 0.05, places)
    direction = (advantage * (actions - scores) / 0.05).mean(0)
    np.testing.assert_array_equal(direction.round(decimals=2).sign(), np.sign(gains))


@pytest.mark.parametrize("mode", ["scores", "mask"])
def test_stock_ppo_trains_saves_and_loads_the_policy(tmp_path, mode):
    env = gym.make("CellFreeUL-v0", config=TINY, action_mode=mode, episode_slots=10)
    options = {"policy_kwargs": {"config": env.unwrapped.config}, "n_steps": 32, "batch_size": 16}
    model = PPO(SchedulingPolicy, env, n_epochs=1, seed=0, **options)
    before = {name: value.clone() for name, value in model.policy.actor.items()}
    model.learn(32)
    assert not any(torch.equal(before[name], value) for name, value in model.policy.actor.items())
    model.save(tmp_path / "model.zip")
    model.policy.save(tmp_path / "policy.pt")
    observation, _ = env.reset(seed=1)
    expected, _ = model.predict(observation, deterministic=True)
    for loaded in (PPO.load(tmp_path / "model.zip"), SchedulingPolicy.load(tmp_path / "policy.pt")):
        np.testing.assert_array_equal(loaded.predict(observation, deterministic=True)[0], expected)
    assert not evaluate({"it": model}, [0], config=env.unwrapped.config, progress=False).failures


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs policy_kwargs"),
        ({"config": Config()}, "observations have shape"),
        ({"config": TINY.replace(action_mode="mask")}, "action_mode='mask'"),
        ({"config": TINY, "net_arch": [8]}, "takes no net_arch"),
    ],
)
def test_the_policy_names_a_wrong_option(options, cause):
    with pytest.raises(ValueError, match=cause):
        PPO(SchedulingPolicy, gym.make("CellFreeUL-v0", config=TINY), policy_kwargs=options)


def test_the_shipped_agent_beats_pfs_on_a_bare_env():
    results = evaluate(["pfs", "ppo"], TUNING_SEEDS[100:103], progress=False)
    assert results.gain("ppo").mean > 0.08


def test_the_scheduler_reports_its_training_and_a_far_config():
    twin = PPOScheduler()
    with pytest.raises(ValueError, match="call reset"):
        twin.act(np.zeros(3700))
    twin.reset(Config(), 0)
    assert twin.cautions() == []
    assert twin.parameters()["training_steps"] > 0
    twin.reset(Config(num_antennas=32), 0)
    assert "num_antennas is 32" in twin.cautions()[0]


def test_it_says_that_it_takes_a_share_objective_for_proportional_fairness(make_weights, observe):
    config, arrays = TINY.replace(objective="admission"), load_weights(SHIPPED / "ppo.npz").arrays
    twin, observation = PPOScheduler(make_weights(config, arrays=arrays)), observe(TINY)
    twin.reset(config, 0)
    assert twin.cautions() == ["it schedules for proportional fairness, not admission"]
    np.testing.assert_array_equal(twin.act(observation), twin_action(TINY, observation))


def test_the_scheduler_runs_without_torch():
    code = """
import sys
sys.modules["torch"] = None
from cellfree_agents import *
import cellfree_agents, cellfree_gym, cellfree_gym.cli
twin = PPOScheduler()
twin.reset(cellfree_gym.Config(num_ues=2, observed_links=0), 0)
assert (twin.act([1, 1, 1, 0, 0, 1, 0] * 2) > 0).all()
assert cellfree_gym.evaluate(["graph"], [0], num_ues=4, episode_slots=3).throughputs("graph").any()
assert cellfree_gym.cli.main(["train", "ppo"]) == 1
cellfree_agents.SchedulingPolicy
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    hint = 'needs torch: in the project\'s folder, run pip install ".[train]"'
    assert f"error: cellfree-gym train {hint}" in run.stderr
    assert f"ImportError: SchedulingPolicy {hint}" in run.stderr
    assert not hasattr(cellfree_agents, "Other")
