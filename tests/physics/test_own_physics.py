"""Subclasses of `Uplink`, on every face."""

import dataclasses
import pickle
import typing

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from cellfree_gym import Config, Layout, Simulator
from cellfree_gym.kernel import association
from cellfree_gym.physics import Uplink
from cellfree_gym.physics.checked import STEPS

SMALL = {"num_ues": 10, "num_rus": 3, "max_active": 5, "pilot_length": 3, "warmup_slots": 2}


class MaximumRatio(Uplink):
    def local_combiner(self, estimate, unknown_power):
        return estimate


class RandomPilot(Uplink):
    def choose_pilot(self, free, contamination, holders):
        return self.rng.choice(free)


def replacing(step, function):
    return type("Mine", (Uplink,), {step: function})()


def direction_of(step):
    return "downlink" if step == "downlink_power" else "uplink"


def informations(physics, slots=4, **fields):
    simulator = Simulator(Config(**fields or SMALL), physics=physics)
    simulator.reset(0)
    everyone = np.ones(simulator.config.num_ues)
    return np.array([simulator.step(everyone).mutual_information for _ in range(slots)])


def test_nothing_replaced_is_the_numpy_back_end():
    np.testing.assert_array_equal(
        informations(Uplink()), informations(None, **SMALL, backend="numpy")
    )


def test_maximum_ratio_has_the_closed_form_where_lmmse_would_null():
    # Two UEs fill the same four beams at 40 dB. With a nearly exact estimate and no noise to speak
    # of, the SINR is ‖h₁‖² / |h₂ along h₁|²: a Gamma(4) over a Gamma(1).
    fields = {"layout": Layout([[40.0, 40.0]], [[0.05, 0.05]]), "num_antennas": 64}
    sinr = 2 ** informations(MaximumRatio(), 300, warmup_slots=0, **fields)[:, 0] - 1
    assert stats.kstest(sinr, stats.betaprime(4, 1).cdf).pvalue > 0.01
    assert np.median(informations(Uplink(), 20, warmup_slots=0, **fields)) > 12


def test_own_pilots_and_clusters_show_in_the_simulator():
    class Mine(Uplink):
        def choose_pilot(self, free, contamination, holders):
            return free[-1]

        def clusters(self, association):
            return association.serves

    simulator = Simulator(Config(num_ues=1, warmup_slots=0), physics=Mine())
    simulator.reset(0)
    simulator.step([1])
    assert simulator.pilots().tolist() == [19]
    assert np.flatnonzero(simulator.clusters()).tolist() == [simulator.layout.snr_db.argmax()]


def test_a_channel_without_fading_gives_its_link_budget():
    steady = replacing("fade", lambda self, a, nu: Uplink.fade(self, a, np.ones_like(nu)))
    found = informations(steady, layout=Layout([[10.0]], [[1.0]]), warmup_slots=0)
    np.testing.assert_allclose(found, np.log2(1 + 10 * 8), rtol=1e-6)


def test_vector_envs_and_pickles_repeat_the_single_env():
    physics = RandomPilot()
    envs = gym.make_vec("CellFreeUL-v0", 3, physics=physics, num_threads=2, **SMALL)
    env = gym.make("CellFreeUL-v0", physics=physics, **SMALL)
    envs.reset(seed=0), env.reset(seed=2)
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(3):
        expected = env.step(np.ones(10))[0]
        np.testing.assert_array_equal(envs.step(np.ones((3, 10)))[0][2], expected)
        np.testing.assert_array_equal(copy.step(np.ones(10))[0], expected)
    assert vars(physics) == {}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda result: result * np.nan, "returned NaN"),
        (lambda result: np.array([result, result]), "returned shape"),
        (lambda result: None, "returned None"),
        (lambda result: np.linalg.inv([[0]]), "raised LinAlgError"),
    ],
)
def test_a_bad_result_names_its_step(step, spoil, message):
    physics = replacing(step, lambda self, *a: spoil(getattr(Uplink, step)(self, *a)))
    with pytest.raises(ValueError, match=f"Mine.{step} {message}"):
        informations(physics, **SMALL, direction=direction_of(step))


@pytest.mark.parametrize("step", STEPS[1:])
def test_physics_that_never_serves_is_an_error_and_no_hang(step):
    physics = replacing(step, lambda self, *a: 0 * getattr(Uplink, step)(self, *a))
    with pytest.raises(ValueError, match=f"Mine.{step}.*never serves UE 0"):
        informations(
            physics, layout=Layout([[9.0]], [[1.0]]), warmup_slots=0, direction=direction_of(step)
        )


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (MaximumRatio, "with brackets"),
        (len, "must be a cellfree_gym.physics.Uplink"),
        (replacing("fading", lambda self: 0), "would never run: the steps are choose_pilot"),
        (replacing("choose_pilot", lambda *_: 7), "7, which is not among the free pilots"),
    ],
)
def test_other_mistakes(physics, message):
    with pytest.raises(ValueError, match=message):
        informations(physics)


def test_a_frozen_dataclass_with_a_helper_will_do():
    @dataclasses.dataclass(frozen=True)
    class Scaled(Uplink):
        factor: float

        def scale(self, combiner):
            return self.factor * combiner

        def local_combiner(self, estimate, unknown_power):
            return self.scale(super().local_combiner(estimate, unknown_power))

    np.testing.assert_allclose(informations(Scaled(2)), informations(Uplink()), rtol=1e-6)


def test_a_pilot_rule_that_the_kernel_lacks_is_refused(monkeypatch):
    assert set(association._PILOT_RULES) == set(
        typing.get_args(Config.model_fields["pilot_choice"].annotation)
    )
    monkeypatch.delitem(association._PILOT_RULES, "least_used")
    with pytest.raises(ValueError, match="lacks pilot_choice='least_used'"):
        informations(None, pilot_choice="least_used")
