"""The action rule, outage service, the rate memory, the observation and the reward."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, ObservationView, Simulator

SMALL = {"num_ues": 10, "max_active": 4, "num_rus": 4, "warmup_slots": 20}


def started(seed=0, **fields):
    simulator = Simulator(Config(**fields))
    simulator.reset(seed)
    return simulator


def view(simulator):
    return ObservationView(simulator.observation(), simulator.config)


def half_covered(ues=10):
    snr_db = np.where(np.arange(ues) % 2 == 0, 10.0, -30.0) + np.zeros((2, 1))
    return Layout(snr_db, np.linspace(-3, 3, 2 * ues).reshape(2, ues))


@given(
    st.lists(
        st.sampled_from([-np.inf, -1, 0, 1e-300, 0.5, 1, 1 + 1e-12, 7, np.inf]),
        min_size=20,
        max_size=20,
    ),
    st.integers(1, 12),
)
def test_the_highest_positive_covered_scores_transmit(scores, places):
    simulator = started(layout=half_covered(20), max_active=places, warmup_slots=0)
    scores = np.array(scores)
    active, asking = simulator.step(scores).active, (scores > 0) & simulator.covered
    assert not (active & ~asking).any()
    assert sorted(scores[active]) == sorted(scores[asking])[-places:]


def test_ties_fall_at_random():
    simulator = started(layout=Layout(np.zeros((1, 6)), np.zeros((1, 6))), max_active=3)
    sets = [tuple(simulator.step([1, 1, 2, 1, 1, 1]).active) for _ in range(2000)]
    assert all(chosen[2] for chosen in sets)
    counts = [sets.count(chosen) for chosen in set(sets)]
    assert len(counts) == 10
    assert stats.chisquare(counts).pvalue > 0.01


def test_the_pilot_order_ignores_scores_and_indices():
    simulator, firsts = started(layout=Layout(np.zeros((1, 4)), np.zeros((1, 4)))), []
    for _ in range(20_000):
        simulator.step([4, 3, 2, 1])
        firsts.append(simulator.pilots().argmin())
    assert stats.chisquare(np.bincount(firsts, minlength=4)).pvalue > 0.01


def best_rate(samples):
    return max((x * np.mean(np.array(samples) >= x), x) for x in samples)


@settings(max_examples=25)
@given(st.integers(1, 40), st.integers(0, 999), st.sampled_from([1, 20]))
def test_rates_match_brute_force_over_the_last_samples(memory, seed, pilots):
    # With one pilot and one antenna many UEs stay silent, so the memory holds equal zeros.
    simulator = started(seed, **SMALL, rate_memory=memory, pilot_length=pilots, num_antennas=1)
    rng, samples = np.random.default_rng(seed), [[] for _ in range(10)]
    for _ in range(4 * memory + 20):
        before = view(simulator).allocated_rate
        slot = simulator.step(rng.random(10))
        np.testing.assert_array_equal(slot.allocated_rates, before)
        served = slot.active & (slot.allocated_rates < slot.mutual_information)
        np.testing.assert_allclose(
            slot.service_rates, served * slot.allocated_rates * (1 - pilots / 200)
        )
        assert not slot.mutual_information[~slot.active].any()
        after = view(simulator)
        for ue in np.flatnonzero(slot.active):
            samples[ue].append(slot.mutual_information[ue])
            if len(samples[ue]) >= memory:
                found = after.expected_rate[ue], after.allocated_rate[ue]
                assert found == pytest.approx(best_rate(samples[ue][-memory:]), rel=1e-6)


def test_a_memory_that_is_not_full_counts_only_its_samples():
    simulator = started(layout=Layout([[0.0]], [[0.0]]), warmup_slots=0)
    samples = [float(view(simulator).allocated_rate[0])]
    for _ in range(120):
        samples.append(simulator.step([1]).mutual_information[0])
        assert view(simulator).expected_rate[0] == pytest.approx(best_rate(samples[-100:])[0])


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_start_up_leaves_no_covered_ue_without_a_rate(backend):
    fields = {"pilot_length": 1, "num_antennas": 1, "warmup_slots": 0, "max_active": 3}
    seen = view(started(layout=half_covered(), backend=backend, **fields))
    np.testing.assert_array_equal(seen.covered, np.arange(10) % 2 == 0)
    np.testing.assert_array_equal(seen.expected_rate > 0, seen.covered)
    np.testing.assert_allclose(seen.throughput, 0.995 * seen.expected_rate * 3 / 5, rtol=1e-6)
    assert not np.any([seen.active, seen.service_rate, seen.wait_slots])


@pytest.mark.parametrize(
    ("objective", "order"),
    [
        ("proportional_fair", 0),
        ("max_min", None),
        ("sum_rate", 1),
        (1, 0),
        (0.5, 0.5),
        (3, -2),
        (1 + 1e-13, 0),
        (1e9, None),
    ],
)
def test_reward_and_moving_columns_by_hand(objective, order):
    fields = {"objective": objective, "reward_window_slots": 4, "max_active": 30, "warmup_slots": 9}
    env = gym.make("CellFreeUL-v0", layout=half_covered(300), **fields)
    config, rng = env.unwrapped.config, np.random.default_rng(0)
    seen = ObservationView(env.reset(seed=0)[0], config)
    average, wait = seen.throughput.astype(float), np.zeros(300)

    def utility():
        floored = np.maximum(average[::2], 1e-3)
        return floored.min() if order is None else stats.pmean(floored, order)

    for _ in range(30):
        before = utility()
        observation, reward, _, _, info = env.step(rng.random(300))
        average += (info["service_rates"] - average) / 4
        wait = np.where(info["service_rates"] > 0, 0, wait + 1)
        assert reward == pytest.approx(4 * utility() - 3 * before, abs=1e-6)
        seen = ObservationView(observation, config)
        np.testing.assert_allclose(seen.throughput, average, rtol=1e-6)
        np.testing.assert_allclose(seen.service_rate, info["service_rates"], rtol=1e-6)
        np.testing.assert_allclose(
            observation.reshape(300, -1)[:, 6], wait / (wait + 10), rtol=1e-6
        )
        np.testing.assert_array_equal(seen.wait_slots, wait)
        np.testing.assert_array_equal(seen.active, info["active"])


def test_link_columns_by_hand():
    layout = Layout([[-20.0, -np.inf], [100.0, -90.0]], [[0.5 * np.pi, 1], [1.5 * np.pi, 0]])
    simulator = started(layout=layout, observed_links=3)
    expected = [[0.5, 2, -0.5, 0, -0.5, 0.5, -1, -2, 0], [0.5, -2, 0, -1, -2, 0, -1, -2, 0]]
    np.testing.assert_allclose(simulator.observation().reshape(2, -1)[:, 7:], expected)
    seen = view(simulator)
    np.testing.assert_array_equal(seen.link_ru, [[1, 0, -1], [1, -1, -1]])
    np.testing.assert_allclose(seen.link_snr_db, [[80, -20, -np.inf], [-80, -np.inf, -np.inf]])
    np.testing.assert_allclose(seen.link_angle_rad[0], [-np.pi / 2, np.pi / 2, 0], rtol=1e-6)
    assert started(layout=layout, observed_links=0).observation().shape == (14,)


def test_the_view_takes_batches_and_refuses_another_size():
    simulator = started(**SMALL)
    batch = ObservationView(np.stack([simulator.observation()] * 3), simulator.config)
    np.testing.assert_array_equal(batch.link_ru[2], view(simulator).link_ru)
    with pytest.raises(ValueError, match="num_ues=100"):
        ObservationView(simulator.observation(), Config())
