import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_baselines import PFS
from cellfree_gym import Config
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.evaluation import evaluate, tally
from cellfree_gym.interface.metrics import fair_mean, throughput_metrics


def longest_run_without(served):
    return max(map(len, "".join("x" if slot else "." for slot in served).split("x")))


def test_metrics_by_hand():
    assert throughput_metrics([1, 2, 4], alpha=2) == pytest.approx(
        {
            "objective": 3 / (1 + 1 / 2 + 1 / 4),
            "sum_throughput": 7,
            "geometric_mean": 2,
            "minimum": 1,
            "percentile_10": 1.2,
            "sum_log": math.log(8),
            "jain_index": 49 / (3 * 21),
        }
    )


def test_a_starved_ue_is_floored_in_logarithms_alone():
    metrics = throughput_metrics([0, 10], alpha=1)
    assert metrics["geometric_mean"] == pytest.approx(0.1)
    assert metrics["sum_log"] == pytest.approx(math.log(0.01))
    assert (metrics["minimum"], metrics["sum_throughput"], metrics["jain_index"]) == (0, 10, 0.5)


@pytest.mark.parametrize("alpha", [0, 0.3, 0.7, 1, 2, 7.5])
def test_the_objective_is_scipys_power_mean(alpha):
    x = np.random.default_rng(0).uniform(0.01, 3, 50)
    assert fair_mean(x, alpha) == pytest.approx(stats.pmean(x, 1 - alpha))


@pytest.mark.parametrize(("alpha", "limit"), [(1 - 1e-15, 2), (1 + 1e-15, 2), (1e308, 0.01)])
def test_extreme_alphas_reach_their_limits(alpha, limit):
    assert fair_mean(np.array([0.01, 400]), alpha) == pytest.approx(limit)


@pytest.mark.filterwarnings("error")
@given(st.lists(st.floats(0, 100), max_size=6), st.floats(min_value=0))
def test_metrics_are_finite_and_the_objective_is_a_mean(throughputs, alpha):
    metrics = throughput_metrics(throughputs, alpha)
    assert all(map(math.isfinite, metrics.values()))
    assert 0 <= metrics["jain_index"] <= 1 + 1e-9
    low, high = min(throughputs, default=0), max([*throughputs, 1e-3])
    assert low * (1 - 1e-9) - 1e-300 <= metrics["objective"] <= high * (1 + 1e-9)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(1, 30))
def test_the_tally_matches_brute_force_across_its_blocks(seed, slots, block_entries):
    rng = np.random.default_rng(seed)
    active = rng.random((slots, 3)) < rng.random(3)
    rates = active * (rng.random((slots, 3)) < 0.6) * rng.uniform(1, 2, (slots, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tally, "_BLOCK_ENTRIES", block_entries)
        counter = tally.Tally(Config(num_ues=3))
    counter.start(np.array([True, False, True]))
    for slot in range(slots):
        same = dict.fromkeys(
            ["allocated_rates", "mutual_information", "service_rates"], rates[slot]
        )
        counter.add({"active": active[slot], **same})
    result = counter.result()
    np.testing.assert_allclose(result["throughputs"], rates.mean(axis=0))
    assert result["longest_wait_slots"] == max(longest_run_without(rates[:, k]) for k in (0, 2))
    assert result["outage_share"] == (active & (rates == 0)).sum() / max(active.sum(), 1)


@pytest.mark.parametrize("burn_in", [0, 25])
def test_evaluate_measures_the_episode_that_the_env_plays(tiny, burn_in):
    env, policy = gym.make("CellFreeUL-v0", config=tiny), PFS()
    observation, _ = env.reset(seed=7)
    policy.reset(tiny, policy_seed(7))
    infos, truncated = [], False
    while not truncated:
        observation, _, _, truncated, info = env.step(policy.act(observation))
        infos.append(info)
    rates = np.array([info["service_rates"] for info in infos[burn_in:]])
    active = np.array([info["active"] for info in infos[burn_in:]], dtype=bool)

    results = evaluate({"pfs": PFS()}, [7], config=tiny, burn_in_slots=burn_in)
    np.testing.assert_allclose(results.throughputs("pfs")[0, 0], rates.mean(axis=0))
    assert results.values("pfs", "outage_share") == pytest.approx((rates[active] == 0).mean())
    waits = [longest_run_without(ue) for ue in rates.T[results.covered[0]]]
    assert results.values("pfs", "longest_wait_slots") == max(waits)


def test_decision_time_counts_the_policy_alone_and_skips_its_first_call(tiny, monkeypatch):
    class Slow:
        now = 0.0

        def reset(self, config, seed):
            self.costs = iter([60.0] + [0.002] * config.episode_slots)

        def act(self, observation):
            Slow.now += next(self.costs)
            return np.ones(8)

    monkeypatch.setattr("time.perf_counter", lambda: Slow.now)
    results = evaluate({"slow": Slow()}, [0], config=tiny)
    assert results.estimate("slow", "decision_time_ms").mean == pytest.approx(2)
