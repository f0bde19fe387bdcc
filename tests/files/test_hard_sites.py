"""Every policy that ships, on sites that are legal but awkward."""

import re
from importlib.metadata import distribution

import numpy as np
import pytest

from cellfree_gym import Config, Layout, Site, make_policy, save_layout
from cellfree_gym.cli import main
from cellfree_gym.evaluation import evaluate, load_results
from cellfree_gym.interface.metrics import METRICS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

POLICIES = sorted(
    distribution("cellfree-gym").entry_points.select(group="cellfree_gym.policies").names
)
RUS = [[0, 0, 3], [20, 0, 3], [0, 20, 3]]


def gains(snr_db):
    angles = np.random.default_rng(0).uniform(-3, 3, np.shape(snr_db))
    return {"layout": Layout(snr_db, angles)}


# Each site's config fields, and its uncovered UEs.
SITES = {
    "some far away": (
        {"layout": Site(RUS, [[5, 5], [9e4, 0], [15, 2], [3, 12], [0, -9e4], [8, 8]])},
        [1, 4],
    ),
    "some without a link": (gains([[5, -np.inf, 0, -np.inf], [-np.inf, -np.inf, 9, 3]]), [1]),
    "one covered": (gains([[-50, 3, -np.inf, -300]]), [0, 2, 3]),
    "none covered": (gains(np.full((2, 5), -60.0)), range(5)),
    "no link at all": (gains(np.full((2, 5), -np.inf)), range(5)),
    "all at one spot": ({"layout": Site(RUS, [[7, 7]] * 8), "shadowing": False}, []),
    "too few pilots at one spot": ({"layout": Site(RUS, [[7, 7]] * 8), "pilot_length": 1}, []),
    "under and inside an RU": ({"layout": Site(RUS, [[0, 0, 1.5], [20, 0, 3], [20, 0, 3]])}, []),
    "everything at one point": ({"layout": Site([[0, 0, 3]] * 2, [[0, 0, 3]] * 5)}, []),
    "one RU and one UE": (gains([[10.0]]) | {"num_antennas": 1}, []),
    "deafening beside faint": (gains([[130, -8, 130, -200], [-200, -8, 129, -8]]), []),
    "barely audible": (gains(np.full((2, 5), -120.0)) | {"snr_threshold": 0}, []),
}


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_runs_with_finite_metrics(policy, site):
    fields, uncovered = SITES[site]
    if control := getattr(make_policy(policy), "_control", None):  # A part needs its own.
        fields = fields | {"controls": ("schedule", control)}
    for objective in ("proportional_fair", "max_min"):
        config = Config(
            max_active=3, warmup_slots=20, episode_slots=30, objective=objective, **fields
        )
        results = evaluate([policy], [0], config=config, progress=False)
        assert np.flatnonzero(~results.covered[0]).tolist() == list(uncovered)
        assert np.isfinite([results.values(policy, metric) for metric in METRICS]).all()
        throughputs = results.throughputs(policy)[0, 0]
        assert not throughputs[list(uncovered)].any()
        assert throughputs.any() == results.covered.any()


@pytest.mark.parametrize("site", ["some far away", "none covered"])
def test_the_report_counts_the_uncovered(tmp_path, capsys, site):
    fields, uncovered = SITES[site]
    layout, out = tmp_path / "site.npz", tmp_path / "results"
    save_layout(fields["layout"], layout)
    options = ["--episodes", "2", "--jobs", "1", "--set", "episode_slots=20", "--out", str(out)]
    options += ["--set", "warmup_slots=20"]
    assert main(["compare", "pfs", "hfs", "--layout", str(layout), *options]) == 0
    report = capsys.readouterr().out
    assert f"Uncovered UEs: {2 * len(uncovered)} of {2 * fields['layout'].num_ues}" in report
    assert not re.search(r"\b(nan|inf)\b", report + (out / "episodes.csv").read_text())
    assert load_results(out).config.layout == fields["layout"]
