"""The `graph` agent: its network, its search, its training and its shipped weights."""

import runpy
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import cellfree_gym
from cellfree_agents import GraphScheduler
from cellfree_agents.graph import network
from cellfree_agents.training import graph as training
from cellfree_agents.training import run
from cellfree_agents.training.trainer import Job
from cellfree_agents.weights import SHIPPED, Weights, load_weights
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator, evaluate
from cellfree_gym.cli import main
from cellfree_gym.envs.tasks import TASKS, task_config

EVERYTHING = [
    *("num_ues=6", "max_active=3", "num_rus=2", "warmup_slots=5", "episode_slots=6"),
    *("offered_bps=2e7", "objective=on_time", "power_cost=0.1", "link_cost=0.01"),
    "controls=schedule,rate,power,cluster,sleep",
]


def score(policy, config, episodes=1):
    results = evaluate({"it": policy}, TUNING_SEEDS[:episodes], config=config, progress=False)
    return results.values("it", "objective").mean()


def outputs_for(graph, action, convert=np.asarray):
    """The downlink's weights, and all that they make of a graph and an action."""
    arrays = load_weights(SHIPPED / "graph-downlink.npz").arrays
    weights = {name: convert(array) for name, array in arrays.items()}
    embedding = network.embed(weights, graph["link"], graph["link_ru"], convert)
    state = network.read_state(weights, embedding, convert(np.tile(graph["ue"].T, (2, 1))))
    return weights, embedding, network.predict(weights, embedding, state, action)


@pytest.fixture(scope="module")
def case():
    config = Config(num_ues=12, num_rus=4, max_active=5, warmup_slots=10)
    simulator, rng = Simulator(config), np.random.default_rng(0)
    simulator.reset(TUNING_SEEDS[0])
    sends, power = rng.random((2, 1, 12), np.float32)
    action = network.Action(sends, power, rng.random((1, 10, 12), np.float32).round())
    return ObservationView(simulator.observation(), config).graph(), action


def test_the_gradients_by_hand_are_those_of_torch(case):
    graph, action = case
    weights, embedding, seen = outputs_for(graph, action)
    slopes = np.random.default_rng(1).standard_normal((1, 2, 12), np.float32)
    found = network.gradients(weights, embedding, action, seen, slopes)

    leaves = network.Action._make(torch.tensor(part, requires_grad=True) for part in action)
    outputs = outputs_for(graph, leaves, torch.tensor)[2].outputs
    np.testing.assert_allclose(seen.outputs, outputs.detach(), atol=1e-4)
    (outputs * torch.tensor(slopes * action.sends[:, None])).sum().backward()
    by_power = 4 * action.sends * (found.power_gain - found.power_cost)
    ours = -found.sending_cost, by_power
    for own, leaf in zip(ours, leaves[:2], strict=True):
        assert leaf.grad.abs().max() > 0.01
        np.testing.assert_allclose(own, leaf.grad, atol=1e-4, rtol=1e-3)


def test_flipping_each_link_at_once_equals_flipping_one_at_a_time(case):
    graph, action = case
    weights, embedding, seen = outputs_for(graph, action)
    state = network.read_state(weights, embedding, np.tile(graph["ue"].T, (2, 1)))
    flipped = network.flip_links(weights, state, action, seen)
    for link in range(4):
        links = np.abs(action.links - (np.arange(10) == link)[:, None])
        alone = network.predict(weights, embedding, state, action._replace(links=links))
        np.testing.assert_allclose(flipped[link], alone.outputs, atol=1e-3)


def test_renumbering_the_ues_and_rus_only_reorders_the_prediction(case):
    graph, action = case
    order, names = np.random.default_rng(2).permutation(12), np.array([2, 0, 3, 1, -1])
    other = {key: graph[key][order] for key in ("ue", "link")}
    other["link_ru"] = names[graph["link_ru"][order]]
    reordered = outputs_for(other, action._make(part[..., order] for part in action))[2].outputs
    np.testing.assert_allclose(reordered, outputs_for(*case)[2].outputs[..., order], atol=1e-4)


@pytest.mark.parametrize("task", TASKS)
def test_each_task_gets_its_own_weights_and_they_beat_random(task):
    config, policy = task_config(task, episode_slots=200), GraphScheduler()
    assert score(policy, config) > 1.05 * score("random", config)
    policy.reset(config)
    assert policy.cautions() == []
    command = policy._weights.recipe.command
    assert command.partition(" --env ")[2] == ("" if task == "CellFreeUL-v0" else task)


def test_the_papers_weights_carry_over_to_half_the_size():
    config = Config(num_ues=50, max_active=20, num_rus=6, area_side_m=35.4, episode_slots=200)
    assert score("graph", config) > 1.12 * score("pfs", config)


def test_weights_of_another_task_leave_its_controls_alone_and_say_so(tiny):
    config = tiny.replace(controls=("schedule", "power", "cluster", "sleep"), observed_links=1)
    policy, simulator = GraphScheduler(SHIPPED / "graph.npz"), Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    action = policy.act(simulator.observation())
    assert np.count_nonzero(action) == simulator.step(action).active.sum() > 0
    assert "controls is schedule,power,cluster,sleep" in policy.cautions()[0]


def test_it_learns_the_small_task_from_nothing(monkeypatch):
    monkeypatch.setattr(training, "_ENVS", 2)
    monkeypatch.setattr(training, "_EPOCHS", 5)
    config = task_config("CellFreeUL-Small-v0", episode_slots=80)
    torch.manual_seed(0)
    trainer, rng = training.GraphTrainer(Job(config, 0, 480)), np.random.default_rng(0)
    for done in range(0, 480, 160):
        list(trainer.run_round(done, rng))
    recipe = load_weights(SHIPPED / "graph-small.npz").recipe
    trained = GraphScheduler(Weights("graph", trainer.arrays(), recipe))
    assert score(trained, config, 2) > 1.3 * score("random", config, 2)


def test_a_run_with_all_controls_resumes_into_the_same_weights(tmp_path, monkeypatch):
    def train(folder):
        options = [word for setting in EVERYTHING for word in ("--set", setting)]
        options += ["--steps", "24", "--evaluations", "0", "--out", str(tmp_path / folder)]
        main(["train", "graph", *options])
        return load_weights(tmp_path / folder)

    def cut_off(trainer, done, rng):
        if done:
            raise KeyboardInterrupt
        return whole_round(trainer, done, rng)

    monkeypatch.setattr(training, "_ENVS", 2)
    monkeypatch.setattr(run, "_CHECKPOINT_INTERVAL_S", 0)
    whole_round = training.GraphTrainer.run_round
    with monkeypatch.context() as patch:
        patch.setattr(training.GraphTrainer, "run_round", cut_off)
        half = train("cut")
    resumed, unbroken = train("cut"), train("whole")
    assert (half.recipe.steps, resumed.recipe.steps) == (12, 24)
    assert not np.array_equal(half.arrays["value.in.weight"], resumed.arrays["value.in.weight"])
    for name, array in unbroken.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array)


def test_what_it_cannot_run_is_refused_by_name(tiny):
    weights = load_weights(SHIPPED / "graph.npz")
    lacking = {name: array for name, array in weights.arrays.items() if name != "turns"}
    with pytest.raises(ValueError, match="'turns'"):
        GraphScheduler(replace(weights, arrays=lacking))
    with pytest.raises(ValueError, match="weights of 'ppo'"):
        GraphScheduler(SHIPPED / "ppo.npz")
    with pytest.raises(ValueError, match="must be the path"):
        GraphScheduler(3)
    with pytest.raises(ValueError, match="observed_links"):
        GraphScheduler().reset(tiny.replace(observed_links=0))
    with pytest.raises(ValueError, match="at most 1,000"):
        GraphScheduler().reset(tiny.replace(num_ues=1001))
    with pytest.raises(RuntimeError, match="reset"):
        GraphScheduler().act(np.zeros(3))


def test_the_example_trains_and_compares(monkeypatch, capsys):
    pytest.importorskip("torch_geometric")
    monkeypatch.setattr(sys, "argv", ["train_pyg.py", "3", "1"])
    monkeypatch.setattr(cellfree_gym, "evaluate", partial(evaluate, episode_slots=5))
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "train_pyg.py"))
    assert "mine" in capsys.readouterr().out
