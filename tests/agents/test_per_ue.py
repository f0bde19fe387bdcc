import numpy as np
import pytest
import torch

from cellfree_agents import PerUeScheduler
from cellfree_agents.loading import load_model
from cellfree_agents.per_ue import forward
from cellfree_agents.training.per_ue import TRACE_DECAY, PerUeTrainer
from cellfree_agents.training.trainer import Job
from cellfree_agents.weights import load_weights
from cellfree_gym import TUNING_SEEDS, Config, evaluate
from cellfree_gym.cli import main
from cellfree_gym.envs.per_ue.spaces import COLUMNS
from cellfree_gym.envs.tasks import task_config

HALF = {"num_ues": 50, "max_active": 20, "num_rus": 6, "area_side_m": 35.4, "episode_slots": 400}


def objectives(policies, **keywords):
    results = evaluate(policies, TUNING_SEEDS[:2], progress=False, **HALF, **keywords)
    return [results.values(name, "objective").mean() for name in policies]


@pytest.mark.parametrize(
    ("task", "rival", "factor"),
    [
        ("CellFreeUL-v0", "pfs", 1.1),
        ("CellFreeUL-Mobile-v0", "pfs", 1.45),
        ("CellFreeUL-Traffic-v0", "max-weight", 1.05),
    ],
)
def test_the_shipped_weights_beat_the_tasks_rule(task, rival, factor):
    ours, theirs = objectives({"ours": "per-ue", "theirs": rival}, env=task)
    assert ours > factor * theirs


def test_no_ue_of_the_small_network_is_given_up():
    results = evaluate(["per-ue"], TUNING_SEEDS[:8], env="CellFreeUL-Small-v0", progress=False)
    assert results.values("per-ue", "minimum").min() > 0.3


def test_it_admits_the_few_who_can_reach_a_high_target():
    (share,) = objectives({"ours": "per-ue"}, objective="admission", target_throughput=2.5)
    assert share > 0.1


@pytest.mark.parametrize(
    ("task", "fields", "caution"),
    [
        ("CellFreeUL-v0", {"objective": "max_min"}, None),
        ("CellFreeUL-v0", {"speed_mps": 1}, "speed_mps is 1 (trained on None)"),
        ("CellFreeUL-Mobile-v0", {"speed_mps": 8}, None),
        ("CellFreeUL-Mobile-v0", {"speed_mps": 30}, "speed_mps is 30 (trained on 1)"),
        ("CellFreeUL-Mobile-v0", {"offered_bps": 6e6}, "offered_bps is 6e+06 (trained on None)"),
        ("CellFreeUL-Traffic-v0", {"packet_bits": 12_000, "deadline_slots": 10}, None),
    ],
)
def test_it_picks_its_weights_by_the_config_and_says_when_they_are_far(task, fields, caution):
    scheduler = PerUeScheduler()
    assert (scheduler.cautions(), scheduler.parameters()["training_seed"]) == ([], 0)
    scheduler.reset(task_config(task, **fields))
    assert [caution in text for text in scheduler.cautions()] == [True] * bool(caution)


def test_training_from_nothing_beats_pfs_and_leaves_unused_parts_at_zero(make_weights):
    config = Config(**HALF | {"episode_slots": 200, "warmup_slots": 100})
    torch.manual_seed(0)
    trainer, done = PerUeTrainer(Job(config, 0, 3200)), 0
    assert not forward(trainer.arrays(), np.ones((1, len(COLUMNS)))).any()
    while done < 3200:
        done += sum(p.steps for p in trainer.run_round(done, np.random.default_rng(done)))
    arrays = trainer.arrays()
    trained = PerUeScheduler(make_weights(config, "per-ue", arrays))
    ours, pfs = objectives({"ours": trained, "pfs": "pfs"})
    assert ours > 1.05 * pfs
    assert not arrays["weight_0"][COLUMNS.index("power") :].any()
    assert not arrays["weight_2"][:, 1:].any()


def test_returns_mix_rewards_and_values_as_by_hand(tiny):
    trainer = PerUeTrainer(Job(tiny, 0, 1, discount=0.5))
    trainer._critic["bias_2"].data[:] = 4
    returns = trainer._returns(torch.zeros(3, 1, len(COLUMNS)), torch.tensor([[1.0], [3.0]]))
    last = 3 + 0.5 * 4
    first = 1 + 0.5 * (TRACE_DECAY * last + (1 - TRACE_DECAY) * 4)
    assert returns[:, 0].tolist() == pytest.approx([first, last])


def test_the_command_trains_all_controls_with_a_discount(tmp_path, tiny_options, capsys):
    options = ["--env", "CellFreeUL-Mobile-v0", "--set", "controls=schedule,rate,power"]
    options += [*tiny_options, "--steps", "640", "--evaluations", "0", "--out", str(tmp_path)]
    assert main(["train", "per-ue", *options, "--discount", "0.5"]) == 0
    weights = load_weights(tmp_path)
    assert "--discount 0.5" in weights.recipe.command
    assert weights.arrays["bias_2"].all()
    assert isinstance(load_model(tmp_path), PerUeScheduler)
    for words, cause in [
        (["per-ue", *options], "discount is 0.5 there"),
        (["per-ue", "--discount", "1"], "below 1"),
        (["ppo", "--discount", "0.5"], "an option of per-ue"),
    ]:
        assert main(["train", *words]) != 0
        assert cause in capsys.readouterr().err
