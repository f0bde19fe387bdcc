"""`Greedy` and `Planner` in the simulator."""

import pickle

import numpy as np
import pytest

from cellfree_agents import Planner
from cellfree_baselines import HFS, PFS, Greedy, MaxSumRate
from cellfree_gym import TUNING_SEEDS, Config, Layout, Simulator
from cellfree_gym.interface.observation import ALLOCATED_RATE, EXPECTED_RATE

both = pytest.mark.parametrize("scheduler", [Greedy, Planner])


def play(policy, config, seed=TUNING_SEEDS[500]):
    """The (slot, UE) activity, and the covered UEs' throughputs."""
    simulator = Simulator(config)
    simulator.reset(seed)
    policy.reset(config, seed)
    slots = []
    with np.errstate(all="raise", under="ignore"):
        for _ in range(config.episode_slots):
            action = policy.act(simulator.observation())
            slots.append(simulator.step(action))
            assert np.array_equal(action, slots[-1].active)
    throughputs = np.mean([slot.service_rates for slot in slots], axis=0)
    return np.array([slot.active for slot in slots]), throughputs[simulator.covered]


def geometric_mean(throughputs):
    return np.exp(np.log(throughputs).mean())


@both
@pytest.mark.parametrize(
    ("objective", "reference", "metric", "factor"),
    [
        ("proportional_fair", PFS(v=1, a_max=0.7), geometric_mean, 1.12),
        ("max_min", HFS(v=290, a_max=0.75), np.min, 1.12),
        ("sum_rate", MaxSumRate(), np.sum, 1.02),
    ],
)
def test_beats_the_reference_of_each_objective(scheduler, objective, reference, metric, factor):
    config = Config(objective=objective, episode_slots=500)
    assert metric(play(scheduler(), config)[1]) > factor * metric(play(reference, config)[1])


@both
@pytest.mark.parametrize(
    "fields",
    [
        {"resource_blocks": 4},
        {"resource_blocks": 10},
        {"association": "conflict_graph", "pilot_length": 5},
    ],
    ids=str,
)
def test_stays_ahead_of_pfs_on_several_blocks_and_with_lasting_pilots(scheduler, fields):
    config = Config(episode_slots=200, warmup_slots=150, **fields)
    ours, theirs = (geometric_mean(play(p, config)[1]) for p in (scheduler(), PFS(1, 0.7)))
    assert ours > 1.05 * theirs


@both
def test_a_larger_alpha_trades_the_sum_for_the_worst_ue(scheduler):
    configs = [Config(objective=a, episode_slots=300) for a in (0.2, 1.0, 4.0, "max_min")]
    throughputs = np.array([play(scheduler(), config)[1] for config in configs])
    assert np.all(np.diff(throughputs.sum(axis=1)) < 0)
    assert np.all(np.diff(throughputs.min(axis=1)) > 0)


@both
def test_ues_in_one_beam_take_turns_although_there_is_room_for_all(scheduler):
    layout = Layout(snr_db=np.full((1, 3), 20.0), angles_rad=np.array([[0, 0, np.pi]]))
    config = Config(layout=layout, episode_slots=400)
    active, throughputs = play(scheduler(), config)
    assert active.mean(axis=0) == pytest.approx([0.5, 0.5, 1], abs=0.15)
    assert np.all(throughputs[:2] > 3 * play(MaxSumRate(), config)[1][:2])


@both
@pytest.mark.parametrize(
    "fields",
    [
        {"warmup_slots": 0},
        {"rate_memory": 1},
        {"pilot_length": 1},
        {"observed_links": 1},
        {"observed_links": 20, "max_cluster_size": 1},
        {"num_antennas": 1},
        {"num_antennas": 64, "angular_spread_rad": 6.0},
        {"num_ues": 1, "num_rus": 1},
        {"max_active": 1, "num_ues": 5},
        {"tx_power_dbm": 40},
        {"tx_power_dbm": -45},
        {"tx_power_dbm": -100, "snr_threshold": 0, "episode_slots": 1000},
        {"objective": 1e6},
        {"objective": "max_min", "warmup_slots": 0, "action_mode": "mask"},
    ],
    ids=str,
)
def test_no_covered_ue_starves(scheduler, fields):
    small = {"num_ues": 20, "num_rus": 4, "max_active": 8, "episode_slots": 250}
    assert play(scheduler(), Config(**small | {"warmup_slots": 100} | fields))[1].min() > 0


@both
def test_runs_with_no_covered_ue(scheduler):
    active, _ = play(scheduler(), Config(num_ues=5, tx_power_dbm=-150, episode_slots=3))
    assert not active.any()


def standing_observation(angles, uncovered):
    """Of five UEs at one RU, whose rates of 3 bit/s/Hz fail in a shared beam."""
    snr_db = np.full((1, 5), 20.0)
    snr_db[0, uncovered] = -np.inf
    simulator = Simulator(Config(layout=Layout(snr_db, np.array([angles])), warmup_slots=0))
    simulator.reset(0)
    rows = simulator.observation().reshape(5, -1)
    rows[:, EXPECTED_RATE] = rows[:, ALLOCATED_RATE] = 3.0 * simulator.covered
    return rows.ravel()


@both
@pytest.mark.parametrize("slots_without_coverage", [0, 3])
def test_the_sets_follow_the_links_and_the_coverage(scheduler, slots_without_coverage):
    """UE 1 moves from UE 0's beam into UE 2's, UE 3 loses coverage and UE 4 gains it."""
    before = standing_observation([0, 0, np.pi, 1.6, -1.6], uncovered=4)
    after = standing_observation([0, np.pi, np.pi, 1.6, -1.6], uncovered=3)
    nobody = standing_observation([0.0] * 5, uncovered=slice(None))
    policy = scheduler()
    policy.reset(Config(num_ues=5, num_rus=1), 0)

    def play_on(observation, slots):
        with np.errstate(all="raise", under="ignore"):
            return np.array([policy.act(observation) for _ in range(slots)], int).reshape(-1, 5)

    assert not play_on(nobody, slots_without_coverage).any()
    last = play_on(before, 10)[-1]
    assert [last[0] + last[1], *last[2:]] == [1, 1, 1, 0]
    sets = play_on(after, 30)
    assert not sets[:, 3].any()
    assert [sets[-1, 0], sets[-1, 1] + sets[-1, 2], sets[-1, 4]] == [1, 1, 1]
    assert not play_on(nobody, 30).any()
    assert play_on(after, 1).sum() == 3


@both
def test_a_static_network_is_modelled_once(scheduler):
    class Counting(scheduler):
        models = 0

        def _model(self, around, config):
            self.models += 1
            return super()._model(around, config)

    policy = Counting()
    play(policy, Config(num_ues=8, warmup_slots=20, episode_slots=80))
    assert policy.models == 1


@both
def test_hidden_links_are_named(scheduler):
    with pytest.raises(ValueError, match="observed_links=0"):
        scheduler().reset(Config(observed_links=0), 0)


@both
def test_a_reset_forgets_and_a_copy_continues_past_the_episodes_end(scheduler):
    config = Config(num_ues=30, max_active=10, episode_slots=30, objective="max_min")
    policy = scheduler()
    play(policy, Config(episode_slots=5), seed=1)
    assert np.array_equal(play(policy, config)[0], play(scheduler(), config)[0])
    twin, simulator = pickle.loads(pickle.dumps(policy)), Simulator(config)
    simulator.reset(TUNING_SEEDS[500])
    for _ in range(20):
        action = policy.act(simulator.observation())
        assert action.any()
        assert np.array_equal(action, twin.act(simulator.observation()))
        simulator.step(action)
