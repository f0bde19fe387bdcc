"""The metrics that tasks beyond the paper's add, each against a loop by hand."""

import json
from collections import deque

import gymnasium as gym
import numpy as np
import pytest

from cellfree_baselines import HFS
from cellfree_gym import TUNING_SEEDS, ObservationView, evaluate, load_results
from cellfree_gym.envs.tasks import TASKS
from cellfree_gym.evaluation.runner import _made_up_observation
from cellfree_gym.extensions.traffic.metrics import delay_metrics, on_time_metrics
from cellfree_gym.figures import plot_delay_cdf, save_figures
from cellfree_gym.interface import extension
from cellfree_gym.interface.extension import Extension, Metric

TRAFFIC = {"offered_bps": 8e6, "packet_bits": 30_000, "deadline_slots": 9, "objective": "on_time"}


def first_five(observation):
    return np.arange(8) < 5


def infos_of(config, seed):
    env = gym.make("CellFreeUL-v0", config=config)
    observation, _ = env.reset(seed=seed)
    return [env.step(first_five(observation))[4] for _ in range(config.episode_slots)]


@pytest.mark.parametrize("burn_in", [0, 30])
def test_packets_are_counted_as_by_queues_kept_by_hand(tiny, burn_in):
    config = tiny.replace(episode_slots=120, **TRAFFIC)
    queues, delays, dropped = [deque() for _ in range(8)], [[] for _ in range(8)], np.zeros(8)
    waits, longest, outages = np.zeros(8), 0, []
    for slot, info in enumerate(infos_of(config, 3)):
        measured = slot >= burn_in
        for ue, queue in enumerate(queues):
            served = info["service_rates"][ue] > 0
            waits[ue] = waits[ue] + 1 if queue and not served and measured else 0
            outages += [not served] * bool(queue and info["active"][ue] and measured)
            done = [slot - queue.popleft() for _ in range(info["delivered_packets"][ue])]
            lost = [queue.popleft() for _ in range(info["dropped_packets"][ue])]
            if measured:
                delays[ue] += done
                dropped[ue] += len(lost)
            queue += [slot] * info["arrived_packets"][ue]
        longest = max(longest, waits.max())
    delivered, pooled = np.array(list(map(len, delays))), np.concatenate(delays)

    results = evaluate({"m": first_five}, [3], config=config, burn_in_slots=burn_in)
    assert results.covered.all()
    share = delivered.sum() / (delivered + dropped).sum()
    assert 0.1 < share < 0.9
    right = {
        "objective": share,
        "on_time_share": share,
        "on_time_percentile_10": np.percentile(delivered / (delivered + dropped), 10),
        "delay_median_slots": np.percentile(pooled, 50, method="inverted_cdf"),
        "delay_percentile_95_slots": np.percentile(pooled, 95, method="inverted_cdf"),
        "longest_wait_slots": longest,
        "outage_share": np.mean(outages),
    }
    assert {name: results.estimate("m", name).mean for name in right} == pytest.approx(right)
    queued = sum(map(len, queues))
    left = queued / (queued + delivered.sum() + dropped.sum())
    assert f"neither on time nor late: m {left:.1%}." in " ".join(str(results).split())
    figure = plot_delay_cdf(results)
    x, y = figure.axes[0].lines[0].get_data()
    assert y == pytest.approx([share * np.mean(pooled <= delay) for delay in x])
    assert figure.legends[0].get_texts()[0].get_text() == f"m: {1 - share:.1%}"


def test_packet_metrics_by_hand():
    metrics = on_time_metrics(np.array([9, 0, 1]), np.array([1, 0, 1]))
    assert metrics == pytest.approx({"on_time_share": 10 / 12, "on_time_percentile_10": 0.54})
    assert list(delay_metrics([0, 10, 9, 0, 1], 7).values()) == [1, 2]
    assert list(delay_metrics([], 7).values()) == [7, 7]


def test_results_with_traffic_are_stored_shown_and_checked(tiny, tmp_path):
    policies = {"idle": lambda _: np.zeros(8), "max-weight": first_five}
    results = evaluate(policies, range(2), config=tiny, out=tmp_path, **TRAFFIC)
    assert load_results(tmp_path) == results
    assert "Share of packets on time, paired with max-weight" in str(results)
    assert results.to_dataframe()["on_time_share"][:2].tolist() == [0, 0]
    save_figures(results, tmp_path)
    assert (tmp_path / "delay_cdf.pdf").exists()
    document = json.loads((tmp_path / "results.json").read_text())
    del document["methods"]["idle"][0]["episodes"][1]["dropped"]
    (tmp_path / "results.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="seed 1 of 'idle' does not match"):
        load_results(tmp_path)
    with pytest.raises(ValueError, match="this task lacks it"):
        evaluate(["random"], [0], config=tiny).values("random", "on_time_share")


def test_the_ceiling_is_what_the_same_sets_carry_at_genie_aided_rates(tiny):
    config = tiny.replace(controls=("schedule", "rate"), objective="sum_rate")
    information = np.mean([info["mutual_information"] for info in infos_of(config, 0)[10:]], axis=0)
    results = evaluate({"m": first_five}, [0], config=config, burn_in_slots=10)
    ceiling = results.estimate("m", "ceiling").mean
    assert ceiling == pytest.approx(0.9 * information.sum())
    assert ceiling > results.estimate("m", "sum_throughput").mean
    assert f"m, genie-aided {ceiling:.1f}" in " ".join(str(results).split())


def test_admission_scores_and_tunes_by_the_share_satisfied(tiny):
    config = tiny.replace(objective="admission", target_throughput=0.7)
    seeds = TUNING_SEEDS[:1]
    results = evaluate(["pfs", "hfs"], [0, 1], config=config, tune=True, tuning_episodes=1)
    assert results.reference == "hfs"
    shares = (results.throughputs("pfs") >= 0.7).mean(axis=-1)
    assert 0 < shares.mean() < 1
    np.testing.assert_array_equal(results.values("pfs"), shares)
    assert "Share of UEs with at least 0.7 bit/s/Hz, paired with hfs" in str(results)
    best, score = max(results.tuning("hfs")[0], key=lambda trial: trial[1])
    again = evaluate({"hfs": HFS(**best)}, seeds, config=config)
    assert score == (again.throughputs("hfs") >= 0.7).mean()


class Charged(Extension):
    """An extension that charges for the mean share of active UEs, at three antennas."""

    def is_on(self):
        return self.config.num_antennas == 3

    def metrics(self):
        return {"load": Metric("Load", table="Costs", of=lambda sums: sums.mean("active").mean())}

    def costs(self):
        return {"load": 100.0}


class FirstFew:
    def __init__(self, count=3):
        self.count = count

    def reset(self, config, seed):
        pass

    def act(self, observation):
        return np.arange(8) < self.count

    def candidates(self, config):
        return [FirstFew(3), FirstFew(1), FirstFew(2)]


@pytest.mark.parametrize(
    ("fields", "usual"),
    [({}, "geometric_mean"), ({"objective": "admission"}, "satisfied_share")],
)
def test_an_extensions_cost_comes_off_the_objective(tiny, fields, usual, monkeypatch, tmp_path):
    monkeypatch.setattr(extension, "EXTENSIONS", [*extension.EXTENSIONS, Charged])
    config = tiny.replace(num_antennas=3, snr_threshold=0, **fields)
    policies = {"three": lambda _: np.arange(8) < 3, "tuned": FirstFew()}
    evaluate(policies, [0, 1], config=config, tune=True, tuning_episodes=1, out=tmp_path)
    results = load_results(tmp_path)
    assert [results.estimate(name, "load").mean for name in policies] == [3 / 8, 1 / 8]
    assert results.values("three") == pytest.approx(results.values("three", usual) - 300 / 8)
    text = " ".join(str(results).split())
    assert "Costs Policy Load" in text
    assert "less 100 × load, paired with three" in text


def test_neglect_that_a_long_deadline_hides_is_noted(tiny):
    config = tiny.replace(**TRAFFIC | {"deadline_slots": 100})
    infos = infos_of(config, 0)
    delivered, arrived = (
        sum(info[f"{kind}_packets"].sum() for info in infos) for kind in ("delivered", "arrived")
    )
    results = evaluate({"m": first_five}, [0], config=config)
    assert results.estimate("m").mean == 1
    assert f"on time would be {delivered / arrived:.3f}" in " ".join(str(results).split())


def test_ues_that_walk_into_coverage_are_noted(tiny, tmp_path):
    walking = {"speed_mps": 300, "mobility": "random_direction", "snr_threshold": 20}
    config = tiny.replace(**walking)
    results = evaluate({"m": first_five}, [0], config=config, out=tmp_path)
    places = np.sum([info["active"] for info in infos_of(config, 0)], axis=0)
    late = places[~results.covered[0]]
    assert 0 < late.sum() < places.sum()
    words = f"m gives {100 * late.sum() / places.sum():.3g}% to {np.count_nonzero(late)} of them"
    assert words in " ".join(str(load_results(tmp_path)).split())
    standing = evaluate({"m": first_five}, [0], config=config, mobility="static")
    assert "walk" not in str(standing)


@pytest.mark.parametrize("task", TASKS)
def test_policies_are_precompiled_on_an_observation_of_the_task(task):
    env = gym.make(task).unwrapped
    made_up = _made_up_observation(env.config)
    assert made_up in env.observation_space
    assert ObservationView(made_up, env.config).covered.any()
