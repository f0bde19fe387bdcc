"""Runs a scheduler on the bare simulator, in stretches of any length."""

from pathlib import Path

import numpy as np

from cellfree_gym import Config, Policy, Simulator
from cellfree_gym.arrays import Floats
from cellfree_gym.evaluation.fingerprint import fingerprint


class Driver:
    """The episode that `env.reset(seed=seed)` starts, but without an end."""

    def __init__(self, policy: Policy, config: Config, seed: int) -> None:
        self.simulator = Simulator(config)
        self.simulator.reset(seed)
        self._policy = policy
        policy.reset(config, seed)

    def advance(self, slots: int) -> Floats:
        """Each covered UE's sum of service rates over the next `slots` slots."""
        simulator, act = self.simulator, self._policy.act
        served = np.zeros(len(simulator.covered))
        for _ in range(slots):
            served += simulator.step(act(simulator.observation())).service_rates
        return served[simulator.covered]


def schedulers_digest() -> str:
    """Of the code that a run depends on, besides the simulator's, when V and A_max are given."""
    package = Path(__file__).parent
    files = [package / f"{name}.py" for name in ("driver", "scheduler", "simple")]
    files += [file for file in sorted(package.glob("lyapunov/*.py")) if file.stem != "rule"]
    return fingerprint(*files)
