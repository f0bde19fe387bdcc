"""What release e80863c's weights do, and that its training folders open and resume.

`samples/actions-e80863c.npz` holds that release's results of `record`. `samples/runs-e80863c.zip`
holds a folder of each agent, which that release wrote and was interrupted in after one round. The
numbers in those were rounded to three bits before saving, so that they compress.
"""

import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from cellfree_agents import Dispatcher, distribution
from cellfree_agents.loading import load_model
from cellfree_agents.training import run
from cellfree_gym import TUNING_SEEDS, Simulator, make_policy
from cellfree_gym.cli import main
from cellfree_gym.envs.tasks import task_config

SAMPLES = Path(__file__).parent / "samples"
PAPER, MOBILE, TRAFFIC = "CellFreeUL-v0", "CellFreeUL-Mobile-v0", "CellFreeUL-Traffic-v0"
SMALL = {"num_ues": 12, "max_active": 5, "num_rus": 4, "area_side_m": 25, "warmup_slots": 30}
PACKETS = {"offered_bps": 1.2e7, "packet_bits": 30_000, "deadline_slots": 12}
CASES = {
    "per-ue-paper": ("per-ue", PAPER, {}),
    "per-ue-mobile": ("per-ue", MOBILE, {"speed_mps": 5}),
    "per-ue-traffic": ("per-ue", TRAFFIC, PACKETS),
    "ppo": ("ppo", PAPER, {}),
    "planner": ("planner", PAPER, {}),
    "tracker": ("tracker", MOBILE, {"speed_mps": 5}),
    "dispatcher": ("dispatcher", TRAFFIC, PACKETS),
}
AGENTS = ["per-ue", "ppo", "planner", "tracker", "dispatcher"]


def record(policy, config, slots=40):
    """The policy's actions, a row per slot. The dispatcher's are flags, so its offers follow."""
    simulator, rows = Simulator(config), []
    simulator.reset(TUNING_SEEDS[7])
    policy.reset(config, 0)
    for _ in range(slots):
        action = policy.act(simulator.observation())
        simulator.step(action)
        offers = policy.utility.bids.offers if isinstance(policy, Dispatcher) else []
        rows.append(np.append(action, offers))
    return np.float32(rows)


def assert_as_recorded(actions, name):
    """The network is small and the episode short, so that no choice hangs on the last bits."""
    tolerance = 2e-2 if name == "ppo" else 2e-3  # Its rounds of selection amplify rounding.
    with np.load(SAMPLES / "actions-e80863c.npz") as recorded:
        np.testing.assert_allclose(actions, recorded[name], rtol=tolerance, atol=tolerance)


@pytest.fixture
def runs(tmp_path):
    with zipfile.ZipFile(SAMPLES / "runs-e80863c.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_weights_act_as_they_did(case):
    """A change to the features or a network that fails this also spoils users' weights."""
    agent, task, fields = CASES[case]
    assert_as_recorded(record(make_policy(agent), task_config(task, **SMALL | fields)), case)


@pytest.mark.parametrize("agent", AGENTS)
def test_a_released_weights_file_opens_and_acts_as_it_did(runs, agent):
    policy = load_model(runs / agent / "weights.npz")
    _, task, fields = CASES.get(agent, CASES["per-ue-mobile"])
    assert_as_recorded(record(policy, task_config(task, **SMALL | fields), 10), f"run-{agent}")
    assert policy.parameters()["training_seed"] == 3


@pytest.mark.filterwarnings("ignore:.*holds pickles")
@pytest.mark.parametrize("agent", [*AGENTS, "mlp"])
def test_a_released_training_folder_opens_and_resumes(runs, agent, capsys):
    folder = runs / agent
    before = torch.load(folder / "checkpoint.pt")
    with pytest.warns(UserWarning, match=f"unfinished: {before['steps']:,} of"):
        load_model(folder)
    command = shlex.split(json.loads((runs / "commands.json").read_text())[agent])
    assert main([*command, "--out", str(folder)]) == 0
    assert f"Resuming at step {before['steps']:,} of" in capsys.readouterr().err
    after = torch.load(folder / "checkpoint.pt")
    assert after["steps"] >= before["run"]["steps"]

    old, new = (dict(tensors_in(each["trainer"])) for each in (before, after))
    assert {name: new[name].shape for name in old} == {name: old[name].shape for name in old}
    assert all(new[name] > old[name] for name in old if name[-1] == "step")  # Adam counts on.
    matrices = [name for name in old if "weight" in str(name[-1]) and old[name].ndim == 2]
    pair = [torch.cat([each[name].ravel() for name in matrices]) for each in (old, new)]
    assert torch.cosine_similarity(*pair, dim=0) > 0.9  # A new start would give about 0.
    assert not torch.equal(*pair)


def test_a_released_folder_resumes_after_the_config_gains_a_field(runs, monkeypatch, capsys):
    command = shlex.split(json.loads((runs / "commands.json").read_text())["ppo"])
    command += ["--out", str(runs / "ppo")]
    describe = distribution.describe_config
    monkeypatch.setattr(distribution, "describe_config", lambda c: describe(c) | {"rain": False})
    monkeypatch.setattr(run, "describe_config", lambda c: describe(c) | {"rain": True})
    assert main(command) == 1
    assert "rain is False there and True here" in capsys.readouterr().err
    monkeypatch.setattr(run, "describe_config", distribution.describe_config)
    assert main(command) == 0
    assert "Resuming at step 128" in capsys.readouterr().err


def tensors_in(state, path=()):
    if isinstance(state, torch.Tensor):
        yield path, state
    elif isinstance(state, dict | list):
        for key, value in state.items() if isinstance(state, dict) else enumerate(state):
            yield from tensors_in(value, (*path, key))
