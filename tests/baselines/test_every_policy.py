"""What holds for every registered policy, the learned ones included."""

import copy
import pickle

import numpy as np
import pytest

from cellfree_gym import TUNING_SEEDS, Simulator, make_policy
from cellfree_gym.interface.policy import policy_names

every_policy = pytest.mark.parametrize("name", policy_names())


def play(policy, simulator, slots):
    return [simulator.step(policy.act(simulator.observation())).service_rates for _ in range(slots)]


def read_only_copy(value):
    """As Dask and joblib deliver it to a worker."""
    buffers = []
    stream = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(stream, buffers=[bytes(buffer.raw()) for buffer in buffers])


@every_policy
@pytest.mark.parametrize("slots", [0, 7])
def test_it_runs_on_after_its_arrays_come_back_read_only(name, slots, tiny):
    assert not read_only_copy(np.ones(3)).flags.writeable
    policy, simulator = make_policy(name), Simulator(tiny)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(tiny, 0)
    play(policy, simulator, slots)
    twins = read_only_copy(policy), copy.deepcopy(simulator)
    np.testing.assert_array_equal(play(*twins, 40), play(policy, simulator, 40))
