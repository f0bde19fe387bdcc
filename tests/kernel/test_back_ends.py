"""The compiled path against the NumPy reference, on the same draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, Simulator
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.kernel.narrow import LARGEST_SINGLE_GAIN, SingleRadio


def assert_agreement(step_and_replay, config, seed=0, slots=3):
    simulator, rng = Simulator(config.replace(warmup_slots=1)), np.random.default_rng(seed)
    simulator.reset(seed)
    for slot in range(slots):  # Fewer UEs ask each time, so stale scratch data would show.
        action = rng.uniform(-1.2, 0.3, (config.num_ues, len(config.controls)))
        action[:, 0] = rng.random(config.num_ues) - slot / slots
        found, pilots, clusters, information = step_and_replay(simulator, action.ravel())
        np.testing.assert_array_equal(simulator.pilots(), pilots)
        np.testing.assert_array_equal(simulator.clusters(), clusters)
        np.testing.assert_allclose(found.mutual_information, information, 0, 1e-4, equal_nan=False)
    return simulator


DIRECTIONS = st.sampled_from(["uplink", "downlink"])
CONFIGS = st.builds(
    Config,
    num_ues=st.integers(1, 50),
    max_active=st.integers(1, 60),
    num_rus=st.integers(1, 20),
    num_antennas=st.integers(1, 40),
    pilot_length=st.integers(1, 30),
    max_cluster_size=st.integers(1, 14),
    angular_spread_rad=st.sampled_from([0, np.pi / 8, 1, 4, 2 * np.pi]),
    snr_threshold=st.sampled_from([0, 1, 30]),
    tx_power_dbm=st.sampled_from([None, -50, 0]),
    pilot_choice=st.sampled_from(["least_contaminated", "least_used", "first_free"]),
    pilots_at_full_power=st.booleans(),
    direction=DIRECTIONS,
)


@settings(max_examples=120)
@given(config=CONFIGS, seed=st.integers(0, 2**64 - 1))
def test_agreement_on_generated_configs(step_and_replay, config, seed):
    assert_agreement(step_and_replay, config, seed)


GRAPH = {"association": "conflict_graph", "pilot_choice": "least_contaminated"}
TIME = st.sampled_from(
    [{}, {"speed_mps": 0}, {"speed_mps": 3}, {"speed_mps": 200, "mobility": "random_direction"}]
)
LASTING = st.sampled_from([{}, *({**GRAPH, "association_period_slots": n} for n in (None, 2))])


@settings(max_examples=40)
@given(config=CONFIGS, time=TIME, lasting=LASTING, blocks=st.integers(1, 3), power=st.booleans())
def test_agreement_with_any_mix_of_extensions(
    step_and_replay, config, time, lasting, blocks, power
):
    config = config.replace(
        num_ues=min(config.num_ues, 20),
        num_rus=min(config.num_rus, 6),
        resource_blocks=blocks,
        controls=("schedule", "rate", "power")[: 2 + power],
        **time | lasting,
    )
    assert_agreement(step_and_replay, config, slots=4)


TEXTBOOK = task_config("CellFreeUL-Textbook-v0")


@settings(max_examples=60)
@given(
    config=CONFIGS,
    time=TIME,
    period=st.sampled_from([None, 2]),
    blocks=st.integers(1, 2),
    deviation=st.sampled_from([0, 0.05, 0.26, 2]),
)
def test_agreement_on_the_textbooks_model(step_and_replay, config, time, period, blocks, deviation):
    config = config.replace(
        radio_model="textbook",
        num_antennas=1 + config.num_antennas % 6,
        pilot_choice=config.pilot_choice.replace("first_free", "least_used"),
        angular_std_rad=deviation,
        association_period_slots=period,
        resource_blocks=blocks,
        controls=("schedule", "power"),
        **time,
    )
    assert_agreement(step_and_replay, config)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"direction": "downlink", "ru_power_dbm": 23},
        {"max_cluster_size": 3},
        {"num_ues": 75, "max_active": 75},
        {"num_ues": 75, "max_active": 75, "num_rus": 9, "num_antennas": 2},
        {"num_rus": 2, "num_ues": 9, "num_antennas": 33, "area_side_m": 100},
        {"num_ues": 1},
    ],
    ids=str,
)
def test_agreement_on_the_textbooks_network(step_and_replay, fields):
    assert_agreement(step_and_replay, TEXTBOOK.replace(**fields))


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999),
    antennas=st.sampled_from([1, 4]),
    ues=st.integers(2, 30),
    snr_db=st.sampled_from([(-60, 80), (70, 80), (-60, -50)]),
    deviation=st.sampled_from([0, 0.26]),
)
def test_agreement_of_the_textbooks_model_from_minus_60_to_80_db(
    step_and_replay, seed, antennas, ues, snr_db, deviation
):
    rng = np.random.default_rng(seed)
    layout = Layout(rng.uniform(*snr_db, (5, ues)), rng.uniform(-3, 3, (5, ues)), tx_power_dbm=20)
    config = TEXTBOOK.replace(layout=layout, num_antennas=antennas, angular_std_rad=deviation)
    assert_agreement(step_and_replay, config, seed)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"num_antennas": 32},
        {"num_antennas": 64},
        {"num_antennas": 130, "num_rus": 3},
        {"num_antennas": 70, "angular_spread_rad": 0},
        {"num_rus": 70, "max_cluster_size": 70, "snr_threshold": 0},
        {"num_rus": 1},
        {"max_active": 41},
        {"max_active": 90, "direction": "downlink", "controls": ("schedule", "power")},
        {"num_rus": 40, "max_active": 90, "tx_power_dbm": 30},
        {"num_rus": 40, "association": "conflict_graph", "speed_mps": 3, "resource_blocks": 2},
        {"num_rus": 40, "controls": ("schedule", "power"), "max_active": 3},
        {"num_ues": 1},
        {"pilot_length": 1, "num_antennas": 2},
        {"pilot_length": 90, "max_active": 100, "num_rus": 1, "num_antennas": 1},
        {"num_ues": 300, "max_active": 120, "num_rus": 72, "area_side_m": 120},
    ],
    ids=str,
)
def test_agreement_on_unusual_sizes(step_and_replay, fields):
    assert_agreement(step_and_replay, Config(**fields))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    antennas=st.sampled_from([1, 8, 32, 64]),
    ues=st.integers(2, 30),
    snr_db=st.sampled_from([(-60, 80), (70, 80), (-60, -50)]),
    threshold=st.sampled_from([0, 1]),
    direction=DIRECTIONS,
)
def test_agreement_from_minus_60_to_80_db(
    step_and_replay, seed, antennas, ues, snr_db, threshold, direction
):
    rng = np.random.default_rng(seed)
    layout = Layout(rng.uniform(*snr_db, (12, ues)), rng.uniform(-0.6, 0.6, (12, ues)))
    config = Config(
        layout=layout, num_antennas=antennas, snr_threshold=threshold, direction=direction
    )
    assert_agreement(step_and_replay, config, seed)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    antennas=st.sampled_from([1, 8]),
    ues=st.sampled_from([2, 3, 5, 30]),
    spread_db=st.sampled_from([0.1, 10, 100]),
    beyond=st.booleans(),
)
def test_agreement_at_the_limit_of_32_bits(step_and_replay, seed, antennas, ues, spread_db, beyond):
    rng = np.random.default_rng(seed)
    snr_db = rng.uniform(-spread_db, 0, (12, ues))
    snr_db += 10 * np.log10(LARGEST_SINGLE_GAIN / antennas) - snr_db.max() + 0.02 * beyond - 0.01
    config = Config(layout=Layout(snr_db, rng.uniform(-0.3, 0.3, (12, ues))), num_antennas=antennas)
    simulator = assert_agreement(step_and_replay, config, seed)
    assert isinstance(simulator._episode.radio, SingleRadio) != beyond


def test_a_walk_gets_the_precision_for_the_gains_that_it_may_come_to():
    config = Config(num_ues=1, num_rus=1, area_side_m=2000, tx_power_dbm=30, warmup_slots=0)
    standing = Simulator(config)
    walking = Simulator(config.replace(speed_mps=1, mobility="random_direction"))
    standing.reset(0)
    walking.reset(0)
    assert isinstance(standing._episode.radio, SingleRadio)
    assert not isinstance(walking._episode.radio, SingleRadio)


@pytest.mark.parametrize("antennas", [8, 32])
def test_agreement_when_gains_tie(step_and_replay, antennas):
    layout = Layout(np.full((4, 30), 10.0), np.zeros((4, 30)))
    assert_agreement(step_and_replay, Config(layout=layout, num_antennas=antennas, pilot_length=9))


def test_compiled_draws_are_independent_complex_normals():
    simulator = Simulator(Config(warmup_slots=0))
    simulator.reset(0)
    slots = []
    for _ in range(300):
        simulator.step(np.ones(100))
        slots.append(simulator._episode.radio.draws.astype(complex).ravel())
    draws = np.concatenate(slots)
    assert stats.kstest(np.abs(draws) ** 2, "expon").pvalue > 0.01
    assert stats.kstest(np.angle(draws), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    bound = 4 / np.sqrt(len(draws))
    assert abs(np.corrcoef(np.abs(draws), np.angle(draws))[0, 1]) < bound
    assert abs(np.mean(draws**2)) < 1.5 * bound
    for lag in (1, 8, 40, len(slots[0]) // 2, len(slots[0])):
        assert abs(np.mean(draws[lag:] * draws[:-lag].conj())) < bound
        assert abs(np.corrcoef(np.abs(draws[lag:]), np.abs(draws[:-lag]))[0, 1]) < bound
