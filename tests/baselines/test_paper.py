"""The `paper` command at a tiny size, its runs, and verdicts that follow the data."""

import csv
import dataclasses
import shutil

import gymnasium as gym
import numpy as np
import pytest

from cellfree_baselines import HFS, PFS, RoundRobin
from cellfree_baselines.paper import experiments
from cellfree_baselines.paper.claims import check_claims
from cellfree_baselines.paper.experiments import AllActive, Scheduled, measure
from cellfree_baselines.paper.report import OUTPUTS
from cellfree_gym import Config
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.cli import main
from cellfree_gym.jobs.store import Store

TINY = experiments.Size(
    loads=(40, 60, 100),
    pilot_lengths=(20,),
    load_layouts=2,
    load_slots=20,
    layouts=1,
    min_slots=400,
    max_slots=400,
    max_variant_slots=400,
)
SMALL = Config(num_ues=8, max_active=3, num_rus=4, warmup_slots=100)


def paper(folder, *options):
    return main(["paper", "--out", str(folder), "--jobs", "1", *options])


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "QUICK", TINY)
        assert paper(folder, "--quick") == 0
        yield folder


@pytest.fixture(scope="module")
def measured(folder, tmp_path_factory):
    copy = shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "paper")
    return measure(TINY, Store(copy, {}, overwrite=True), 1, None)


def test_each_figure_comes_as_png_pdf_and_data(folder):
    assert {path.name for path in folder.iterdir()} == {*OUTPUTS, "experiment.json", "runs"}
    for suffix, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [p.read_bytes()[:4] for p in folder.glob(f"figure*.{suffix}")] == [start] * 5
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "not converged" in report
    assert "†" in report


def test_the_claims_table_follows_from_the_figures_data(folder):
    rows = read(folder / "figure2_user_load.csv")
    congested = [float(r["throughput"]) for r in rows if r["num_ues"] == "100" and r["throughput"]]
    assert len(congested) > 190
    (claim,) = (c for c in read(folder / "claims.csv") if "below 0.3" in c["The paper says"])
    assert claim["Measured"] == f"{np.percentile(congested, 10):.3f}"
    (plotted,) = (r for r in rows if r["num_ues"] == "100" and r["panel"] == "left")
    assert float(plotted["sum_throughput"]) == pytest.approx(sum(congested) / 2)


def test_the_plotted_rate_is_the_best_for_the_plotted_memory(folder):
    rows = read(folder / "figure1_mutual_information.csv")
    memory = [float(row["mutual_information"]) for row in rows if row["in_memory"] == "1"]
    best = max(memory, key=lambda rate: rate * sum(sample >= rate for sample in memory))
    assert float(rows[0]["chosen_rate"]) == pytest.approx(best)


def test_a_second_run_redoes_only_what_is_missing(folder, tmp_path, capsys):
    copy = shutil.copytree(folder, tmp_path / "copy")
    lost, *kept = sorted((copy / "runs").iterdir())
    lost.unlink()
    (copy / "report.md").unlink()
    files = [path.stat().st_ino for path in kept]
    assert paper(copy, "--quick") == 0
    assert "not converged" in capsys.readouterr().out
    assert [path.stat().st_ino for path in kept] == files
    for name in ("report.md", f"runs/{lost.name}", "figure5_all_schedulers.csv"):
        assert (copy / name).read_bytes() == (folder / name).read_bytes()


def test_a_full_run_refuses_the_folder_of_a_quick_one(folder, capsys):
    assert paper(folder) == 1
    assert "size is 'quick' there and 'full' here" in capsys.readouterr().err
    assert (folder / "report.md").exists()


@pytest.mark.parametrize(
    ("words", "case", "passing", "failing"),
    [
        ("below 0.3", AllActive(100), 0.29, 0.31),
        ("With PFS it is", Scheduled("pfs", 10_000), 0.41, 0.40),
        ("With HFS it is", Scheduled("hfs", 10_000), 0.49, 0.50),
        ("peaks at K", AllActive(100), 0.01, 9.0),
        ("HFS has the best", Scheduled("random"), 0.0, 9.0),
        ("PFS has the best", Scheduled("pfs", 10_000), 9.0, 0.01),
        ("with nothing", Scheduled("max-sum-rate"), 0.0, 0.01),
    ],
)
def test_a_verdict_turns_with_the_data(measured, words, case, passing, failing):
    for throughput, expected in ((passing, True), (failing, False)):
        changed = [run | {"throughputs": [throughput] * 100} for run in measured.runs[case]]
        data = dataclasses.replace(measured, runs=measured.runs | {case: changed})
        (claim,) = (claim for claim in check_claims(data) if words in claim.statement)
        assert claim.holds == expected


@pytest.mark.parametrize("make", [RoundRobin, lambda: HFS(30, 2)])
def test_a_run_reports_the_second_half_of_the_envs_episode(make):
    result = experiments.scheduled_run(make(), SMALL, 3, 400, 400)
    env, policy, served = gym.make("CellFreeUL-v0", config=SMALL), make(), []
    observation, _ = env.reset(seed=3)
    policy.reset(SMALL, policy_seed(3))
    for _ in range(400):
        observation, *_, info = env.step(policy.act(observation))
        served.append(info["service_rates"])
    np.testing.assert_allclose(result["throughputs"], np.mean(served[200:], axis=0))


def test_a_run_lasts_until_its_queues_are_steady_or_says_that_they_are_not():
    settled = experiments.scheduled_run(PFS(200, 100), SMALL, 0, 400, 40_000)
    assert 400 < settled["slots"] == settled["steady_after"] < 40_000
    # At PFS's fixed point the arrivals V/Q equal the throughput.
    np.testing.assert_allclose(200 / settled["mean_queues"], settled["throughputs"], rtol=0.05)
    cut_short = experiments.scheduled_run(PFS(1e5, 100), SMALL, 0, 400, 800)
    assert (cut_short["slots"], cut_short["steady_after"]) == (800, None)
