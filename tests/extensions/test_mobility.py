"""Time-correlated fading and walking UEs, against theory."""

import numpy as np
import pytest
from scipy import special, stats

from cellfree_gym import Config, Layout, ObservationView, Simulator, Site
from cellfree_gym.extensions.mobility.fading import KNOTS, PHASES, doppler_filter
from cellfree_gym.extensions.mobility.walk import RandomDirection
from cellfree_gym.layout import offsets_m
from cellfree_gym.network.drop import Drop

WALKING = {"mobility": "random_direction", "warmup_slots": 5}


def started(seed=0, **fields):
    simulator = Simulator(Config(**fields))
    simulator.reset(seed)
    return simulator


def fading_powers(slots, every=1, ues=64, **fields):
    """(slot, UE) |ν|², read from the I of UEs that are alone in their beams at 0 dB."""
    layout = Layout(np.zeros((1, ues)), [2 * np.pi * np.arange(ues) / ues])
    sizes = {"num_antennas": ues, "max_active": ues, "angular_spread_rad": 0, "warmup_slots": 0}
    simulator = started(layout=layout, **sizes | fields)
    found = [simulator.step(np.full(ues, n % every == 0)) for n in range(slots)][::every]
    return np.expm1(np.log(2) * np.array([slot.mutual_information for slot in found])) / ues


def test_the_filter_has_the_bessel_correlation_at_every_phase():
    table = doppler_filter()
    for start in (0, 21, PHASES - 1):
        for lag in range(0, 40 * PHASES, 7):
            shift, phase = divmod(start + lag, PHASES)
            found = table[start, shift:] @ table[phase, : KNOTS - shift]
            expected = special.j0(2 * np.pi * lag / PHASES / 2.5)
            assert found**2 == pytest.approx(expected**2, abs=0.008)
            assert lag > 5 * PHASES or found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("speed", "every"), [(8, 1), (1, 8)])
def test_the_power_has_the_correlation_j0_squared_across_idle_slots_too(speed, every):
    powers = fading_powers(2000 * every, every, speed_mps=speed)
    doppler_hz = speed * 3.7e9 / 299_792_458
    for lag in (1, 2, 4, 6, 9, 11):
        found = np.corrcoef(powers[lag:].ravel(), powers[:-lag].ravel())[0, 1]
        expected = special.j0(2 * np.pi * doppler_hz * lag * every * 1e-3) ** 2
        assert found == pytest.approx(expected, abs=0.025)
    assert abs(np.corrcoef(powers[:, 1:].ravel(), powers[:, :-1].ravel())[0, 1]) < 0.025
    assert powers.mean(axis=0).std() < 0.15  # Each link by itself has the mean 1.


def test_the_power_is_exponential_down_to_deep_fades():
    powers = fading_powers(3000, speed_mps=310).ravel()
    assert stats.kstest(powers[::65], "expon").pvalue > 0.01
    for depth in (1e-1, 1e-2, 1e-3):
        expected = -np.expm1(-depth) * len(powers)
        assert np.sum(powers < depth) == pytest.approx(expected, abs=4 * expected**0.5)


def test_speed_zero_freezes_the_fading():
    powers = fading_powers(5, speed_mps=0)
    np.testing.assert_allclose(powers, powers[[0] * 5], rtol=1e-5)
    assert powers.std() > 0.5


def test_neither_the_policy_nor_the_back_end_changes_the_fading():
    always = fading_powers(201, ues=4, speed_mps=8)
    np.testing.assert_allclose(fading_powers(201, 200, ues=4, speed_mps=8), always[::200], 1e-4)
    twin = fading_powers(201, 10, ues=4, speed_mps=8, backend="numpy")
    np.testing.assert_allclose(twin, always[::10], 1e-3, 1e-5)


def test_ues_walk_speed_times_time_whatever_the_policy_does():
    busy, idle = (started(speed_mps=5, **WALKING) for _ in range(2))
    start = busy.layout.ue_positions_m
    for _ in range(400):
        busy.step(np.ones(100)), idle.step(np.zeros(100))
    assert busy.layout == idle.layout
    east, north = map(np.diag, offsets_m(start, busy.layout.ue_positions_m, 50))
    np.testing.assert_allclose(np.hypot(east, north), 5 * 0.4)
    assert stats.kstest(np.arctan2(north, east), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    view = ObservationView(busy.observation(), busy.config)
    np.testing.assert_allclose(view.link_snr_db[:, 0], busy.layout.snr_db.max(axis=0), atol=1e-4)


def walk(**fields):
    config, rng = Config(**fields), np.random.default_rng(0)
    drop = Drop(config, config.layout, rng)
    return drop, drop.layout(), RandomDirection(drop, rng)


def test_a_site_reflects_its_ues():
    _, _, path = walk(layout=Site([[5, 5], [15, 5], [5, 15], [15, 15]]), num_ues=50)
    places = np.array([path.after(0.5 * n).ue_positions_m[:, :2] for n in range(200)])
    assert 0 <= places.min() < 0.1
    assert 19.9 < places.max() <= 20
    steps = np.linalg.norm(np.diff(places, axis=0), axis=-1)
    assert steps.max() == pytest.approx(0.5)
    assert np.median(steps) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("model", "side_m", "in_sight", "sigma_db", "d0_m"),
    [("umi", 10, True, 4, 10), ("umi", 1e5, False, 7.82, 13), ("uma", 1e5, False, 6, 50)],
)
def test_shadowing_keeps_its_deviation_and_decorrelates(model, side_m, in_sight, sigma_db, d0_m):
    fields = {"pathloss_model": model, "area_side_m": side_m, "num_ues": 600}
    (drop, first, path), (_, plain, _) = walk(**fields), walk(**fields, shadowing=False)
    before = first.snr_db - plain.snr_db
    for step in range(1, 11):
        layout = path.after(step * d0_m / 10)
    drop.shadow_draw = None
    after = layout.snr_db - drop.layout().snr_db
    assert np.mean(drop.in_sight == in_sight) > 0.99
    assert after.std() == pytest.approx(sigma_db, rel=0.03)
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] == pytest.approx(1 / np.e, abs=0.03)


@pytest.mark.parametrize("shadowing", [True, False])
def test_several_steps_at_once_equal_one_after_the_other(shadowing):
    (_, _, slow), (_, _, quick) = walk(shadowing=shadowing), walk(shadowing=shadowing)
    for metres in ([3, 9, 20], [21], [40, 90]):
        singles, wide = [slow.after(m) for m in metres], quick.after(*metres)
        np.testing.assert_allclose(wide.snr_db, np.hstack([one.snr_db for one in singles]))
        np.testing.assert_allclose(wide.angles_rad, np.hstack([one.angles_rad for one in singles]))


def test_the_line_of_sight_keeps_its_chance_and_decorrelates():
    drop, _, path = walk(num_ues=1000, area_side_m=120)
    before, share = drop.sight_draw < 0.5, drop.in_sight.mean()
    for step in range(1, 6):
        path.after(10 * step)
    assert drop.in_sight.mean() == pytest.approx(share, abs=0.02)
    found = np.corrcoef(before.ravel(), (drop.sight_draw < 0.5).ravel())[0, 1]
    assert found == pytest.approx(1 / np.e, abs=0.03)


def test_coverage_follows_but_the_metrics_count_the_ues_of_the_reset():
    simulator = started(speed_mps=500, tx_power_dbm=-52, max_active=100, **WALKING)
    first, changed = simulator.covered, False
    for _ in range(30):
        now = simulator.layout.snr_db.max(axis=0) >= -10 * np.log10(8)
        assert (ObservationView(simulator.observation(), simulator.config).covered == now).all()
        assert (simulator.step(np.ones(100)).active == now).all()
        changed |= (now != first).any()
    assert changed
    assert (simulator.covered == first).all()


def test_only_a_ue_that_transmits_is_measured():
    simulator, rng = started(speed_mps=1, num_ues=6, warmup_slots=1), np.random.default_rng(0)
    view = ObservationView(simulator.observation(), simulator.config)
    last, idle = view.last_information, view.idle_slots
    assert (last > 0).all()
    for _ in range(20):
        slot = simulator.step(rng.random(6) - 0.7)
        last, idle = np.where(slot.active, slot.mutual_information, last), ~slot.active * (idle + 1)
        view = ObservationView(simulator.observation(), simulator.config)
        np.testing.assert_array_equal(view.last_information, last)
        np.testing.assert_array_equal(view.idle_slots, idle)
