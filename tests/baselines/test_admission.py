"""Admission, against the best admitted set that a search can find."""

import itertools

import numpy as np
import pytest

from cellfree_agents import Planner
from cellfree_baselines import Admission, Greedy
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator

TASK = Config(objective="admission", warmup_slots=200, episode_slots=300)
SMALL = TASK.replace(num_ues=20, num_rus=4, max_active=8, area_side_m=29)


class ByDeficit:
    """Serves those of a fixed set that are furthest from the target."""

    def __init__(self, admitted):
        self.admitted = list(admitted)

    def reset(self, config, seed):
        self.config, self.deficits = config, np.zeros(config.num_ues)
        self.deficits[self.admitted] = config.target_throughput * config.episode_slots

    def act(self, observation):
        self.deficits -= ObservationView(observation, self.config).service_rate
        return self.deficits


def started(config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[700])
    return simulator


def satisfied(policy, config, episodes=1):
    """How many UEs reach the target in the last of some episodes, played without a reset."""
    simulator = started(config)
    policy.reset(config, 0)
    slots = [
        simulator.step(policy.act(simulator.observation())).service_rates
        for _ in range(episodes * config.episode_slots)
    ]
    return np.sum(np.mean(slots[-config.episode_slots :], axis=0) >= config.target_throughput)


@pytest.mark.parametrize("target", [0.3, 0.45, 0.9, 1.7, 3.9])
def test_with_sure_rates_it_satisfies_as_many_as_the_slots_allow(target, observe):
    """A UE at the rate r needs the share target / r of the slots, and there are two places."""
    rates = np.array([4, 0.2, 2, 1, 3, 0.6, 1.5, 0.8])
    config = Config(num_ues=8, max_active=2, target_throughput=target, episode_slots=400)
    shares = [
        target / rates[list(s)] for n in range(9) for s in itertools.combinations(range(8), n)
    ]
    best = max(len(share) for share in shares if share.sum() <= 2 and np.all(share <= 1))
    policy, service, totals = Admission(), 0, 0
    policy.reset(config, 0)
    for _ in range(400):
        service = rates * policy.act(observe(config, rates / config.data_share, service))
        totals = totals + service
    assert np.sum(totals / 400 >= target) == best


def test_a_tiny_networks_best_admitted_set_is_matched():
    config = TASK.replace(num_ues=5, num_rus=2, max_active=2, target_throughput=1.2)
    sets = [s for size in range(1, 6) for s in itertools.combinations(range(5), size)]
    best = max(satisfied(ByDeficit(s), config) for s in sets)
    assert satisfied(ByDeficit(range(5)), config) < best < 5
    assert min(satisfied(kind(), config) for kind in (Admission, Greedy, Planner)) >= best


@pytest.mark.parametrize(
    "fields",
    [
        *({"target_throughput": target} for target in (0.05, 0.6, 0.8, 1.2, 2)),
        {"num_ues": 1},
        {"num_ues": 60},
        {"max_active": 1},
        {"max_active": 20},
        {"episode_slots": 40},
    ],
    ids=str,
)
def test_it_never_falls_far_below_the_best_cut(fields):
    """Hard fairness collapses where one more UE is admitted, so the cuts to try lie just above."""
    config = SMALL.replace(**fields)
    strongest = np.argsort(-ObservationView(started(config).observation(), config).expected_rate)
    ours = satisfied(Admission(), config)
    best = max(satisfied(ByDeficit(strongest[: ours + more]), config) for more in (1, 2, 4))
    assert ours >= max(1, 0.8 * best)
    assert satisfied(Greedy(), config) >= max(1, ours - 1)


@pytest.mark.parametrize(("kind", "least"), [(Admission, 82), (Greedy, 90), (Planner, 90)])
def test_the_papers_network(kind, least):
    assert satisfied(kind(), Config(objective="admission")) >= least


def test_past_the_episodes_end_it_begins_anew():
    config = SMALL.replace(target_throughput=0.8)
    assert satisfied(Admission(), config, episodes=2) >= satisfied(Admission(), config) - 1 > 5


def test_comparisons_list_it_for_its_objective_alone():
    assert [Admission.suits(config) for config in (TASK, Config())] == [True, False]
