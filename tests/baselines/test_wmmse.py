"""Weighted MMSE against brute force, on given gains and in the simulator."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from cellfree_baselines import HFS, PFS, WMMSE, wmmse
from cellfree_gym import TUNING_SEEDS, Config, Layout, ObservationView, Simulator
from cellfree_gym.envs.tasks import task_config

POWER = ("schedule", "power")
GRID = 10 ** (np.array(list(itertools.product(np.linspace(-20, 0, 41), repeat=3))) / 10)


def objective(problem, weights):
    """The α-fair mean for each row of powers or weights, from the definitions."""
    gains, scales, alpha, loads = problem
    powers = weights
    if loads:
        by_ru = (weights @ loads.shares)[:, None, :] * loads.clusters
        powers = weights / np.linalg.norm(by_ru, wmmse._SOFTNESS, axis=2)
    interference = powers @ (gains - np.diag(gains.diagonal())).T
    rates = np.log2(1 + gains.diagonal() * powers / (1 + interference))
    return stats.pmean(scales * rates, 1 - alpha, axis=1)


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize("alpha", [0, 0.5, 1, 3, 20])
def test_it_reaches_the_best_of_a_grid_of_powers(alpha, downlink):
    rng, gains_over_full = np.random.default_rng(0), []
    for _ in range(5):
        gains = 10 ** rng.uniform(-1, 1, (3, 3)) * 10 ** (np.eye(3) * rng.uniform(1, 2.5, 3))
        clusters = np.array([[True, False], [True, True], [False, True]])
        loads = wmmse.Loads(clusters * rng.uniform(0.2, 1, (3, 2)), clusters) if downlink else None
        problem = wmmse.Problem(gains, rng.uniform(0.7, 1, 3), alpha, loads)
        (found,) = objective(problem, np.exp(wmmse.solve(problem, np.zeros(3), 200))[None])
        scores = objective(problem, GRID)
        # Below α = 1 there are local optima.
        assert found > (0.999 if alpha >= 1 else 0.97) * scores.max()
        gains_over_full.append(found / scores[-1])
    assert max(gains_over_full) > 1.01


def throughputs(act, config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    slots = range(config.episode_slots)
    return np.mean([simulator.step(act(simulator.observation())).service_rates for _ in slots], 0)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_in_the_simulator_it_nears_the_best_fixed_powers(direction):
    """Two UEs share their beam at two RUs, and one is far stronger."""
    config = Config(
        layout=Layout(np.array([[14.0, 0], [10, -4]]), np.zeros((2, 2))),
        direction=direction,
        controls=POWER,
        service="ergodic",
        objective="max_min",
        pilots_at_full_power=direction == "uplink",
        warmup_slots=5,
        episode_slots=300,
    )
    fixed = [throughputs(lambda _, a=a: [1, a, 1, 0], config).min() for a in np.linspace(-1, 0, 9)]
    policy = WMMSE()
    policy.reset(config, 0)
    assert throughputs(policy.act, config).min() > 0.95 * max(fixed) > fixed[-1]


def test_a_lone_ues_gain_is_that_of_its_estimated_channels():
    variances, config = np.array([[[4.0, 0], [0, 1], [9, 0]]]), Config(pilot_length=2)
    gains = wmmse.MeanGains(variances, np.array([[True, True, False]]), config).uplink(np.ones(1))
    assert gains.item() == pytest.approx(4**2 / 4.5 + 1 / 1.5)


def test_the_model_predicts_the_textbooks_rates():
    config = task_config("CellFreeUL-Textbook-v0", episode_slots=30)
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    view = ObservationView(simulator.observation(), config)
    variances = np.zeros((config.num_ues, config.num_rus, config.num_antennas))
    variances[np.arange(config.num_ues)[:, None], view.link_ru] = wmmse.beam_variances(view, config)
    gains = wmmse.MeanGains(variances, variances.any(axis=2), config).uplink(np.ones(40))
    predicted = np.log2(1 + gains.diagonal() / (1 + gains.sum(axis=1) - gains.diagonal()))
    measured = throughputs(lambda _: np.ones(40), config) / config.data_share
    assert np.corrcoef(predicted, measured)[0, 1] > 0.9
    assert predicted.mean() == pytest.approx(measured.mean(), rel=0.15)


def test_it_keeps_the_throughputs_that_hfs_has_evened_out_and_lifts_the_worst_under_pfs():
    config = task_config("CellFreeDL-v0", objective="max_min", episode_slots=250)
    worst = []
    for policy in (HFS(), WMMSE(HFS(), 5), PFS(), WMMSE(PFS(), 5)):
        policy.reset(config, 0)
        worst.append(throughputs(policy.act, config).min())
    assert worst[1] > 0.97 * worst[0]
    assert worst[3] > 1.1 * worst[2]


class Indifferent:
    def reset(self, config, seed):
        self.scores = np.ones(config.num_ues)

    def act(self, observation):
        return self.scores


def test_ties_fall_at_random_and_the_env_activates_the_set_that_was_planned(tiny):
    config, policy = tiny.replace(controls=POWER, objective="max_min"), WMMSE(Indifferent())
    simulator, turns = Simulator(config), 0
    simulator.reset(0)
    policy.reset(config, 0)
    for _ in range(30):
        action = policy.act(simulator.observation())
        active = simulator.step(action).active
        np.testing.assert_array_equal(action[::2] > 0, active)
        assert active.sum() == config.max_active
        turns += active
    assert turns.all()


def test_a_limit_in_dbm_counts_against_the_ues_power():
    config = task_config("CellFreeUL-Textbook-v0", direction="downlink", ru_power_dbm=23)
    policy = WMMSE(PFS(1, 1))
    policy.reset(config, 0)
    assert policy._ru_limit == pytest.approx(math.pow(10, 0.3))


def test_too_large_a_network_is_refused():
    config = Config(num_ues=2000, max_active=1500, num_rus=200, controls=POWER)
    with pytest.raises(ValueError, match="2,400,000, but its limit"):
        WMMSE(PFS(1, 1)).reset(config, 0)
