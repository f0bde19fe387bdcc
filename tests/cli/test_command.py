import io
import runpy
import shutil
import sys
from functools import partial
from importlib.metadata import EntryPoint, EntryPoints
from pathlib import Path

import pytest

from cellfree_baselines import HFS
from cellfree_gym import make_policy
from cellfree_gym.cli import main
from cellfree_gym.cli.options import build_config
from cellfree_gym.evaluation import evaluate, load_results
from cellfree_gym.interface.policy import SHIPPED

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_scheduler.py"
MODULE = """
import numpy as np

def everyone(observation):
    return np.ones(8)

def broken(observation):
    return observation[10**6]

class Few:
    def __init__(self, count=1):
        self.count = count
    def reset(self, config, seed): ...
    def act(self, observation):
        return np.arange(8) < self.count

ready = Few(2)
number = 3

def load(path):
    return Few(int(path.read_text())) if path.suffix == ".few" else None
"""


@pytest.fixture(autouse=True)
def module(workspace):
    Path("mine.py").write_text(MODULE)
    Path("unfinished.py").write_text("import numpy\n1 / 0\n")
    Path("json.py").write_text("")


def test_without_policies_all_are_compared(compare):
    code, out, _ = compare()
    assert code == 0
    listed = [line.split()[0] for line in out.split("---\n")[1].splitlines()[:9]]
    assert listed == [name for name in SHIPPED if name in listed]
    assert "planner" in listed
    assert "max-weight" not in out
    assert max(map(len, out.splitlines())) <= 80


def test_every_kind_of_policy_and_option(compare, monkeypatch):
    loader = EntryPoint("few", "mine:load", "cellfree_gym.loaders")
    monkeypatch.setattr(
        "cellfree_gym.evaluation.policies.entry_points", lambda group: EntryPoints([loader])
    )
    Path("v=2.few").write_text("2")
    policies = ["pfs:v=10,a_max=100", "mine:ready", "mine.py:Few:count=2", "v=2.few"]
    method = ["both=mine:everyone", "both=hfs:v=5"]
    options = ["--seed", "7", "--burn-in", "5", "--reference", "both", "--out", "out"]
    code, out, _ = compare(*policies, *method, *options, "--tune", "--tuning-episodes", "1")
    results = load_results("out")
    assert (code, out) == (0, f"{results}\n")
    assert results.names == [*policies, "both"]
    assert (results.seeds, results.burn_in_slots, results.reference) == ([7, 8, 9], 5, "both")
    assert results.parameters(policies[0])[0][0] == {"v": 10, "a_max": 100}
    assert len(results.values("both")) == 2
    for name in policies[1:]:
        assert results.throughputs(name).any(axis=(0, 1)).tolist() == [True] * 2 + [False] * 6
    assert Path("out/throughput_cdf.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pfss"], "did you mean 'pfs'?"),
        (["pfss:v=1"], "did you mean 'pfs'?"),
        (["pfs:V=1"], "no parameter 'V': did you mean 'v'?"),
        (["pfs:10"], "as in pfs:v=10,a_max=100"),
        (["pfs:v=high"], "policy 'pfs' with v='high'"),
        (["random:v=1"], "it takes none"),
        (["pfs", "pfs"], "given twice"),
        (["runs/best.npz"], "no such file"),
        (["."], "no saved model"),
        (["mine.py"], "mine.py:MyScheduler"),
        (["mine:few"], "did you mean 'Few'?"),
        (["mine:number"], "3 is no policy"),
        (["mine:Few:size=2"], "it takes count"),
        (["mine:everyone:size=2"], "no parameter 'size'"),
        (["mine:broken"], "(mine.py, line 8)"),
        (["nowhere:thing"], "neither a policy's name nor a module"),
        (["unfinished:thing"], "ZeroDivisionError: division by zero (unfinished.py, line 2)"),
        (["json:thing"], "rename the file"),
        (["pfs", "--set", "num_ues"], "FIELD=VALUE"),
        (["pfs", "--set", "num_ue=3"], "did you mean 'num_ues'?"),
        (["pfs", "--config", "none.toml"], "none.toml"),
        (["pfs", "--layout", "none.csv"], "none.csv"),
        (["pfs", "--out", "mine.py"], "is a file"),
        (["pfs", "--episodes", "0"], "--episodes"),
        (["pfs", "--episode", "3"], "--episodes"),
    ],
)
def test_bad_input_gets_one_line(compare, arguments, message):
    code, out, errors = compare(*arguments)
    lines = [line for line in errors.splitlines() if not line.startswith("Comparing")]
    assert (code > 0, out, len(lines)) == (True, "", 1)
    assert message in lines[0]


def test_a_failed_policy_leaves_the_table_and_a_nonzero_exit(compare):
    code, out, errors = compare("pfs", "mine:broken")
    assert code == 1
    assert "\npfs  " in out
    assert "policy 'mine:broken' failed on seed 0" in errors


def test_the_folder_is_held_while_the_figures_are_drawn(compare, monkeypatch):
    def second_run(results, out):
        evaluate(["random"], [0], config=results.config, out=out, overwrite=True)

    monkeypatch.setattr("cellfree_gym.figures.save_figures", second_run)
    assert "in use by another run" in compare("pfs", "--out", "out")[2]
    assert load_results("out").names == ["pfs"]


def test_a_doubt_is_given_once(compare):
    errors = compare("pfs", "--tune", "--tuning-episodes", "1", "--set", "tx_power_dbm=0.1")[2]
    assert errors.count("looks like watts") == 1


def test_a_missing_extra_is_named(compare, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, errors = compare("pfs", "--cluster", "tcp://127.0.0.1:1")
    assert (code, 'pip install ".[cluster]"' in errors) == (1, True)


def test_a_pipe_that_takes_only_ascii(compare, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", pipe)
    assert compare("grün=pfs")[0] == 0
    assert b"+/-" in pipe.buffer.getvalue()


def test_settings_win_over_the_config_file():
    Path("c.toml").write_text("num_ues = 5\nnum_rus = 3\ntx_power_dbm = 1")
    settings = ["num_ues = 6", "shadowing=False", "tx_power_dbm=none", "objective=2"]
    config = build_config(settings, Path("c.toml"), None)
    assert (config.num_ues, config.num_rus, config.alpha) == (6, 3, 2)
    assert (config.shadowing, config.tx_power_dbm) == (False, None)


def test_the_config_file_and_settings_win_over_the_task(workspace):
    Path("c.toml").write_text("max_active = 2\nepisode_slots = 7")
    config = build_config(["episode_slots=9"], Path("c.toml"), None, "CellFreeUL-Small-v0")
    assert (config.num_ues, config.observed_links) == (6, 2)
    assert (config.max_active, config.episode_slots) == (2, 9)
    with pytest.raises(ValueError, match="CellFreeUL-Small-v0"):
        build_config([], None, None, "CartPole-v1")


def test_help_lists_the_commands_of_all_packages(capsys):
    assert main([]) == 0
    out = capsys.readouterr().out
    assert all(f"\n  {name} " in out for name in ("compare", "render", "bench", "paper", "train"))
    assert "Not available" not in out


def test_make_policy_raises_value_errors():
    with pytest.raises(ValueError, match="no parameter 'amax': did you mean 'a_max'"):
        make_policy("pfs", amax=1)
    with pytest.raises(ValueError, match="unknown policy 'PFS': did you mean 'pfs'"):
        make_policy("PFS")


def test_the_example_runs_both_ways(compare, capsys, tiny, monkeypatch):
    monkeypatch.setattr("cellfree_gym.evaluate", partial(evaluate, config=tiny))
    runpy.run_path(shutil.copy(EXAMPLE, Path.cwd()), run_name="__main__")
    assert "\nmine  " in capsys.readouterr().out
    assert compare("pfs", "own_scheduler:RateOverThroughput")[0] == 0


def test_without_policies_only_those_that_suit_the_task_run(compare, monkeypatch):
    monkeypatch.setattr("cellfree_gym.cli.commands.policy_names", lambda: ["random", "hfs"])
    monkeypatch.setattr(HFS, "suits", lambda config: config.alpha > 1, raising=False)
    _, out, err = compare()
    assert "hfs" not in out
    assert "8 of 8 UEs are covered" in err
    assert "hfs" in compare("--set", "objective=max_min")[1]
