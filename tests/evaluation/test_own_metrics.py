"""The user's own metrics and the ergodic throughputs, each against the env's infos."""

import csv
import threading

import gymnasium as gym
import numpy as np
import pytest

from cellfree_gym import evaluate, load_results
from cellfree_gym.evaluation import tally
from cellfree_gym.figures import plot_differences, plot_throughput_cdf

POLICIES = {"five": lambda _: np.arange(8) < 5, "two": lambda _: np.arange(8) < 2}


def stacked_infos(config, seed, burn_in):
    env = gym.make("CellFreeUL-v0", config=config)
    env.reset(seed=seed)
    infos = [env.step(POLICIES["five"](None))[4] for _ in range(config.episode_slots)][burn_in:]
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def served(infos):
    return infos["active"].mean()


@pytest.mark.parametrize("fields", [{}, {"offered_bps": 8e6}, {"resource_blocks": 2}])
@pytest.mark.parametrize("burn_in", [0, 9])
def test_both_follow_from_the_envs_infos(tiny, fields, burn_in, monkeypatch):
    monkeypatch.setattr(tally, "_BLOCK_ENTRIES", 7 * 8)
    config = tiny.replace(**fields)
    right = stacked_infos(config, 5, burn_in)

    def spoil(infos):
        infos["service_rates"][:] = -1
        return 0

    def same(infos):
        return list(infos) == list(right) and all(np.array_equal(infos[k], right[k]) for k in right)

    metrics = {"spoil": spoil, "same": same}
    results = evaluate(POLICIES, [5], config=config, burn_in_slots=burn_in, metrics=metrics)
    assert [results.estimate(name, "same").mean for name in POLICIES] == [1, 0]
    efficiency = (1 - 20 / 200) * right["mutual_information"].mean(axis=0)
    assert results.throughputs("five", ergodic=True)[0, 0] == pytest.approx(efficiency)
    line = plot_throughput_cdf(results, ergodic=True).axes[0].lines[0]
    assert line.get_xdata()[1:] == pytest.approx(np.sort(efficiency[results.covered[0]]))


def test_they_reach_the_tables_files_and_figures(tiny, tmp_path):
    metrics = {"served": served, "=$|_": lambda _: -2e-9} | {f"m{n}": served for n in range(5)}
    results = evaluate(POLICIES, [0, 1], config=tiny, metrics=metrics, out=tmp_path, jobs=2)
    loaded = load_results(tmp_path)
    assert loaded == results
    assert loaded.metrics[-7:] == list(metrics)
    assert loaded.difference("two", "served").mean == pytest.approx(-1 / 8)
    assert max(map(len, str(loaded).splitlines())) <= 80
    assert "two 0.250 ± 0.000 -0.0000000020" in " ".join(str(loaded).split())
    assert r"=\$\textbar{}\_" in loaded.to_latex()
    rows = list(csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()))
    assert [(row["served"], row["'=$|_"]) for row in rows[1:3]] == [
        ("0.375", "-2e-09"),
        ("0.25", "-2e-09"),
    ]
    assert plot_differences(loaded, "=$|_")._repr_png_()


def test_a_resumed_run_keeps_them_and_notices_a_change(tiny, tmp_path, capsys):
    def run(seeds, **keywords):
        return evaluate(POLICIES, seeds, config=tiny, out=tmp_path, **keywords)

    run([0])
    run([0], metrics={"m": served})
    assert run([0, 1], metrics={"m": served}).values("two", "m").tolist() == [[0.25, 0.25]]
    assert "resuming with 2 of 4 runs done" in capsys.readouterr().err
    with pytest.raises(ValueError, match="has metric 'm', which this one lacks"):
        run([0, 1])
    doubled = {"m": lambda infos: 2 * served(infos)}
    with pytest.raises(ValueError, match="metric 'm' has changed"):
        run([0, 1], metrics=doubled)
    assert run([0, 1], metrics=doubled, overwrite=True).estimate("two", "m").mean == 0.5


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([served], "must be a dict of functions"),
        ({"a\nb": served}, "1 to 60 characters"),
        ({"minimum": served}, "have a column 'minimum'"),
        ({"seed": served}, "have a column 'seed'"),
        ({"m": 3}, "'m' must be a function"),
        ({"m": lambda infos: infos["rate"]}, "^metric 'm' failed on seed 0: KeyError.*have active"),
        ({"m": lambda infos: infos["active"]}, r"^metric 'm' gave an array of shape \(40, 8\)"),
        ({"m": lambda _: np.nan}, "^metric 'm' gave nan"),
        ({"m": lambda _: None}, "^metric 'm' gave None"),
        ({"m": lambda _: "3"}, "^metric 'm' gave '3'"),
    ],
)
def test_a_bad_metric_is_named_and_leaves_nothing(tiny, tmp_path, metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate(POLICIES, [0], config=tiny, metrics=metrics, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_metric_that_cannot_be_pickled_runs_here(tiny):
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="metric 'm' cannot be pickled"):
        results = evaluate(POLICIES, [0], config=tiny, jobs=2, metrics={"m": lambda _: not lock})
    assert results.values("two", "m") == 0
