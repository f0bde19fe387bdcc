"""The rule for sleeping RUs."""

import numpy as np
import pytest

from cellfree_baselines import RoundRobin, SleepThreshold
from cellfree_baselines.sleep import Demand, RuValues
from cellfree_gym import TUNING_SEEDS, Config, Layout, ObservationView, Simulator
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.interface.action import action_rows

ENERGY = "CellFreeUL-Energy-v0"
SMALL = {"num_ues": 30, "num_rus": 4, "warmup_slots": 30, "episode_slots": 400}


def played(policy, config):
    """The mean reward, and the RUs' states by slot."""
    simulator, rewards, states = Simulator(config), [], []
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    for _ in range(config.episode_slots):
        simulator.step(policy.act(simulator.observation()))
        rewards.append(simulator.reward)
        states.append(ObservationView(simulator.observation(), config).ru_state)
    return np.mean(rewards), np.array(states)


def test_on_the_energy_task_it_uses_both_depths_and_beats_staying_awake():
    objective, states = played(SleepThreshold(), task_config(ENERGY, episode_slots=800))
    assert objective > 0.83  # Awake, the power alone costs almost 0.3.
    assert set(np.unique(states)) == {0, 1, 2}


def test_more_load_and_cheaper_power_keep_more_rus_awake():
    def awake(**fields):
        config = task_config(ENERGY, **SMALL, burst_slots=None, **fields)
        return (played(SleepThreshold("max-weight"), config)[1] == 0).mean()

    assert awake(offered_bps=2e5) < awake() < awake(offered_bps=4e6)
    assert awake(power_cost=2) < awake() < awake(power_cost=0) == 1


@pytest.mark.parametrize(("off", "state"), [("deep", 2), ("light", 1)])
def test_a_threshold_of_0_turns_its_depth_off(off, state):
    config = task_config(ENERGY, **SMALL, offered_bps=3e5)
    states = played(SleepThreshold("max-weight", **{off: 0}), config)[1]
    assert set(np.unique(states)) == {0, 3 - state}


@pytest.mark.filterwarnings("ignore::cellfree_gym.layout.DoubtWarning")
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair", "max_min"])
def test_without_traffic_only_the_ru_that_adds_next_to_nothing_sleeps(direction, objective):
    layout = Layout([[20.0, -30], [-30, 20], [-8, -8]], [[0.0, 2], [0, 2], [0, 2]])
    fields = {"direction": direction, "objective": objective, "controls": ("schedule", "sleep")}
    config = Config(layout=layout, power_cost=0.3, warmup_slots=20, episode_slots=9, **fields)
    assert (played(SleepThreshold(RoundRobin()), config)[1] == [0, 0, 2]).all()


def test_an_rus_value_by_hand():
    """Both UEs share RU 0's beam. With M = 8, their gains are 80 and 8 there, and 8 at RU 1."""
    layout = Layout([[10.0, 0], [0, -np.inf]], np.zeros((2, 2)))
    simulator = Simulator(config := Config(layout=layout, warmup_slots=1))
    simulator.reset(0)
    model = RuValues(ObservationView(simulator.observation(), config), config)
    values_in = model.values(np.array([1, 0.5]), lambda rates: rates, None)
    own = np.log2((1 + 80 / 5 + 8) / (1 + 8)) + np.log2(1 + 8 / 81)
    np.testing.assert_allclose(values_in(np.array([True, True])), [own, np.log2(25 / 17)], 1e-5)
    np.testing.assert_allclose(values_in(np.array([False, True])), [own, np.log2(9)], 1e-5)


def test_the_filter_tells_busy_from_quiet():
    simulator = Simulator(config := task_config(ENERGY, warmup_slots=1))
    simulator.reset(0)
    bursts = next(each.states for each in simulator._current().extensions if "states" in vars(each))
    model = RuValues(ObservationView(simulator.observation(), config), config)
    demand, believed, true = Demand(config), [], []
    for _ in range(1500):
        simulator.step(np.zeros(config.num_ues))
        demand.record(ObservationView(simulator.observation(), config), model)
        believed.append(demand._busy)
        true.append(bursts.is_busy.copy())
    assert np.mean((np.array(believed) > 0.5) == true) > 0.95
    assert np.mean(believed) == pytest.approx(np.mean(true), abs=0.02)


def test_the_scheduler_is_told_just_the_links_that_can_serve():
    class Listener(RoundRobin):
        def restrict(self, allowed):
            self.allowed = allowed

    simulator, inner = Simulator(config := task_config(ENERGY, **SMALL)), Listener()
    policy = SleepThreshold(inner)
    simulator.reset(0)
    policy.reset(config, 0)
    for _ in range(200):
        view = ObservationView(simulator.observation(), config)
        action = policy.act(simulator.observation())
        serves = view.ru_available & (action_rows(config).column(action, "sleep") == 0)
        assert (inner.allowed == serves[view.link_ru])[view.link_ru >= 0].all()
        simulator.step(action)
        assert not simulator.clusters()[~serves].any()
