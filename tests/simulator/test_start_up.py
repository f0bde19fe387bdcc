"""Skipping the start-up slots that leave no trace changes nothing."""

import numpy as np
import pytest

from cellfree_gym import Config, Simulator
from cellfree_gym.simulator import start_up


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"rate_memory": 1, "pilot_length": 2, "num_antennas": 1, "tx_power_dbm": -45},
        {"speed_mps": 3, "resource_blocks": 2, "tx_power_dbm": -50},
        {"association": "conflict_graph", "pilot_length": 5, "rate_memory": 10},
        {"num_antennas": 32, "num_ues": 20, "max_active": 20},
        {"radio_model": "textbook", "num_ues": 10, "max_active": 4, "direction": "downlink"},
    ],
    ids=str,
)
def test_an_episode_is_the_same_as_after_all_slots(fields, monkeypatch):
    def episode(seed):
        simulator, rng = Simulator(Config(**fields)), np.random.default_rng(0)
        simulator.reset(seed)
        seen = [simulator.observation()]
        for _ in range(150):
            simulator.step(rng.random(simulator.config.num_ues))
            seen.append(simulator.observation())
        return seen

    skipped, find = [], start_up._forgotten_slots
    monkeypatch.setattr(
        start_up, "_forgotten_slots", lambda e: skipped.append(find(e)) or skipped[-1]
    )
    quick = [episode(seed) for seed in range(2)]
    assert min(skipped) > 100
    monkeypatch.setattr(start_up, "_forgotten_slots", lambda _: 0)
    np.testing.assert_array_equal(quick, [episode(seed) for seed in range(2)])
