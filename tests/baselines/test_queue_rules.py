"""The textbook queue rules against hand calculations."""

import numpy as np
import pytest

from cellfree_baselines import MLWDF, EarliestDeadline, LeastWork, MaxWeight
from cellfree_gym import Config
from cellfree_gym.interface.observation import observation_rows

TRAFFIC = Config(num_ues=6, max_active=1, offered_bps=1e6, deadline_slots=10)
# Each rule has another favourite. UE 4 has nothing to send, and UE 5 is not covered.
COLUMNS = {
    "expected_rate": [2.0, 1.0, 0.5, 1.0, 9.0, 9.0],
    "throughput": [1.0, 0.1, 1.0, 1.0, 0.0, 0.0],
    "queue_bits": [3.0, 1.0, 4.0, 0.1, 0.0, 9.0],
    "head_bits": [1.0, 1.0, 1.0, 0.1, 0.0, 0.01],
    "head_age_slots": [0.4, 0.2, 0.8, 0.0, 0.0, 0.9],
    "covered": [1, 1, 1, 1, 1, 0],
}
RULES = [MaxWeight, MLWDF, EarliestDeadline, LeastWork]


def choice(rule, config, columns, seed=0):
    names, places = observation_rows(config).columns["ue"], observation_rows(config).places
    rows = np.zeros((config.num_ues, len(names)), np.float32)
    for name, values in columns.items():
        rows[:, places[name]] = values
    policy = rule()
    policy.reset(config, seed)
    return list(np.flatnonzero(policy.act(rows.ravel())))


@pytest.mark.parametrize(("favourite", "rule"), list(enumerate(RULES)))
def test_each_rule_follows_its_formula(favourite, rule):
    assert choice(rule, TRAFFIC, COLUMNS) == [favourite]


@pytest.mark.parametrize("rule", RULES)
def test_only_covered_ues_with_packets_take_places(rule):
    assert choice(rule, TRAFFIC.replace(max_active=6), COLUMNS) == [0, 1, 2, 3]


@pytest.mark.parametrize(("rule", "favourite"), list(zip(RULES, [0, 1, 2, 0], strict=True)))
def test_full_buffers_are_equal_queues_as_old_as_the_wait(rule, favourite):
    config = Config(num_ues=3, max_active=1)
    columns = {"expected_rate": [2, 1, 1], "throughput": [1, 0.1, 1], "wait_slots": [0, 0, 0.2]}
    assert choice(rule, config, columns | {"covered": 1}) == [favourite]
    assert rule.suits(TRAFFIC)
    assert not rule.suits(config)


def test_ties_favour_no_ue():
    columns = {"covered": 1, "queue_bits": 1, "head_bits": 1}
    winners = {choice(EarliestDeadline, TRAFFIC, columns, seed)[0] for seed in range(60)}
    assert winners == set(range(6))
