import numpy as np
import pytest

from cellfree_agents.distribution import describe_config
from cellfree_agents.weights import Recipe, Weights
from cellfree_gym import Config, Simulator


@pytest.fixture(scope="session")
def make_weights():
    def make(config=None, agent="ppo", arrays=None):
        recipe = Recipe(
            command="cellfree-gym train ppo",
            seed=7,
            steps=1000,
            cpu_seconds=1.5,
            release="0.1.0",
            config=describe_config(config or Config()),
        )
        if arrays is None:
            arrays = {"matrix": np.arange(6.0).reshape(2, 3), "scalar": np.array(-0.5)}
        return Weights(agent, arrays, recipe)

    return make


@pytest.fixture(scope="session")
def observe():
    """The observation after some slots of random scheduling."""

    def observe(config, seed=0, slots=5):
        simulator, rng = Simulator(config), np.random.default_rng(seed)
        simulator.reset(seed)
        for _ in range(slots):
            simulator.step(rng.random(config.num_ues))
        return simulator.observation()

    return observe
