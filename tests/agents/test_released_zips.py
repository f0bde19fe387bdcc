"""Zips name our classes by their modules. These were saved by commit 6089396."""

import json
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO

from cellfree_agents import SchedulingPolicy
from cellfree_gym import Layout, Simulator, Site

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(("name", "kind"), [("layout", Layout), ("site", Site)])
def test_a_released_zip_loads_and_gives_the_same_action(name, kind):
    model = PPO.load(SAMPLES / f"sb3-{name}-v1.zip")
    then = json.loads((SAMPLES / f"sb3-{name}-v1.json").read_text())
    action, _ = model.predict(np.float32(then["observation"]), deterministic=True)
    np.testing.assert_allclose(action, then["action"], atol=1e-5)
    assert isinstance(model.policy, SchedulingPolicy)
    assert isinstance(model.policy.config.layout, kind)
    simulator = Simulator(model.policy.config)
    simulator.reset(0)
    assert simulator.observation().shape == model.observation_space.shape
