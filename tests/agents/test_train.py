import csv
import json
import runpy
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cellfree_agents import PPOScheduler, command
from cellfree_agents.loading import load_model
from cellfree_agents.training import curve, run, stock
from cellfree_agents.training import ppo as ppo_trainer
from cellfree_agents.training.trainer import Job
from cellfree_agents.weights import load_weights
from cellfree_gym import TRAINING_SEEDS, TUNING_SEEDS, evaluate
from cellfree_gym.cli import main
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.jobs.store import locked
from cellfree_gym.sb3 import CellFreeVecEnv
from cellfree_gym.simulator import Simulator

FIELDS = {"num_ues": 8, "max_active": 3, "num_rus": 2, "warmup_slots": 10, "episode_slots": 8}
TINY = [word for name, value in FIELDS.items() for word in ("--set", f"{name}={value}")]
SAMPLE = Path(__file__).parent / "samples" / "run-v1"


def train(out, *options, agent="ppo"):
    budget = ["--steps", "384", "--evaluations", "3", "--episodes", "1"]
    return main(["train", agent, "--out", str(out), *TINY, *budget, *options])


def parameters_in(out):
    if (out / "weights.npz").exists():
        return np.concatenate([array.ravel() for array in load_weights(out).arrays.values()])
    return PPO.load(out / "model.zip").policy.parameters_to_vector()


def curve_in(out):
    with (out / "curve.csv").open() as file:
        return [row | {"cpu_seconds": None} for row in csv.DictReader(file)]


def contents(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert train(out) == 0
    return out


@pytest.fixture
def quick(monkeypatch):
    """No figures, and short rounds for the stock trainer."""
    monkeypatch.setattr(curve, "save_figure", lambda *_: None)
    monkeypatch.setattr(stock, "ROLLOUT_SLOTS", 8)
    monkeypatch.setattr(stock, "ROLLOUTS_PER_ROUND", 2)


def test_a_run_leaves_its_recipe_logs_and_curve(finished):
    recipe = load_weights(finished).recipe
    assert recipe.command.startswith("cellfree-gym train ppo --steps 384 --seed 0 --set num_ues=8")
    assert (recipe.steps, recipe.config["num_ues"]) == (384, 8)
    points = curve_in(finished)
    assert [point["steps"] for point in points] == ["128", "256", "384"]
    policies = {"ppo": load_model(finished), "pfs": "pfs"}
    results = evaluate(policies, TUNING_SEEDS[:1], progress=False, **FIELDS)
    for name in policies:
        assert float(points[-1][name]) == results.values(name, "objective").mean()
    logs = EventAccumulator(str(finished / "tensorboard")).Reload()
    assert [event.step for event in logs.Scalars("objective/ppo")] == [128, 256, 384]
    assert logs.Scalars("train/clip_fraction")
    for name in ("geometric_mean", "minimum", "percentile_10", "jain_index", "outage_share"):
        logged = logs.Scalars(f"fairness/{name}")[-1].value
        assert logged == pytest.approx(results.values("ppo", name).mean())
    assert (finished / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_compare_takes_the_folder_and_the_file(finished, capsys):
    specs = [f"folder={finished}", f"file={finished / 'weights.npz'}"]
    assert main(["compare", *specs, "--episodes", "2", "--jobs", "1", *TINY]) == 0
    printed = capsys.readouterr().out
    assert "folder" in printed
    assert "far from" not in printed


@pytest.mark.filterwarnings("ignore:.*holds pickles")
@pytest.mark.parametrize(
    ("agent", "failure"),
    [("ppo", OSError(28, "No space left")), ("mlp", KeyboardInterrupt()), ("per-ue", OSError())],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, quick, agent, failure):
    assert train(tmp_path / "whole", agent=agent) == 0
    save = run.RunFolder.save_checkpoint

    def fail_later(self, content):
        if content["steps"] > 128:
            raise failure
        save(self, content)

    with monkeypatch.context() as patch:
        patch.setattr(run.RunFolder, "save_checkpoint", fail_later)
        assert train(tmp_path / "broken", agent=agent) != 0
    with pytest.warns(UserWarning, match="unfinished: 128 of 384"):
        load_model(tmp_path / "broken")
    assert train(tmp_path / "broken", agent=agent) == 0
    np.testing.assert_array_equal(*(parameters_in(tmp_path / name) for name in ("whole", "broken")))
    assert curve_in(tmp_path / "broken") == curve_in(tmp_path / "whole")


def test_an_evaluation_that_is_cut_off_is_done_on_resuming(finished, tmp_path, monkeypatch, quick):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(curve.Curve, "add", interrupt)
        assert train(tmp_path) == 130
    assert train(tmp_path) == 0
    assert curve_in(tmp_path) == curve_in(finished)
    logs = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in logs.Scalars("objective/ppo")] == [128, 256, 384]


def test_a_folder_in_use_is_refused(finished, capsys):
    before = contents(finished)
    with locked(finished):
        assert train(finished, "--overwrite") == 1
    assert "in use by another run" in capsys.readouterr().err
    assert contents(finished) == before


def test_a_lack_of_memory_gets_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ppo_trainer.PPOTrainer, "run_round", lambda *_: torch.empty(2**58))
    assert train(tmp_path) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("error: out of memory")


def test_the_env_is_recorded_and_hinted(tmp_path, capsys):
    env = "CellFreeUL-Small-v0"
    options = ["--env", env, "--steps", "16", "--evaluations", "0", "--out", str(tmp_path)]
    assert main(["train", "ppo", *options]) == 0
    recipe = load_weights(tmp_path).recipe
    assert (recipe.config["num_ues"], recipe.command.split()[-2:]) == (6, ["--env", env])
    assert json.loads((tmp_path / "training.json").read_text())["env"] == env
    assert capsys.readouterr().out.endswith(f" --env {env}\n")


@pytest.mark.parametrize(
    ("platform", "line"), [("win32", r'runs\a "my run" a=1'), ("linux", r"'runs\a' 'my run' a=1")]
)
def test_the_hint_is_quoted_for_the_shell(monkeypatch, platform, line):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        quoted = command._for_this_shell([r"runs\a", "my run", "a=1"])
    assert quoted == line


@pytest.mark.parametrize(
    ("options", "agent", "cause"),
    [
        (["--seed", "1"], "ppo", "seed is 0 there and 1 here"),
        (["--steps", "500"], "ppo", "steps is 384 there and 500 here"),
        (["--set", "objective=max_min"], "ppo", "objective is 'proportional_fair' there"),
        ([], "mlp", "agent is 'ppo' there"),
    ],
)
def test_another_run_is_left_untouched(finished, capsys, options, agent, cause):
    before = contents(finished)
    assert train(finished, *options, agent=agent) == 1
    assert cause in capsys.readouterr().err
    assert contents(finished) == before


def test_overwrite_replaces_the_run_and_keeps_other_files(finished, tmp_path, quick):
    out = shutil.copytree(finished, tmp_path / "run")
    (out / "notes.txt").write_text("mine")
    assert train(out, "--seed", "1", "--evaluations", "0", "--overwrite") == 0
    assert not np.array_equal(parameters_in(out), parameters_in(finished))
    assert not (out / "curve.csv").exists()
    assert len(list((out / "tensorboard").iterdir())) == 1
    assert (out / "notes.txt").read_text() == "mine"


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[200] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (flip_a_bit, "checkpoint.pt is damaged"),
        (lambda file: torch.save({"version": 1, "run": Path()}, file), "checkpoint.pt is damaged"),
        (lambda file: torch.save({"version": 2}, file), "format version 2"),
        (lambda file: torch.save({"version": 1, "run": {"seed": 5}}, file), "another run: seed"),
        (Path.unlink, "holds a trained agent, but no checkpoint.pt"),
        (lambda file: file.with_name("training.json").unlink(), "of other origin"),
    ],
)
def test_a_spoilt_folder_is_refused_and_keeps_its_weights(finished, tmp_path, capsys, spoil, cause):
    out = shutil.copytree(finished, tmp_path / "run")
    spoil(out / "checkpoint.pt")
    assert train(out) == 1
    assert cause in capsys.readouterr().err
    np.testing.assert_array_equal(parameters_in(out), parameters_in(finished))


def test_a_checkpoint_cannot_run_code(finished, tmp_path, capsys, monkeypatch):
    class Call:
        def __reduce__(self):
            return Path.touch, (tmp_path / "called",)

    out = shutil.copytree(finished, tmp_path / "run")
    torch.save({"version": 1, "run": Call()}, out / "checkpoint.pt")
    assert train(out) == 1
    assert "is damaged" in capsys.readouterr().err
    assert not (tmp_path / "called").exists()
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1"))
    assert train(out) == 1
    assert "upgrade torch to 2.10" in capsys.readouterr().err


def test_a_field_that_the_stored_run_lacks_had_its_default(tmp_path, capsys):
    out = shutil.copytree(SAMPLE, tmp_path / "run")
    facts = out / "training.json"
    facts.write_text(facts.read_text().replace('"num_antennas": 8, ', ""))
    assert train(out, "--set", "num_antennas=4") == 1
    assert "holds another run: num_antennas is 8 there and 4 here" in capsys.readouterr().err


def test_a_version_1_run_resumes(tmp_path, capsys, quick):
    out = shutil.copytree(SAMPLE, tmp_path / "run")
    assert train(out) == 0
    assert "Resuming at step 128 of 384" in capsys.readouterr().err
    assert load_weights(out).recipe.steps == 384


@pytest.mark.parametrize("agent", ["ppo", "planner", "mlp"])
@pytest.mark.parametrize(
    ("setting", "reference"),
    [("objective=max_min", "hfs"), ("objective=0", "max-sum-rate"), ("action_mode=mask", "pfs")],
)
def test_each_agent_trains_on_any_task(tmp_path, quick, agent, setting, reference):
    assert train(tmp_path, "--set", setting, "--steps", "64", agent=agent) == 0
    assert reference in curve_in(tmp_path)[0]


@pytest.mark.parametrize(("task", "reference"), [("Mobile", "pfs"), ("Traffic", "max-weight")])
def test_the_curve_follows_the_env(tmp_path, quick, task, reference):
    assert train(tmp_path, "--env", f"CellFreeUL-{task}-v0", "--steps", "64", agent="mlp") == 0
    assert list(curve_in(tmp_path)[0])[2:] == ["mlp", reference, "random"]


@pytest.mark.parametrize("agent", ["ppo", "planner", "mlp"])
def test_training_sees_training_seeds_alone(tmp_path, monkeypatch, quick, agent):
    seeds, reset = [], Simulator.reset

    def note_the_seed(simulator, seed):
        seeds.append(np.random.default_rng(seed).bit_generator.seed_seq.entropy)
        reset(simulator, seed)

    monkeypatch.setattr(Simulator, "reset", note_the_seed)
    assert train(tmp_path, "--evaluations", "0", agent=agent) == 0
    assert len(set(seeds)) > 2
    assert all(seed in TRAINING_SEEDS for seed in seeds)


@pytest.mark.parametrize(
    "setting", ["tx_power_dbm=-120", "tx_power_dbm=40", "num_ues=1", "observed_links=0"]
)
def test_ppo_trains_on_hard_networks(tmp_path, quick, setting):
    assert train(tmp_path, "--set", setting, "--evaluations", "1") == 0
    assert np.isfinite(parameters_in(tmp_path)).all()


def test_a_config_that_cannot_run_overwrites_nothing(finished, capsys):
    before = contents(finished)
    assert train(finished, "--set", "ue_height_m=0", "--overwrite") == 1
    assert "ue_height_m" in capsys.readouterr().err
    assert contents(finished) == before


@pytest.mark.parametrize("algorithm", [PPO, A2C])
def test_an_sb3_zip_loads_with_a_word_on_pickles(tmp_path, algorithm):
    algorithm("MlpPolicy", gym.make("CellFreeUL-Small-v0")).save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match="holds pickles, which can run any code"):
        assert type(load_model(tmp_path / "model.zip")) is algorithm


def test_the_ppo_updates_alone_learn_to_avoid_collisions(monkeypatch, make_weights):
    monkeypatch.setattr(ppo_trainer, "WARM_START_SHARE", 0)
    torch.manual_seed(0)
    job, rng = Job(task_config("CellFreeUL-Small-v0"), seed=0, steps=9600), np.random.default_rng(0)
    trainer, done = ppo_trainer.PPOTrainer(job), 0
    policies = {"before": PPOScheduler(make_weights(arrays=trainer.arrays()))}
    while done < job.steps:
        done += sum(progress.steps for progress in trainer.run_round(done, rng))
    policies["after"] = PPOScheduler(make_weights(arrays=trainer.arrays()))
    results = evaluate(
        policies, TUNING_SEEDS[:4], config=task_config("CellFreeUL-Small-v0"), progress=False
    )
    assert results.gain("after").mean > 0.2


def test_stock_ppo_learns_the_small_network():
    envs = CellFreeVecEnv(16, task_config("CellFreeUL-Small-v0"), num_threads=1)
    # A short horizon and large batches learn in seconds what the defaults learn in a minute.
    options = {"n_steps": 64, "batch_size": 256, "gamma": 0.5, "learning_rate": 2e-3}
    model = PPO("MlpPolicy", envs, seed=TRAINING_SEEDS[0], **options).learn(25_000)
    policies = {"random": "random", "model": model}
    results = evaluate(
        policies,
        range(5),
        config=task_config("CellFreeUL-Small-v0"),
        reference="random",
        progress=False,
    )
    assert results.gain("model").low > 0.15


def test_the_small_network_is_fixed():
    config = gym.make("CellFreeUL-Small-v0").unwrapped.config
    assert (config.num_rus, config.num_ues, config.max_active) == (2, 6, 3)
    assert config.layout.snr_db.sum() == -69
    assert config.layout.angles_rad[0].tolist() == [2.297, 2.279, -1.67, -1.488, -0.021, 0.02]


@pytest.mark.parametrize(
    ("example", "options", "name"),
    [
        ("train_sb3.py", ["--algorithm", "dqn", "--steps", "1"], "stock DQN"),
        ("train_pettingzoo.py", ["--rounds", "1"], "q-learning"),
    ],
)
def test_an_example_ends_in_a_comparison(monkeypatch, capsys, example, options, name):
    monkeypatch.setattr(sys, "argv", [example, *options, "--episodes", "1"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / example), run_name="__main__")
    printed = capsys.readouterr().out
    assert "pfs" in printed
    assert name in printed
