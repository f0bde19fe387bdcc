import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, Simulator, Site
from cellfree_gym.layout import find_masts, offsets_m, site_rectangle
from cellfree_gym.network.drop import draw_layout, ru_grid
from cellfree_gym.network.links import angular_support, make_links
from cellfree_gym.network.pathloss import MODELS, Paths

# Distance, LOS and NLOS loss at 5 GHz, as ns-3's propagation tests list them.
NS3 = {
    "umi": [
        (10, 69.8591, 76.7563),
        (100, 88.4122, 107.9432),
        (1000, 119.3114, 143.1886),
        (5000, 147.2696, 167.8617),
    ],
    "uma": [
        (10, 72.9380, 82.5131),
        (100, 86.2362, 106.1356),
        (1000, 109.7252, 144.7641),
        (5000, 137.6794, 172.0753),
    ],
    "indoor": [
        (1, 50.8072, 50.8072),
        (10, 63.7630, 73.1894),
        (50, 75.7750, 99.7824),
        (100, 80.9802, 111.3062),
    ],
}


def draw(seed=0, **fields):
    return draw_layout(Config(**fields), np.random.default_rng(seed))


@pytest.mark.parametrize("name", NS3)
def test_pathloss_matches_ns3(name):
    distance, *expected = np.transpose(NS3[name])
    model = MODELS[name]
    losses = model.losses_db(Paths(distance, model.ru_height_m, 1.5, 5.0))
    np.testing.assert_allclose(losses, expected, atol=0.011)


@pytest.mark.parametrize(
    ("name", "distance", "expected"),
    [
        ("umi", 0, 1),
        ("umi", 18, 1),
        ("umi", 36, 0.5 + 0.5 / math.e),
        ("uma", 63, 2 / 7 + 5 / 7 / math.e),
        ("indoor", 1, 1),
        ("indoor", 5.9, 1 / math.e),
        ("indoor", 39.1, 0.32 / math.e),
    ],
)
def test_line_of_sight_probability(name, distance, expected):
    assert MODELS[name].los_probability(np.array(distance, float)) == pytest.approx(expected)


def test_link_budget_by_hand():
    # D = hypot(10, 8.5) = 13.124 m, so the loss is 32.4 + 23.480 + 11.364 = 67.244 dB.
    # The noise is -174 + 70 = -104 dBm. With 20 dBm that leaves 56.756 dB.
    layout = draw(layout=Site([[0, 0]], [[0, 10]]), tx_power_dbm=20, shadowing=False)
    assert layout.snr_db[0, 0] == pytest.approx(56.756, abs=2e-3)
    assert layout.angles_rad[0, 0] == pytest.approx(math.pi / 2)


def test_power_rule_by_hand():
    distance = 3 * math.sqrt(2500 / (12 * math.pi))
    log_d, log_f = math.log10(math.hypot(distance, 8.5)), math.log10(3.7)
    los, nlos = 32.4 + 21 * log_d + 20 * log_f, 22.4 + 35.3 * log_d + 21.3 * log_f
    share = 18 / distance + math.exp(-distance / 36) * (1 - 18 / distance)
    mean_gain = share * 10 ** (-los / 10) + (1 - share) * 10 ** (-nlos / 10)
    assert draw().tx_power_dbm == pytest.approx(-104 - 10 * math.log10(8 * mean_gain))
    assert draw().tx_power_dbm == pytest.approx(-39.05, abs=0.005)


def test_line_of_sight_and_shadowing_statistics():
    site = Site([[0, 0]], np.tile([36.0, 0], (20_000, 1)))
    plain = draw(layout=site, shadowing=False).snr_db[0]
    in_sight = plain == plain.max()
    assert in_sight.mean() == pytest.approx(0.5 + 0.5 / math.e, abs=0.01)
    shadow = draw(layout=site).snr_db[0] - plain
    assert shadow[in_sight].std() == pytest.approx(4, rel=0.03)
    assert shadow[~in_sight].std() == pytest.approx(7.82, rel=0.03)


@pytest.mark.parametrize(("rus", "rows"), [(1, 1), (7, 1), (12, 3), (16, 4), (120, 10)])
def test_rus_sit_at_cell_centres(rus, rows):
    x, y = ru_grid(rus, 60).T
    np.testing.assert_allclose(np.unique(y), (np.arange(rows) + 0.5) * 60 / rows)
    np.testing.assert_allclose(np.unique(x), (np.arange(rus // rows) + 0.5) * 60 * rows / rus)


def test_torus_paths_are_the_shortest_of_the_nine_images():
    rng = np.random.default_rng(0)
    rus, ues = rng.random((5, 2)) * 50, rng.random((40, 2)) * 50
    shifts = [50 * (a + 1j * b) for a in (-1, 0, 1) for b in (-1, 0, 1)]
    expected = [[min((complex(*(u - r)) + s for s in shifts), key=abs) for u in ues] for r in rus]
    east, north = offsets_m(rus, ues, 50)
    np.testing.assert_allclose(east + 1j * north, expected)


def test_a_square_grid_of_rus_gets_its_cells_back():
    corner, sides = site_rectangle(Site(ru_grid(9, 60) + 100), 1)
    np.testing.assert_allclose([corner, sides], [[100, 100], [60, 60]])
    np.testing.assert_allclose(site_rectangle(Site([[0, 0], [10, 0]]), 1), [[-5, -5], [20, 10]])
    np.testing.assert_allclose(site_rectangle(Site([[3, 3]]), 50), [[-22, -22], [50, 50]])


@pytest.mark.parametrize("arm_m", [0, 1.5])
def test_sectors_change_neither_the_area_nor_the_rules_power(arm_m):
    masts = np.array([[0, 0, 20], [300, 0, 20], [600, 0, 20]])
    arms = arm_m * np.array([[1, 0, 0], [-0.5, 0.87, 0], [-0.5, -0.87, 0]])
    sectors = Site((masts[:, None] + arms).reshape(9, 3))
    np.testing.assert_allclose(site_rectangle(sectors, 1), [[-150, -150], [900, 300]], atol=1.5)
    plain = draw(layout=Site(masts)).tx_power_dbm
    assert draw(layout=sectors).tx_power_dbm == pytest.approx(plain)


def test_close_rus_are_not_always_sectors():
    assert len(find_masts(Site([[0.5 * n, 0] for n in range(60)]))) == 60  # A radio stripe.
    assert len(find_masts(Site([*ru_grid(9, 300), [51, 50]]))) == 10
    assert len(find_masts(Site([[7, 7, height] for height in (10, 12, 14)]))) == 1


@given(st.integers(1, 80), st.floats(0, 2 * math.pi), st.integers(0, 999))
def test_supports_follow_their_definition(antennas, spread, seed):
    angles = np.random.default_rng(seed).uniform(-2 * np.pi, 2 * np.pi, 30)
    beams = np.arange(antennas)
    away = np.abs(np.angle(np.exp(1j * (angles[:, None] - 2 * np.pi * beams / antennas))))
    expected = (away <= spread / 2) | (beams == away.argmin(axis=1)[:, None])
    first, count = angular_support(angles, Config(num_antennas=antennas, angular_spread_rad=spread))
    np.testing.assert_array_equal((beams - first[:, None]) % antennas < count[:, None], expected)


def test_coverage_needs_gain_times_antennas_at_the_threshold():
    layout = Layout([[-9.0, -9.1, -np.inf]], np.zeros((1, 3)))  # 10·lg(1/8) = -9.03
    assert make_links(layout, Config(layout=layout)).covered.tolist() == [True, False, False]
    lenient = Config(layout=layout, snr_threshold=0)
    assert make_links(layout, lenient).covered.tolist() == [True, True, False]


def test_a_power_shifts_a_layout_that_knows_its_own():
    drawn = draw(tx_power_dbm=-30)
    np.testing.assert_allclose(draw(layout=drawn, tx_power_dbm=-20).snr_db, drawn.snr_db + 10)
    with pytest.raises(ValueError, match="already includes a transmit power"):
        Config(layout=Layout(drawn.snr_db, drawn.angles_rad), tx_power_dbm=0)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"tx_power_dbm": 100}, "limit is 130 dB"),
        ({"ue_height_m": 1}, "UE 0 is 1 m high"),
        ({"ue_height_m": 14, "pathloss_model": "uma"}, "at most 13 m"),
    ],
)
def test_networks_outside_the_models_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Simulator(Config(**fields)).reset(0)


def test_the_microcell_has_one_slope_and_4_db_of_shadowing():
    config = Config(pathloss_model="microcell", tx_power_dbm=20, area_side_m=1000, num_ues=400)
    config = config.replace(bandwidth_hz=20e6, noise_dbm_per_hz=-167, carrier_ghz=28)
    site = Site([[0, 0]], [[0, 0], [np.sqrt(9900), 0]])  # 10 and 100 m, with the heights.
    exact = draw_layout(config.replace(layout=site, shadowing=False), np.random.default_rng(0))
    np.testing.assert_allclose(exact.snr_db, [[46.79, 10.09]], atol=0.01)
    shadowed, plain = (
        draw_layout(config.replace(shadowing=on), np.random.default_rng(0)) for on in (True, False)
    )
    assert np.std(shadowed.snr_db - plain.snr_db) == pytest.approx(4, abs=0.15)


def test_random_rus_fall_uniformly_and_anew():
    config, rng = Config(ru_placement="random", num_rus=500, num_ues=1), np.random.default_rng(0)
    first, second = (draw_layout(config, rng).ru_positions_m[:, :2] for _ in range(2))
    assert stats.kstest(first.ravel(), stats.uniform(0, 50).cdf).pvalue > 0.01
    assert abs(np.corrcoef(*first.T)[0, 1]) < 0.15
    assert not np.isin(first, second).any()
