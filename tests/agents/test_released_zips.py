"""Zips name our classes by their modules. Commit 6089396 saved the v1, and e80863c the v2."""

import json
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO

from cellfree_agents import SchedulingPolicy
from cellfree_gym import Layout, Simulator, Site, evaluate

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


@pytest.mark.filterwarnings("ignore:.*pickle")
@pytest.mark.parametrize("name", ["network", "per-ue", "scheduling"])
def test_a_released_zip_acts_and_is_run_as_it_was(name):
    path = SAMPLES / f"sb3-{name}-v2.zip"
    then = json.loads((SAMPLES / "sb3-v2.json").read_text())[name]
    action, _ = PPO.load(path).predict(np.float32(then["observation"]), deterministic=True)
    np.testing.assert_allclose(action, then["action"], atol=1e-5)
    results = evaluate({"m": path}, [0], env="CellFreeUL-Small-v0", episode_slots=20)
    assert results.parameters("m") == [[then["parameters"]]]
    assert results.throughputs("m").any()
