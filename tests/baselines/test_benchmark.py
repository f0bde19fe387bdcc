"""The benchmark's command, its stored results, and the tables that are written from them."""

import json
import re
import runpy
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cellfree_baselines import benchmark
from cellfree_baselines.benchmark import LINEUPS, Lineup
from cellfree_gym import TUNING_SEEDS, evaluate, load_results
from cellfree_gym.cli import main
from cellfree_gym.envs.tasks import TASKS, task_config
from cellfree_gym.evaluation.policies import parse_policies

publish = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmark/publish.py")))


def test_every_task_takes_part():
    assert sorted(lineup.env for lineup in LINEUPS.values()) == sorted(TASKS)


@pytest.mark.parametrize("name", LINEUPS)
def test_the_stored_results_are_those_of_the_command(name):
    results, lineup = publish.stored(name), LINEUPS[name]
    assert results.names == list(parse_policies(lineup.policies.split()))
    assert dict(results.config) == dict(task_config(lineup.env))
    assert (results.seeds, results.burn_in_slots, results.failures) == (list(range(50)), 0, [])
    assert results.tuning_seeds == list(TUNING_SEEDS[: lineup.tuning_episodes])
    assert results.versions["cellfree-gym"].split(".")[:2] == version("cellfree-gym").split(".")[:2]


@pytest.mark.parametrize("name", LINEUPS)
def test_a_policy_can_join_them_on_this_simulator(name):
    joined = evaluate({"again": "random"}, [49], against=publish.STORED / name, progress=False)
    assert joined.estimate("again").mean == pytest.approx(joined.estimate("random").mean, rel=0.02)


def test_the_tables_are_those_of_the_stored_results():
    pages = {page: page.read_text("utf-8") for page in publish.PAGES}
    stale = [page.name for page, text in pages.items() if publish.with_tables(text) != text]
    assert not stale, "run python benchmark/publish.py"
    shown = [name for text in pages.values() for _, name in publish.MARKED.findall(text)]
    assert {*shown} == {"overview", "learning", *LINEUPS}


def test_a_table_shows_the_mean_of_the_stored_throughputs():
    methods = json.loads((publish.STORED / "small/results.json").read_text())["methods"]
    greedy, pfs = (
        np.exp(np.log([e["throughputs"] for e in methods[name][0]["episodes"]]).mean(1)).mean()
        for name in ("greedy", "pfs")
    )
    page = publish.with_tables("<!-- results: small -->\nstale\n<!-- end -->\n")
    cells = re.search(r"`greedy`.*? \| (\S+) ± \S+ \| (\S+) ±", page).groups()
    assert cells == (f"{greedy:.3f}", f"{100 * (greedy / pfs - 1):+.1f}")
    assert "stale" not in page


def test_the_command_tunes_and_resumes(tmp_path, monkeypatch, capsys):
    lineup = Lineup("CellFreeUL-Small-v0", "random hfs", tuning_episodes=1)
    monkeypatch.setattr(benchmark, "LINEUPS", {"small": lineup})
    words = ["benchmark", "--episodes=2", "--jobs=1", "--out", str(tmp_path)]
    assert main(words) == 0
    first = load_results(tmp_path / "small")
    assert (first.names, first.seeds) == (["random", "hfs"], [0, 1])
    assert len(first.tuning("hfs")[0]) > 1
    assert main(words) == 0
    assert (
        load_results(tmp_path / "small") == first
    )  # A second run would have other decision times.

    publish.store(tmp_path / "small/results.json", tmp_path / "copy/results.json")
    rounded = load_results(tmp_path / "copy")
    np.testing.assert_allclose(rounded.throughputs("hfs"), first.throughputs("hfs"), atol=5.1e-5)

    assert main([*words, "tiny"]) == 1
    assert "unknown task 'tiny': the names are small" in capsys.readouterr().err
