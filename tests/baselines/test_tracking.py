"""How the set schedulers follow time-correlated fading."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from cellfree_baselines import PFS, Greedy, PFSOlla
from cellfree_baselines.controls import rate_at
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_baselines.greedy.tracking import FadeFilter, ModelSinr, RateMargins
from cellfree_baselines.scheduler import LinkWatch
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator
from cellfree_gym.extensions.mobility.fading import doppler_phase

MOBILE = {"speed_mps": 1, "mobility": "random_direction", "controls": ("schedule", "rate")}
SMALL = {"num_ues": 20, "num_rus": 4, "max_active": 8, "warmup_slots": 50, "episode_slots": 120}


def throughputs(policy, config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[500])
    policy.reset(config, 0)
    with np.errstate(all="raise", under="ignore"):
        steps = range(config.episode_slots)
        slots = [simulator.step(policy.act(simulator.observation())) for _ in steps]
    return np.mean([slot.service_rates for slot in slots], axis=0)[simulator.covered]


def test_greedy_gains_half_over_pfs_and_leads_pfs_olla():
    config = Config(**MOBILE, episode_slots=400)
    policies = Greedy(), PFSOlla(), PFS(v=1.1, a_max=0.71)
    greedy, olla, pfs = (stats.gmean(throughputs(policy, config)) for policy in policies)
    assert greedy > 1.15 * olla > 1.5 * pfs


def test_without_the_rate_control_greedy_waits_out_the_fades():
    lasting, new = (Config(speed_mps=speed, episode_slots=300) for speed in (1, None))
    gain = stats.gmean(throughputs(Greedy(), lasting)) / stats.gmean(throughputs(Greedy(), new))
    assert gain > 1.05


@pytest.mark.parametrize(
    "fields",
    [
        {"speed_mps": 0},
        {"speed_mps": 1000},
        {"objective": "max_min", "controls": ("schedule", "rate", "power")},
        {"offered_bps": 4e6, "packet_bits": 20_000, "resource_blocks": 3},
        {"association": "conflict_graph", "association_period_slots": 7, "pilot_length": 4},
        {"tx_power_dbm": -100, "snr_threshold": 0},
        {"tx_power_dbm": 20, "warmup_slots": 0, "episode_slots": 100},
        {"num_ues": 1, "num_rus": 1, "observed_links": 1},
    ],
    ids=str,
)
def test_no_ue_starves_whatever_else_is_on(fields):
    assert throughputs(Greedy(), Config(**MOBILE | SMALL | fields)).min() > 0


def test_ues_walk_in_and_out_of_coverage_and_a_copy_keeps_step():
    config = Config(**MOBILE | SMALL | {"speed_mps": 300, "tx_power_dbm": -48})
    simulator, policy, coverages = Simulator(config), Greedy(), set()
    simulator.reset(TUNING_SEEDS[500])
    policy.reset(config, 0)
    for _ in range(60):
        observation, twin = simulator.observation(), pickle.loads(pickle.dumps(policy))
        action, covered = policy.act(observation), ObservationView(observation, config).covered
        assert np.array_equal(action, twin.act(observation))
        assert not action[::2][~covered].any()
        coverages.add(covered.tobytes())
        simulator.step(action)
    assert len(coverages) > 3


@pytest.mark.parametrize(
    ("fields", "slots"),
    [
        ({"speed_mps": 1.5}, [0, 66]),
        ({"speed_mps": 8}, [0, 24, 48, 72]),
        ({"association": "conflict_graph", "association_period_slots": 31}, [0, 31, 62]),
    ],
)
def test_the_watch_fires_as_new_links_or_pilots_show(fields, slots):
    config = Config(**MOBILE | SMALL | fields)
    simulator, watch, fired = Simulator(config), LinkWatch.in_step_with(config), []
    simulator.reset(0)
    for _ in range(80):
        fired.append(watch.needs_rebuild(ObservationView(simulator.observation(), config)))
        simulator.step(np.ones(20))
    assert np.flatnonzero(fired).tolist() == slots


def test_log_sinrs_solve_the_model_and_tell_what_came_and_went():
    floor, added = np.full((3, 1), 0.1, np.float32), np.full((3, 2, 1), 0.3, np.float32)
    model = SuccessModel(
        floor, np.full((3, 1), 3.9, np.float32), added, np.array([[1, 2], [0, 2], [2, 2]])
    )
    log_sinr = ModelSinr(np.full(4, 2.0))
    log_sinr.adopt(model, np.array([True, False, True, True]))
    log_sinr.move_to(np.array([True, False, True, False]))
    # 3.9 / (1 + θ·z) = 1.3 gives θ = 2 / z.
    np.testing.assert_allclose(
        log_sinr.now, np.log([2 / 0.4, np.e**2, 2 / 0.4, 2 / 0.1]), atol=1e-3
    )
    log_sinr.move_to(np.array([True, False, False, True]))
    np.testing.assert_allclose(log_sinr.joined, [0.3 / 0.7, 0, 0.3 / 0.7, 0], atol=1e-6)
    np.testing.assert_allclose(log_sinr.left, [0.3 / 0.7, 0, 0, 0], atol=1e-6)


def test_the_filter_passes_over_a_drop_follows_a_trend_and_forgets():
    config = Config(num_ues=3, speed_mps=1)
    assert doppler_phase(config) == pytest.approx(2 * np.pi * 0.01234, rel=1e-3)
    fades = FadeFilter(config)
    for slot in range(20):
        samples = np.array([0.5, 0.5 - 1.5 * (slot == 19), 0.05 * slot])
        fades.observe(np.ones(3, bool), samples)
        fades.advance()
    np.testing.assert_allclose(fades.mean(), [0.5, 0.5, 1.0], atol=0.05)
    sure = fades.deviation()
    fades.upset(joined=np.array([0.5, 0, 0]), left=np.zeros(3))
    assert fades.deviation()[0] > 2 * sure[0]
    assert fades.deviation()[2] == sure[2]
    for _ in range(200):
        fades.advance()
    assert np.abs(fades.state[:, 1]).max() < 0.01


@pytest.mark.parametrize("true_deviation", [0.15, 0.3, 0.6])
def test_margins_find_the_best_rate_although_the_deviation_is_wrong(true_deviation):
    rng, margins, everyone = np.random.default_rng(0), RateMargins(), np.ones(100, bool)
    for _ in range(50):
        rate = margins.rates(everyone, np.full(100, 2.0), np.full(100, 0.3))[0]
        margins.record(everyone, rate_at(rng.normal(2, true_deviation, 100)))

    def loss(rate):
        return -rate * stats.norm.sf(np.log(2**rate - 1), 2, true_deviation)

    assert loss(rate) < 0.99 * optimize.minimize_scalar(loss, bounds=(1, 4)).fun
