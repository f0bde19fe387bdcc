"""What holds for every registered policy, the learned ones included."""

import copy
import pickle

import numpy as np
import pytest

from cellfree_baselines.part import Part
from cellfree_gym import TUNING_SEEDS, Simulator, make_policy
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.interface.policy import policy_names

every_policy = pytest.mark.parametrize("name", policy_names())


def play(policy, simulator, slots):
    return [simulator.step(policy.act(simulator.observation())).service_rates for _ in range(slots)]


def with_its_control(policy, config):
    """A part refuses a task that lacks its control."""
    if not isinstance(policy, Part):
        return config
    return config.replace(controls={*config.controls, policy._control})


def read_only_copy(value):
    """As Dask and joblib deliver it to a worker."""
    buffers = []
    stream = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(stream, buffers=[bytes(buffer.raw()) for buffer in buffers])


@every_policy
@pytest.mark.parametrize("slots", [0, 7])
def test_it_runs_on_after_its_arrays_come_back_read_only(name, slots, tiny):
    assert not read_only_copy(np.ones(3)).flags.writeable
    policy = make_policy(name)
    config = with_its_control(policy, tiny)
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    play(policy, simulator, slots)
    twins = read_only_copy(policy), copy.deepcopy(simulator)
    np.testing.assert_array_equal(play(*twins, 40), play(policy, simulator, 40))


@every_policy
@pytest.mark.parametrize("task", ["CellFreeUL-v0", "CellFreeUL-Mobile-v0", "CellFreeUL-Traffic-v0"])
def test_it_serves_with_lasting_pilots_admission_and_blocks_together(name, task, tiny):
    fields = {"association": "conflict_graph", "association_period_slots": 15, "pilot_length": 2}
    fields |= {"objective": "admission", "resource_blocks": 3, "slot_seconds": 0.005}
    policy = make_policy(name)
    config = with_its_control(policy, task_config(task, tiny, **fields))
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    assert np.count_nonzero(np.sum(play(policy, simulator, 40), axis=0)) >= 3


@every_policy
@pytest.mark.parametrize("task", ["CellFreeUL-Textbook-v0", "CellFreeDL-v0"])
def test_it_serves_on_the_other_radio_model_and_direction_or_names_the_control_it_lacks(
    name, task, tiny
):
    policy, config = make_policy(name), task_config(task, tiny)
    if isinstance(policy, Part) and policy._control not in config.controls and name != "pfs-olla":
        with pytest.raises(ValueError, match=f"control '{policy._control}', which this task lacks"):
            policy.reset(config, 0)
        return
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    served = np.count_nonzero(np.sum(play(policy, simulator, 20), axis=0))
    assert served >= 3 or (served and "far from" in policy.cautions()[0])
