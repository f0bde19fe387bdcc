"""The tracker: its rates, its targets, its training and its shipped weights."""

import numpy as np
import pytest
import torch
from scipy import stats

from cellfree_agents import Tracker
from cellfree_agents.tracker import best_rates
from cellfree_agents.training.tracker import index_loss, log_sinr_loss, play, until_leaving
from cellfree_agents.weights import SHIPPED, load_weights
from cellfree_baselines import Greedy
from cellfree_baselines.controls import rate_at
from cellfree_gym import TUNING_SEEDS, Config, Simulator
from cellfree_gym.cli import main

MOBILE = {"speed_mps": 1, "mobility": "random_direction", "controls": ("schedule", "rate")}
SMALL = {"num_ues": 20, "num_rus": 4, "max_active": 8, "warmup_slots": 50, "episode_slots": 100}


def throughputs(policy, config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[500])
    policy.reset(config, 0)
    with np.errstate(all="raise", under="ignore"):
        steps = range(config.episode_slots)
        slots = [simulator.step(policy.act(simulator.observation())) for _ in steps]
    return np.mean([slot.service_rates for slot in slots], axis=0)[simulator.covered]


def test_the_best_rate_of_a_mixture_against_a_fine_grid():
    rng = np.random.default_rng(0)
    log_sinrs, shares = rng.uniform(0, 4, 30), rng.dirichlet([8, 4, 1], 30)
    centres = rng.normal([0, -0.1, -0.8], 0.05, (30, 3))
    widths = rng.uniform(0.5, 2, (30, 1)) * [0.05, 0.15, 0.4]

    def service(rates):
        errors = np.log(2**rates - 1) - log_sinrs
        return rates * np.vecdot(shares, stats.logistic.sf(errors[..., None], centres, widths))

    best = service(rate_at(log_sinrs + np.linspace(-2, 1, 600)[:, None])).max(axis=0)
    reached = service(best_rates(log_sinrs, shares, centres, widths)) / best
    assert np.quantile(reached, 0.1) > 0.999
    assert reached.min() > 0.95  # A second peak below the drops lies beyond the rates tried.


def test_sums_end_when_a_ue_leaves():
    members = np.array([[1, 0], [1, 1], [0, 1], [1, 1]], bool)
    sums = until_leaving(np.array([1.0, 2, 4, 8, 16, 32]), members, discount=0.5)
    assert sums.tolist() == [1 + 1, 2, 4 + 4 + 8, 8 + 16, 16, 32]


def test_the_shipped_networks_beat_greedys_filter_on_both_losses():
    """Stored weights go stale if the features or greedy's filter change."""
    arrays = load_weights(SHIPPED / "tracker.npz").arrays
    rows = play(Config(**MOBILE, episode_slots=300), arrays, TUNING_SEEDS[500], discount=0.75)
    rows = rows._make(map(torch.from_numpy, rows))
    trained = {name: torch.from_numpy(array) for name, array in arrays.items()}
    blank = {name: array * ("_out" not in name) for name, array in trained.items()}
    assert log_sinr_loss(trained, rows) < log_sinr_loss(blank, rows) - 0.1
    assert index_loss(trained, rows) < index_loss(blank, rows)
    assert rows.service.sum() / (rows.slots * rows.predicted).sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "fields",
    [
        {"speed_mps": 0},
        {"speed_mps": 300, "tx_power_dbm": -42, "snr_threshold": 0},
        {"offered_bps": 4e6, "packet_bits": 20_000, "association": "conflict_graph"},
        {"tx_power_dbm": 20},
        {"num_ues": 1, "num_rus": 1, "observed_links": 1},
    ],
    ids=str,
)
def test_no_ue_starves_far_from_the_training(fields):
    policy = Tracker()
    assert throughputs(policy, Config(**MOBILE | SMALL | fields)).min() > 0
    assert "far from" in policy.cautions()[0]


def test_with_nothing_to_track_it_is_greedy_and_says_so(tiny):
    policy = Tracker()
    np.testing.assert_array_equal(throughputs(policy, tiny), throughputs(Greedy(), tiny))
    assert "is greedy" in policy.cautions()[0]
    assert not Tracker.suits(tiny)
    policy.reset(Config(**MOBILE | {"speed_mps": 8}), 0)
    assert policy.cautions() == []


def test_the_command_trains_weights_that_run(tmp_path, tiny_options, capsys):
    words = ["train", "tracker", *tiny_options, "--steps", "100", "--evaluations", "0"]
    for name, more in (("a", []), ("b", ["--discount", "0"])):
        assert main([*words, "--out", str(tmp_path / name), *more]) == 0
    far, near = (load_weights(tmp_path / name) for name in "ab")
    assert far.recipe.steps == 100
    assert not np.array_equal(far.arrays["prospect_out.weight"], near.arrays["prospect_out.weight"])
    assert throughputs(Tracker(far), Config(**MOBILE | SMALL)).min() > 0
    assert main([*words, "--env", "CellFreeUL-v0", "--out", str(tmp_path / "c")]) == 1
    assert "needs speed_mps" in capsys.readouterr().err
