"""Sleeping RUs, clusters as actions, their costs, and bursts."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, EpisodeMetrics, Layout, ObservationView, Simulator
from cellfree_gym.interface.action import action_rows

AWAKE, LIGHT, DEEP = 0, -0.5, -1
SLEEP = ("schedule", "sleep")
BACK_ENDS = pytest.mark.parametrize("backend", ["numba", "numpy"])
MODELS = [
    {},
    {"num_antennas": 32},
    {"association": "conflict_graph"},
    {"radio_model": "textbook", "num_antennas": 2},
]


def started(seed=0, **fields):
    simulator = Simulator(Config(**{"warmup_slots": 3} | fields))
    simulator.reset(seed)
    return simulator


def action(config, **columns):
    rows = action_rows(config)
    flat = np.zeros(rows.size)
    for name, values in ({"schedule": 1} | columns).items():
        rows.column(flat, name)[...] = values
    return flat


def view(simulator):
    return ObservationView(simulator.observation(), simulator.config)


def one_link(**fields):
    return started(layout=Layout([[10.0]], [[0.0]]), controls=SLEEP, **fields)


@BACK_ENDS
@pytest.mark.parametrize(
    ("requests", "powers"),
    [
        ([LIGHT] + [AWAKE] * 6, [115, 25, 25, 25, 25, 25, 110]),
        ([DEEP] + [AWAKE] * 50, [1001] + [1] * 49 + [110]),
        ([LIGHT] * 5 + [AWAKE, DEEP, DEEP, AWAKE], [115] + [25] * 7 + [110]),
        ([LIGHT, DEEP, DEEP, DEEP, AWAKE], [115, 25, 25, 1001, 1]),
        ([DEEP] + [LIGHT] * 60, [1001] + [1] * 60),
        ([LIGHT, AWAKE, AWAKE, AWAKE, AWAKE, AWAKE, LIGHT], [115, 25, 25, 25, 25, 25, 115]),
        ([np.float32(-1 / 3), -1 / 3, np.inf, -2 / 3], [110, 110, 110, 115]),
        ([-0.34, -0.67, -0.67, -np.inf], [115, 25, 25, 1001]),
    ],
)
def test_the_timetable_and_the_energies_by_hand(backend, requests, powers):
    simulator = one_link(backend=backend)
    slots = [simulator.step([1, request]) for request in requests]
    np.testing.assert_allclose([110 * slot.ru_power[0] for slot in slots], powers)
    assert [slot.active[0] for slot in slots] == [power == 110 for power in powers]


def test_times_round_up_to_slots_and_an_idle_ru_draws_half():
    simulator = one_link(slot_seconds=0.002)
    powers = [110 * simulator.step([0, a]).ru_power[0] for a in [LIGHT] + [AWAKE] * 4]
    np.testing.assert_allclose(powers, [25 + 90 / 2, 25, 25, 25, 55])


@BACK_ENDS
def test_a_transmitting_ru_draws_by_its_share_of_the_limit(backend):
    layout = Layout([[20.0], [-np.inf]], [[0.0], [0.0]])
    simulator = started(layout=layout, direction="downlink", power_cost=1, backend=backend)
    np.testing.assert_allclose(simulator.step([1]).ru_power, [1, 55 / 280])
    simulator = started(direction="downlink", power_cost=1, backend=backend)
    power, load = simulator.step(np.ones(100)).ru_power, simulator._episode.radio.ru_load
    assert 0 < load.min() < 0.99
    np.testing.assert_allclose(280 * power, 55 + 225 * (0.4 + 0.6 * load))


def test_an_rus_row_by_hand():
    simulator, seen = one_link(), []
    for request in [AWAKE, LIGHT, AWAKE, AWAKE, AWAKE, AWAKE, AWAKE]:
        simulator.step([1, request])
        now = view(simulator)
        columns = now.ru_state, now.ru_waking, now.ru_transition_slots, now.ru_served_ues
        seen.append([int(column[0]) for column in (*columns, now.ru_available)])
    falling, waking = [[1, 0, n, 0, 0] for n in (2, 1, 0)], [[1, 1, n, 0, 0] for n in (2, 1)]
    assert seen == [[0, 0, 0, 1, 1], *falling, *waking, [0, 0, 0, 0, 1]]
    with pytest.raises(AttributeError, match="'sleep' in controls"):
        _ = view(started()).ru_state


@BACK_ENDS
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
@pytest.mark.parametrize("control", ["sleep", "cluster"])
def test_an_ru_that_may_not_serve_is_as_good_as_gone(backend, direction, control):
    rng = np.random.default_rng(0)
    snr_db, angles = rng.uniform(0, 20, (4, 12)), rng.uniform(-1, 1, (4, 12))
    fields = {"backend": backend, "direction": direction, "pilot_length": 6, "max_active": 12}
    whole = started(layout=Layout(snr_db, angles), controls=("schedule", control), **fields)
    snr_db[1] = -np.inf
    without = started(layout=Layout(snr_db, angles), **fields)
    rus = np.arange(4) if control == "sleep" else view(whole).link_ru
    for _ in range(5):
        if backend == "numpy":
            whole._episode.reference._rng.bit_generator.state = (
                without._episode.reference._rng.bit_generator.state
            )
        found = whole.step(action(whole.config, **{control: np.where(rus == 1, -1, 0)}))
        expected = without.step(np.ones(12))
        np.testing.assert_array_equal(whole.clusters(), without.clusters())
        np.testing.assert_allclose(found.mutual_information, expected.mutual_information, 0, 1e-4)


@pytest.mark.parametrize("model", MODELS, ids=str)
@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 999), direction=st.sampled_from(["uplink", "downlink"]))
def test_only_allowed_links_serve_and_both_back_ends_agree(model, seed, direction):
    controls = ("schedule", "cluster", "sleep")
    fields = {"num_ues": 9, "num_rus": 5, "observed_links": 4, "slot_seconds": 0.01} | model
    fields |= {"controls": controls, "direction": direction, "power_cost": 1, "link_cost": 1}
    pair = [started(seed, backend=backend, **fields) for backend in ("numba", "numpy")]
    config, rng = pair[0].config, np.random.default_rng(seed)
    lasts = model in MODELS[2:]
    for _ in range(12):
        links, requests = rng.uniform(-1, 1.5, (9, 4)), rng.uniform(-1, 3, 5)
        before, allowed = view(pair[0]), np.zeros((5, 9), bool)
        np.put_along_axis(allowed.T, before.link_ru, links >= 0, axis=1)
        allowed &= (before.ru_available & (requests >= -1 / 3))[:, None]
        chosen = action(config, schedule=np.arange(9) + 1, cluster=links, sleep=requests)
        slots = [simulator.step(chosen) for simulator in pair]
        for simulator, slot in zip(pair, slots, strict=True):
            serves = simulator.clusters()
            assert not serves[~allowed].any()
            assert not slot.active[~allowed.any(axis=0)].any()
            np.testing.assert_array_equal(slot.serving_links, serves.sum(axis=0))
            np.testing.assert_array_equal(view(simulator).ru_served_ues, serves.sum(axis=1))
            np.testing.assert_array_equal(view(simulator).covered, before.covered)
        np.testing.assert_array_equal(*(slot.active for slot in slots))
        np.testing.assert_array_equal(*(view(one).ru_transition_slots for one in pair))
        if lasts:
            np.testing.assert_array_equal(*(one.clusters() for one in pair))
        if lasts and direction == "uplink":
            np.testing.assert_allclose(*(slot.ru_power for slot in slots))


@pytest.mark.parametrize("model", MODELS[2:], ids=str)
def test_a_cluster_that_lasts_is_thinned_for_one_slot(model):
    simulator = started(num_ues=6, controls=("schedule", "cluster"), observed_links=12, **model)
    simulator.step(np.ones(6))
    whole, strongest = simulator.clusters(), view(simulator).link_ru[:, 0]
    simulator.step(action(simulator.config, cluster=np.where(np.arange(12) == 0, -1, 0)))
    assert whole[strongest, range(6)].all()
    np.testing.assert_array_equal(simulator.clusters(), whole & (np.c_[:12] != strongest))
    simulator.step(np.ones(6))
    np.testing.assert_array_equal(simulator.clusters(), whole)


def test_a_ue_without_a_link_leaves_its_place_to_the_next():
    layout = Layout([[10.0, -np.inf], [-np.inf, 10.0]], np.zeros((2, 2)))
    simulator = started(layout=layout, controls=SLEEP, max_active=1)
    assert simulator.step([2, 1, LIGHT, AWAKE]).active.tolist() == [False, True]


def play(choose, task="CellFreeUL-Energy-v0", **fields):
    """An episode's mean reward, metrics and infos. `choose` gives the action's named columns."""
    env, rewards, infos = EpisodeMetrics(gym.make(task, **fields)), [], []
    config, observation = env.unwrapped.config, env.reset(seed=0)[0]
    for slot in range(config.episode_slots):
        assert observation in env.observation_space
        columns = choose(slot, ObservationView(observation, config))
        observation, reward, _, _, info = env.step(action(config, **columns))
        rewards.append(reward)
        infos.append(info)
    return np.mean(rewards), info, infos


def asleep_from(first, depth):
    return lambda slot, seen: {
        "schedule": 1 + seen.head_age_slots,
        "sleep": depth * (slot >= first),
    }


def test_sleeping_through_the_episode_or_its_end_does_not_pay():
    def objective(first, depth):
        reward, metrics, _ = play(asleep_from(first, depth), episode_slots=300, warmup_slots=100)
        assert reward == pytest.approx(metrics["objective"])
        assert reward == pytest.approx(metrics["on_time_share"] - 0.3 * metrics["power_share"])
        return reward

    honest = objective(300, AWAKE)
    for first in (0, 250, 270, 290):
        assert max(objective(first, LIGHT), objective(first, DEEP)) < honest


def test_ues_that_no_ru_serves_still_get_packets_and_count():
    _, metrics, infos = play(asleep_from(0, DEEP), episode_slots=100, warmup_slots=1)
    _, _, awake = play(asleep_from(100, DEEP), episode_slots=100, warmup_slots=1)
    assert np.array_equal(*([i["arrived_packets"] for i in run] for run in (infos, awake)))
    assert metrics["power_share"] == pytest.approx((1 + 1000 / 100) / 110)
    assert metrics["on_time_share"] == metrics["minimum"] == 0
    assert metrics["longest_wait_slots"] > 40


@pytest.mark.parametrize("kept", [0, 2])
def test_the_cost_of_links_by_hand(kept):
    def choose(slot, seen):
        return {
            "cluster": np.where(np.arange(20) < kept, 0, -1),
            "schedule": np.arange(8) + slot % 2,
        }

    fields = {"num_ues": 8, "num_rus": 6, "episode_slots": 10, "warmup_slots": 1}
    reward, metrics, _ = play(choose, "CellFreeUL-Clusters-v0", **fields)
    assert metrics["links_per_ue"] == pytest.approx(kept * 7.5 / 8)
    assert metrics["objective"] == pytest.approx(metrics["geometric_mean"] - 0.15 * kept * 7.5 / 8)
    assert reward == pytest.approx(metrics["objective"])
    assert (reward > 0) == (kept > 0)


def test_the_rus_rows_sum_up_their_ues_queues():
    simulator, arrivals = started(controls=SLEEP, offered_bps=2e7, burst_slots=5), np.zeros(12)
    strongest = view(simulator).link_ru[:, 0]
    for _ in range(30):
        slot = simulator.step(np.ones(100))
        arrivals += (np.bincount(strongest, slot.arrived_packets, 12) - arrivals) / 20
    seen = view(simulator)
    np.testing.assert_allclose(seen.ru_arrivals, arrivals, 1e-6)
    np.testing.assert_allclose(seen.ru_queue_bits, np.bincount(strongest, seen.queue_bits), 1e-5)
    oldest = [seen.head_age_slots[strongest == ru].max() for ru in range(12)]
    np.testing.assert_array_equal(seen.ru_head_age_slots, oldest)


def test_bursts_have_their_mean_their_stays_and_their_groups():
    simulator = started(offered_bps=1e10, burst_slots=10, deadline_slots=1)  # 100 packets a slot.
    strongest, covered = view(simulator).link_ru[:, 0], simulator.covered
    arrived = np.array([simulator.step(np.zeros(100)).arrived_packets for _ in range(6000)])
    arrived, strongest = arrived[:, covered], strongest[covered]
    busy, first_of = arrived > 100, {ru: ue for ue, ru in enumerate(strongest)}
    np.testing.assert_array_equal(busy, busy[:, [first_of[ru] for ru in strongest]])
    assert arrived[busy].mean() == pytest.approx(370, rel=0.01)
    assert arrived[~busy].mean() == pytest.approx(10, rel=0.01)
    groups = busy[:, list(first_of.values())]
    assert groups.mean() == pytest.approx(0.25, abs=0.02)
    assert 1 / np.mean(~groups[1:][groups[:-1]]) == pytest.approx(10, rel=0.08)
    assert 1 / np.mean(groups[1:][~groups[:-1]]) == pytest.approx(30, rel=0.08)
    assert np.abs(np.corrcoef(groups.T) - np.eye(len(first_of))).max() < 0.15


def test_bursts_start_stationary_and_are_the_same_on_both_back_ends():
    fields = {"offered_bps": 1e10, "burst_slots": 3, "num_ues": 400, "num_rus": 400}
    fields |= {"area_side_m": 300, "max_active": 400, "warmup_slots": 0, "num_antennas": 1}
    simulator = started(**fields)
    first = simulator.step(np.zeros(400)).arrived_packets[simulator.covered]
    assert np.mean(first > 100) == pytest.approx(0.25, abs=0.08)
    pair = [started(offered_bps=1e8, burst_slots=3, backend=b) for b in ("numba", "numpy")]
    for _ in range(20):
        np.testing.assert_array_equal(*(one.step(np.zeros(100)).arrived_packets for one in pair))


def test_a_pickle_and_a_vector_env_continue_alike():
    fields = {"warmup_slots": 5, "controls": ("schedule", "cluster", "sleep")}
    envs = gym.make_vec("CellFreeUL-Energy-v0", 2, num_threads=2, **fields)
    env = gym.make("CellFreeUL-Energy-v0", **fields)
    envs.reset(seed=0)
    env.reset(seed=1)
    envs.action_space.seed(0)
    for _ in range(10):
        actions = envs.action_space.sample()
        env = pickle.loads(pickle.dumps(env))
        observations, rewards, _, _, infos = envs.step(actions)
        observation, reward, _, _, info = env.step(actions[1])
        np.testing.assert_array_equal(observations[1], observation)
        assert rewards[1] == reward
        for key in ("ru_power", "serving_links"):
            np.testing.assert_array_equal(infos[key][1], info[key])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"burst_slots": 5}, "set offered_bps"),
        ({"controls": ("schedule", "cluster"), "observed_links": 0}, "observed_links"),
        ({"controls": SLEEP, "action_mode": "mask"}, "action_mode"),
        ({"power_cost": -1}, "power_cost"),
    ],
)
def test_senseless_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Config(**fields)


def test_a_misshapen_action_names_the_rus_rows():
    with pytest.raises(ValueError, match="schedule per UE, then sleep per RU, or 100 scores"):
        started(controls=SLEEP).step(np.ones(200))
