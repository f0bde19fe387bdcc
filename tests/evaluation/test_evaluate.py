import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
import threadpoolctl

from cellfree_baselines import HFS, PFS
from cellfree_gym import (
    TRAINING_SEEDS,
    TUNING_SEEDS,
    Config,
    Layout,
    LayoutSet,
    Simulator,
    Site,
    load_results,
)
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.config import CONTROLS
from cellfree_gym.evaluation import evaluate
from cellfree_gym.interface.metrics import METRICS
from cellfree_gym.interface.policy import policy_names
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.physics import Uplink


class FirstFew:
    """Serves the first `count` UEs, of which more is better until they interfere."""

    seeds_seen: ClassVar = []

    def __init__(self, count=1, fails_on=None):
        self.count, self.fails_on = count, fails_on

    def reset(self, config, seed):
        self.seeds_seen.append((self.count, seed))
        if self.fails_on is not None and seed == policy_seed(self.fails_on):
            raise KeyError("no table")
        self.action = np.arange(config.num_ues) < self.count

    def act(self, observation):
        return self.action

    def parameters(self):
        return {"count": np.int64(self.count)}

    def candidates(self, config):
        return [type(self)(count, self.fails_on) for count in (0, 8, 1, 2)]


def test_any_number_of_workers_gives_the_same_results(tiny, assert_same):
    rng = np.random.default_rng(0)
    policies = {
        "pfs": PFS(),
        "global generators": lambda _: np.random.rand(8) - random.random(),  # noqa: NPY002
        "closure": lambda _: rng.random(8),
        "own class": FirstFew(),
    }
    before = np.random.get_state()[1:3], random.getstate()  # noqa: NPY002
    alone = evaluate(policies, range(4), config=tiny, tune=True, tuning_episodes=1)
    np.testing.assert_equal((np.random.get_state()[1:3], random.getstate()), before)  # noqa: NPY002
    assert_same(
        alone, evaluate(policies, range(4), config=tiny, tune=True, tuning_episodes=1, jobs=2)
    )
    last = evaluate({"closure": policies["closure"]}, [3], config=tiny)
    np.testing.assert_array_equal(last.throughputs("closure"), alone.throughputs("closure")[:, 3:])


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_episode_has_one_thread(tiny, jobs):
    class Reporter(FirstFew):
        def parameters(self):
            threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
            return {"threads": threads, "process": os.getpid()}

    with threadpoolctl.threadpool_limits(2):
        (seen,) = evaluate({"r": Reporter()}, range(2), config=tiny, jobs=jobs).parameters("r")
        assert max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()) == 2
    assert [(p["threads"], p["process"] == os.getpid()) for p in seen] == [(1, jobs == 1)] * 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_unpicklable_policy_runs_in_this_process_and_is_flagged(tiny, jobs):
    policy = FirstFew()
    policy.lock = threading.Lock()
    with pytest.warns(UserWarning, match="'locked' cannot be pickled.*share one object"):
        results = evaluate({"locked": policy}, range(2), config=tiny, jobs=jobs)
    assert "locked: it cannot be pickled" in str(results)


def test_torch_has_one_thread_in_an_episode(tiny):
    import torch

    class Reporter(FirstFew):
        def parameters(self):
            return {"threads": torch.get_num_threads()}

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert evaluate({"r": Reporter()}, [0], config=tiny).parameters("r") == [[{"threads": 1}]]
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("objective", "reference"),
    [("proportional_fair", "tuned"), ("max_min", "hfs"), (2.0, "tuned"), ("sum_rate", "first")],
)
def test_the_reference_follows_the_objective(tiny, objective, reference):
    policies = {"first": FirstFew(), "tuned": PFS(v=3), "hfs": HFS()}
    results = evaluate(policies, range(3), config=tiny, objective=objective)
    assert results.reference == reference
    expected = results.values("hfs") - results.values(reference)
    assert results.difference("hfs").mean == pytest.approx(expected.mean())
    assert f"paired with {reference}" in str(results)


def test_tuning_picks_the_best_on_tuning_seeds_alone(tiny):
    FirstFew.seeds_seen.clear()
    results = evaluate({"few": FirstFew()}, [4], config=tiny, tune=True, tuning_episodes=2)
    seen = list(FirstFew.seeds_seen)
    by_hand = evaluate({str(n): FirstFew(n) for n in (0, 8, 1, 2)}, TUNING_SEEDS[:2], config=tiny)
    scores = [by_hand.estimate(name).mean for name in by_hand.names]
    assert [score for _, score in results.tuning("few")[0]] == pytest.approx(scores)
    assert np.argmax(scores) == 1
    tuning = set(map(policy_seed, TUNING_SEEDS[:2]))
    assert [run for run in seen if run[1] not in tuning] == [(8, policy_seed(4))]
    assert results.parameters("few") == [[{"count": 8}]]
    assert "count=8 is at the edge" in str(results)


def test_hfs_is_tuned_for_its_own_objective(tiny):
    results = evaluate(["hfs"], [0], config=tiny, tune=True, tuning_episodes=1)
    best, score = max(results.tuning("hfs")[0], key=lambda trial: trial[1])
    again = evaluate({"hfs": HFS(**best)}, TUNING_SEEDS[:1], config=tiny)
    assert again.estimate("hfs", "minimum").mean == pytest.approx(score)


def test_several_models_are_one_method_with_a_wider_interval(tiny):
    models = [FirstFew(1), FirstFew(2), FirstFew(3)]
    results = evaluate({"method": models, "second": models[1]}, range(5), config=tiny)
    values = results.values("method", "sum_throughput")
    np.testing.assert_array_equal(values[1:2], results.values("second", "sum_throughput"))
    between_models = 4.30 * values.mean(axis=1).std(ddof=1) / np.sqrt(3)
    assert results.estimate("method", "sum_throughput").half_width > between_models > 0
    assert "count=1 to 3; 3 models" in str(results)


def test_unsteady_queues_are_flagged():
    config = Config(episode_slots=400, warmup_slots=100)
    results = evaluate({"slow": PFS(v=10_000, a_max=100)}, range(2), config=config)
    assert "slow: the queues were far from steady" in str(results)


def test_a_policy_that_raises_is_named_and_the_others_are_kept(tiny):
    policies = {"bad": FirstFew(fails_on=2), "nan": lambda _: [np.nan] * 8, "good": FirstFew()}
    with pytest.warns(RuntimeWarning) as caught:
        results = evaluate(policies, range(4), config=tiny, reference="bad")
    nan, bad = (str(warning.message) for warning in caught)
    assert bad.startswith("policy 'bad' failed on seed 2: KeyError: 'no table' (test_evaluate.py")
    assert nan.startswith("policy 'nan' failed on seed 0 and in 3 more runs: ValueError: action[0]")
    assert (results.names, results.reference) == (["good"], "good")
    assert any("raise KeyError" in failure.traceback for failure in results.failures)
    with pytest.raises(ValueError, match="'bad' has no results"):
        results.values("bad")
    with pytest.raises(ValueError, match="'bad' failed on seed 1000000"):
        evaluate({"bad": FirstFew(fails_on=TUNING_SEEDS[0])}, [0], config=tiny, tune=True)


def test_a_seed_whose_network_is_refused_is_not_blamed_on_a_policy(tiny):
    # So much power that only some draws of the shadowing pass the limit on the SNR.
    site = Site([[0, 0]], [[5, 0]])
    config = tiny.replace(layout=site, tx_power_dbm=86)
    with pytest.raises(ValueError, match=r"^the network of seed \d+: .*dB"):
        evaluate(["random"], range(30), config=config)


@pytest.mark.filterwarnings("error", "ignore::cellfree_gym.layout.DoubtWarning")
@pytest.mark.parametrize("covered", [0, 1, 3])
def test_hard_sites_give_finite_metrics_and_count_the_uncovered(tiny, covered, tmp_path):
    snr_db = np.full((2, 4), -np.inf)
    snr_db[:, :covered] = 10
    names = policy_names() if covered == 1 else ["round-robin"]
    policies = {name: name for name in names} | {"idle": lambda _: np.zeros(4)}
    layout = Layout(snr_db, np.zeros((2, 4)))
    config = tiny.replace(layout=layout, controls=CONTROLS)  # A part needs its control.
    results = evaluate(policies, range(2), config=config, out=tmp_path)
    assert results.names == list(policies)
    for name in results.names:
        assert np.isfinite([results.estimate(name, metric) for metric in METRICS]).all()
    assert (results.estimate("round-robin", "minimum").mean > 0) == (covered > 0)
    assert ("idle: it serves nobody in 2 episodes" in str(results)) == (covered > 0)
    assert f"Uncovered UEs: {2 * (4 - covered)} of 8" in str(results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": {}}, "must be a dict"),
        ({"policies": [PFS()]}, "must be a dict"),
        ({"policies": {"": PFS()}}, "name must be text"),
        ({"policies": {"a": 3}}, "'a': 3 is no policy"),
        ({"policies": {"a": []}}, "empty list"),
        ({"seeds": 5}, r"such as range\(20\)"),
        ({"seeds": []}, "1 to 100,000 seeds"),
        ({"seeds": range(10**15)}, "1 to 100,000 seeds"),
        ({"seeds": [1, 1]}, "given twice"),
        ({"seeds": [-1]}, "seed=-1"),
        ({"seeds": [0.5]}, "seed=0.5"),
        ({"seeds": TUNING_SEEDS[:1], "tune": True}, "both tuning and testing"),
        ({"burn_in_slots": 40}, "from 0 to 39"),
        ({"reference": "hfs"}, "not among 'pfs'"),
        ({"jobs": 0}, "jobs=0"),
        ({"num_ue": 3}, "did you mean 'num_ues'"),
        ({"layout": Site([[0, 0, 10]], [[5, 5, 0]])}, "^UE 0 is 0 m high"),
        ({"config": {}}, "must be a cellfree_gym.Config"),
        ({"seeds": range(10**4), "num_ues": 10**4}, "limit is 512 MiB"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tiny, tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"policies": ["pfs"], "config": tiny, "out": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()


class Scaled(Uplink):
    def __init__(self, power):
        self.power = power

    def local_combiner(self, estimate, unknown_power):
        return estimate * abs(estimate) ** self.power


def test_own_physics_runs_everywhere_and_is_recorded(tiny, tmp_path, assert_same):
    config = tiny.replace(episode_slots=5, warmup_slots=5)
    env = gym.make("CellFreeUL-v0", config=config, physics=Scaled(0))
    env.reset(seed=1)
    rates = [env.step(np.ones(8))[4]["service_rates"] for _ in range(5)]
    run = partial(evaluate, {"all": lambda _: np.ones(8)}, range(2), config=config)
    results = run(physics=Scaled(0), out=tmp_path)
    np.testing.assert_allclose(results.throughputs("all")[0, 1], np.mean(rates, axis=0))
    assert_same(results, run(physics=Scaled(0), jobs=2))
    assert_same(results, run(env=lambda: gym.make("CellFreeUL-v0", physics=Scaled(0))))
    assert load_results(tmp_path).physics == "Scaled, which replaces local_combiner"
    assert "The physics is Scaled" in " ".join(str(results).split())
    for other in (Scaled(1), None):
        with pytest.raises(ValueError, match="the physics has changed"):
            run(physics=other, out=tmp_path)


@pytest.mark.parametrize("good_slots", [0, 30])
def test_a_fault_of_the_physics_is_blamed_on_it(tiny, good_slots):
    class Failing(Uplink):
        slots = 0

        def local_combiner(self, estimate, unknown_power):
            self.slots += 1
            if self.slots > good_slots:
                raise np.linalg.LinAlgError("singular")
            return estimate

    with pytest.raises(ValueError, match=r"^the physics failed on seed 0: .*local_combiner"):
        evaluate(["pfs"], [0], config=tiny, physics=Failing())


def test_a_set_of_layouts_and_its_doubts_are_kept(tiny, tmp_path):
    rng = np.random.default_rng(0)
    losses = LayoutSet([Layout(rng.uniform(90, 110, (2, 5)), np.zeros((2, 5))) for _ in range(3)])
    with pytest.warns(DoubtWarning) as caught:
        results = evaluate(["pfs"], range(2), config=tiny, layout=losses, out=tmp_path)
    loaded = load_results(tmp_path)
    assert loaded == results
    assert loaded.config.layout == losses
    assert loaded.doubts == [str(warning.message) for warning in caught]
    assert "Doubt about the network" in (tmp_path / "table.md").read_text("utf-8")
    assert "2 of the 3 layouts" in " ".join(str(loaded).split())


def test_a_policys_own_simulator_does_not_replay_the_episode(tiny):
    class Planning(FirstFew):
        def reset(self, config, seed):
            super().reset(config, seed)
            model = Simulator(config)
            model.reset(seed)
            slots = [model.step(self.action) for _ in range(config.episode_slots)]
            self.forecast = np.mean([slot.service_rates.sum() for slot in slots])

        def parameters(self):
            return {"forecast": self.forecast}

    layout = Layout(np.full((2, 8), 5.0), np.zeros((2, 8)))
    results = evaluate({"it": Planning(3)}, range(3), config=tiny, layout=layout)
    forecasts = [values["forecast"] for values in results.parameters("it")[0]]
    assert not np.isclose(forecasts, results.values("it", "sum_throughput")).any()


def test_policy_seeds_are_distinct_training_seeds():
    seeds = [policy_seed(seed) for seed in [*range(1000), *TUNING_SEEDS[:1000], 2**64 - 1]]
    assert len(set(seeds)) == len(seeds)
    assert all(seed in TRAINING_SEEDS for seed in seeds)
    assert policy_seed(np.int64(7)) == seeds[7]


def test_comparisons_on_threads_repeat_a_policy_that_uses_global_generators(tiny):
    def drawing(_):
        time.sleep(1e-4)  # Another thread gets its turn.
        return np.random.rand(8) - random.random()  # noqa: NPY002

    def score(_):
        return evaluate({"it": drawing}, [0], config=tiny, progress=False).estimate("it").mean

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(score, range(4))) == {score(0)}
