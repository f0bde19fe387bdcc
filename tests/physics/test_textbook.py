"""The textbook's model against the book's values, closed forms and brute force."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

from cellfree_gym import Config, Layout, ObservationView, Simulator, Site
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.physics import Textbook, Uplink
from cellfree_gym.physics.checked import TEXTBOOK_STEPS, replaced_steps
from cellfree_gym.physics.scattering import correlation_root, local_scattering
from cellfree_gym.physics.slot import draw

TASK = "CellFreeUL-Textbook-v0"
BOOK = task_config(TASK, warmup_slots=0)
SMALL = BOOK.replace(num_ues=7, num_rus=6, area_side_m=400, pilot_length=3)
BACKENDS = ["numba", "numpy"]


def started(config, physics=None, seed=0):
    simulator = Simulator(config, physics=physics)
    simulator.reset(seed)
    return simulator


def informations(simulator, slots, action=None):
    action = np.ones(simulator.config.num_ues) if action is None else action
    return np.array([simulator.step(action).mutual_information for _ in range(slots)])


def one_link(snr_db, **fields):
    return BOOK.replace(layout=Layout([[snr_db]], [[0.7]], tx_power_dbm=20), **fields)


def matrix(azimuth, elevation, deviation, antennas):
    return local_scattering(np.array(azimuth), np.array(elevation), deviation, antennas)


class Spy(Textbook):
    """Keeps the last slot's arguments and results."""

    def error_covariance(self, association):
        self.association = association
        return super().error_covariance(association)

    def combine(self, *arguments):
        self.combined = *arguments, super().combine(*arguments)
        return self.combined[-1]


def spy_on_a_slot(config, action=None):
    simulator = started(config, Spy())
    informations(simulator, 1, action)
    return simulator.episode_physics


def test_the_correlation_has_the_books_values():
    book = [1, -0.2469 + 0.7989j, -0.3729 - 0.3231j, 0.2106 - 0.0415j]
    np.testing.assert_allclose(matrix(0.7, 0.2, np.radians(15), 4)[0], book, atol=7e-5)


@settings(max_examples=15)
@given(st.floats(-6, 6), st.floats(-1.5, 1.5), st.floats(0, 0.3), st.integers(1, 10))
def test_the_correlation_is_its_double_integral(azimuth, elevation, deviation, antennas):
    nodes, weights = special.roots_hermitenorm(150)
    phases = np.outer(np.sin(azimuth + deviation * nodes), np.cos(elevation + deviation * nodes))
    row = [weights @ np.exp(1j * np.pi * lag * phases) @ weights for lag in range(antennas)]
    found = matrix(azimuth, elevation, deviation, antennas)
    np.testing.assert_allclose(found, linalg.toeplitz(row).T / (2 * np.pi), atol=1e-9)
    assert np.trace(found) == pytest.approx(antennas)
    root = correlation_root(found)
    np.testing.assert_allclose(root @ root.conj().T, found, atol=1e-10)


def test_the_correlation_is_one_beam_without_spread_and_a_bessel_function_with_much():
    lags = np.arange(200)
    beam = np.exp(-1j * np.pi * lags * np.sin(0.7) * np.cos(0.2))
    np.testing.assert_allclose(matrix(0.7, 0.2, 0, 200), np.outer(beam, beam.conj()), atol=1e-11)
    uniform = special.j0(np.pi * lags / 2) ** 2
    np.testing.assert_allclose(matrix(0.7, 0.2, np.pi, 200)[0], uniform, atol=1e-4)


@pytest.mark.parametrize("fields", [{}, {"snr_threshold": 30, "max_cluster_size": 4}], ids=str)
def test_pilots_and_clusters_follow_their_rules(fields):
    simulator = started(BOOK.replace(**fields))
    config, gain = simulator.config, 10 ** (simulator.layout.snr_db / 10)
    informations(simulator, 1)
    usable, pilots = 4 * gain >= config.snr_threshold, np.full(40, -1)
    offered = np.zeros((100, 40), bool)
    for k in np.flatnonzero(usable.any(axis=0)):
        ru = gain[:, k].argmax()
        pilots[k] = np.argmin([gain[ru, pilots == pilot].sum() for pilot in range(10)])
        offered[ru, k] = True
    for ru, pilot in np.ndindex(100, 10):
        offered[ru, np.argmax(gain[ru] * (pilots == pilot))] = True
    kept = gain * (offered & usable)
    serves = (kept > 0) & (kept >= np.sort(kept, axis=0)[-config.max_cluster_size])
    np.testing.assert_array_equal(simulator.pilots(), pilots)
    np.testing.assert_array_equal(simulator.clusters(), serves)
    half = np.arange(40) % 2 == 0
    informations(simulator, 1, half)
    np.testing.assert_array_equal(simulator.clusters(), serves & half)


@pytest.mark.parametrize("period", [None, 5])
def test_clusters_follow_walking_ues_only_after_each_period(period):
    walking = {"speed_mps": 30, "mobility": "random_direction", "slot_seconds": 0.5}
    simulator = started(SMALL.replace(association_period_slots=period, **walking))
    clusters = [(informations(simulator, 1), simulator.clusters())[1] for _ in range(11)]
    changes = np.flatnonzero(np.diff(clusters, axis=0).any(axis=(1, 2))) + 1
    assert changes.tolist() == ([5, 10] if period else [])


def test_estimates_are_orthogonal_to_errors_of_the_stated_covariance():
    physics = spy_on_a_slot(SMALL.replace(num_rus=1, num_ues=4, pilot_length=2, area_side_m=150))
    one, count = physics.association, 20_000
    by_ru = {"gain", "support", "correlation", "correlation_root"}
    many = type(one)(**{k: v.repeat(count, 0) if k in by_ru else v for k, v in vars(one).items()})
    draws = draw(many, np.random.default_rng(0))
    channel = physics.fade(many, draws.fading)
    estimate = physics.estimate(many, channel, draws.pilot_noise)
    error, gain = channel - estimate, one.gain[0, :, None, None]

    def mean_product(left, right):
        return np.einsum("lkm,lkn->kmn", left, right.conj()) / count / gain

    stated = physics.error_covariance(one)[0] / gain
    assert stated[:, 0, 0].real.max() > 0.2  # Contamination leaves an error worth testing.
    np.testing.assert_allclose(mean_product(channel, channel), one.correlation[0], atol=0.03)
    np.testing.assert_allclose(mean_product(estimate, error), 0, atol=0.015)
    np.testing.assert_allclose(mean_product(error, error), stated, atol=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_ue_in_one_direction_has_a_rayleigh_snr(backend):
    # R has rank one, so the estimate's direction is exact, and the SINR is g·M·|ν|².
    sinr = 2 ** informations(started(one_link(3, angular_std_rad=0, backend=backend)), 600) - 1
    assert stats.kstest(sinr[:, 0], stats.expon(scale=4 * 10**0.3).cdf).pvalue > 0.01


def test_one_ue_has_the_closed_form_rate_of_maximum_ratio_combining():
    # With so long a pilot the estimate is exact. The SINR is then a sum of exponentials whose means
    # are R's eigenvalues, and an exponential with the mean a has E ln(1 + x) = e^(1/a)·E1(1/a).
    config = one_link(10, pilot_length=10_000, coherence_symbols=20_000)
    means = 10 * np.linalg.eigvalsh(matrix(0.7, 0, np.radians(15), 4))
    shares = [np.prod([a / (a - b) for b in means if b != a]) for a in means]
    rate = np.dot(shares, np.exp(1 / means) * special.exp1(1 / means)) / np.log(2)
    found = informations(started(config), 3000)[:, 0]
    assert found.mean() == pytest.approx(rate, abs=3 * stats.sem(found))


def test_partial_mmse_is_its_formula_and_no_combiner_beats_it():
    rng = np.random.default_rng(0)
    action = np.column_stack([np.ones(7), rng.uniform(-1, 0, 7)])
    physics = spy_on_a_slot(SMALL.replace(max_cluster_size=2), action.ravel())
    serves, estimate, unknown, receiver = physics.combined
    power = 100 ** action[physics.association.ues, 1, None, None]
    error = Textbook.error_covariance(physics, physics.association)
    np.testing.assert_allclose(unknown, np.eye(4) + (power * error).sum(axis=1), atol=1e-9)
    assert not (serves.T @ serves).all()  # Some UEs are no partners.
    for k, rus in enumerate(serves.T):
        known = np.concatenate(estimate[rus].mT)
        own, found, partners = known[:, k], receiver[rus, k].ravel(), known[:, serves[rus].any(0)]
        covariance = linalg.block_diag(*unknown[rus]) + partners @ partners.conj().T
        np.testing.assert_allclose(found, np.linalg.solve(covariance, own), atol=1e-9)
        steps = rng.normal(size=(99, len(own), 2)) @ [1, 1j] * np.logspace(-3, 1, 99)[:, None]
        tried = np.array([found, own, *found + np.linalg.norm(found) * steps])
        signal_share = abs(tried.conj() @ own) ** 2 / np.vecdot(tried, tried @ covariance.T).real
        assert signal_share.argmax() == 0


def test_the_task_has_the_check_values():
    # From an independent program that agrees with the book's code: 7.85 ± 0.12 over 30 layouts.
    simulator, rates = Simulator(BOOK), []
    for seed in range(12):
        simulator.reset(seed)
        rates.append(0.95 * informations(simulator, 25).mean(axis=0))
        assert 25 <= simulator.clusters().sum() / 40 < 25.2
    assert np.mean(rates) == pytest.approx(7.85, abs=0.3)
    np.testing.assert_allclose(np.percentile(rates, [10, 50]), [5.2, 7.5], atol=0.3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("model", ["paper", "textbook"])
def test_with_pilots_at_full_power_a_lone_ue_loses_just_its_power(model, backend):
    # Its estimate stays, and so does its combiner: the textbook's where the estimate is exact.
    config = one_link(-5, radio_model=model, backend=backend, angular_spread_rad=3)
    config = config.replace(pilot_length=190 if model == "textbook" else 1)

    def sinr(level, **fields):
        return 2 ** informations(started(config.replace(**fields)), 20, [1, level]) - 1

    np.testing.assert_allclose(100 * sinr(-1), sinr(0), rtol=1e-3)
    assert 100 * sinr(-1, pilots_at_full_power=False).mean() < 0.98 * sinr(0).mean()


def test_frozen_fading_keeps_the_channel_on_both_back_ends():
    config = one_link(40, speed_mps=0)
    compiled, plain = (informations(started(config.replace(backend=b)), 5) for b in BACKENDS)
    np.testing.assert_allclose([compiled, plain], compiled.mean(), atol=1e-3)


def test_the_coupling_is_the_overlap_of_the_correlation_matrices():
    rng = np.random.default_rng(0)
    layout = Layout(rng.uniform(0, 20, (3, 4)), rng.uniform(-3, 3, (3, 4)), tx_power_dbm=20)
    simulator, gain = started(BOOK.replace(layout=layout)), 10 ** (layout.snr_db / 10)
    covariance = gain[..., None, None] * matrix(layout.angles_rad, 0 * gain, np.radians(15), 4)
    overlap = np.einsum("lkmn,ljnm->kj", covariance, covariance).real * (1 - np.eye(4))
    found = ObservationView(simulator.observation(), simulator.config).coupling().toarray()
    np.testing.assert_allclose(found, overlap / (4 * gain.sum(axis=0)[:, None]) ** 2, rtol=1e-4)


@pytest.mark.parametrize("model", [Uplink, Textbook])
def test_a_subclass_sees_each_links_direction(model):
    class Mine(model):
        def fade(self, association, fading):
            self.seen = association
            return super().fade(association, fading)

    site = Site([[0, 0, 11.5]], [[0, 10, 1.5], [-17.32, 0, 1.5]])
    config = BOOK.replace(layout=site, radio_model="paper" if model is Uplink else "textbook")
    simulator = started(config, Mine())
    informations(simulator, 1)
    seen = simulator.episode_physics.seen
    order = np.argsort(seen.ues)
    np.testing.assert_allclose(np.degrees(seen.angles_rad[0, order]), [90, 180])
    np.testing.assert_allclose(np.degrees(seen.elevations_rad[0, order]), [45, 30], atol=0.01)


def test_the_running_episodes_physics_can_be_changed():
    class Blocked(Textbook):
        amplitude = 1

        def fade(self, association, fading):
            return self.amplitude * super().fade(association, fading)

    simulator = started(SMALL, Blocked())
    simulator.episode_physics.amplitude = 0
    assert not informations(simulator, 1).any()
    simulator.reset(0)
    np.testing.assert_array_equal(
        informations(simulator, 2), informations(started(SMALL.replace(backend="numpy")), 2)
    )
    assert replaced_steps(simulator.episode_physics) == ["fade"]
    assert started(SMALL).episode_physics is None


def test_an_own_correlation_reaches_fading_and_estimation():
    class Uncorrelated(Textbook):
        def correlation(self, angles_rad, elevations_rad):
            return np.broadcast_to(np.eye(4), (*angles_rad.shape, 4, 4))

    sinr = 2 ** informations(started(one_link(30), Uncorrelated()), 200)[:, 0] - 1
    assert stats.kstest(sinr, stats.gamma(4, scale=1000).cdf).pvalue > 0.01


def replacing(step, function):
    return type("Mine", (Textbook,), {step: function})()


@pytest.mark.parametrize("step", TEXTBOOK_STEPS)
def test_a_bad_result_names_its_step(step):
    physics = replacing(step, lambda self, *a: np.nan * getattr(Textbook, step)(self, *a))
    with pytest.raises(ValueError, match=f"Mine.{step} returned NaN"):
        started(SMALL.replace(direction="downlink"), physics)


@pytest.mark.parametrize(
    ("physics", "fields", "message"),
    [
        (Uplink(), {}, "needs a subclass of cellfree_gym.physics.Textbook"),
        (Textbook(), {"radio_model": "paper"}, "needs radio_model='textbook'"),
        (
            replacing("local_combiner", lambda self, *a: Textbook.local_combiner(self, *a)),
            {},
            "would never run: the steps are .*combine",
        ),
        (
            replacing("correlation", lambda self, *a: -Textbook.correlation(self, *a)),
            {},
            "Mine.correlation returned a matrix that is not Hermitian and positive",
        ),
        (replacing("clusters", lambda _, a: 0 * a.serves), {}, "Mine.clusters never serves"),
        (None, {"association": "conflict_graph"}, "cannot apply to radio_model='textbook'"),
        (None, {"pilot_choice": "first_free"}, "'first_free' would give all UEs one pilot"),
        (None, {"controls": ("schedule", "rate")}, "'rate' cannot apply to service='ergodic'"),
        (None, {"angular_std_rad": 15}, "angular_std_rad=15"),
        (None, {"num_antennas": 1024, "num_ues": 99}, "grows with num_rus × num_ues × num_an"),
    ],
)
def test_mistakes_are_refused_by_name(physics, fields, message):
    with pytest.raises(ValueError, match=message):
        started(SMALL.replace(**fields), physics)


def test_the_task_gives_way_to_a_layout():
    plain = Layout(np.full((3, 5), 10.0), np.zeros((3, 5)))
    for keywords in ({"layout": plain}, {"config": Config(layout=plain)}):
        config = gym.make(TASK, **keywords).unwrapped.config
        assert (config.num_rus, config.num_ues, config.tx_power_dbm) == (3, 5, None)
    config = task_config(TASK, Config(rate_memory=9), layout=Site([[0, 0], [90, 0]]))
    assert (config.num_rus, config.num_ues, config.tx_power_dbm) == (2, 40, 20)
