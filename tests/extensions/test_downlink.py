"""The downlink against duality, its power limit and closed forms, on every radio model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, ObservationView, Simulator
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.physics import Textbook, Uplink

SMALL = task_config("CellFreeDL-v0", num_ues=12, max_active=9, num_rus=4, pilot_length=5)
SMALL = SMALL.replace(warmup_slots=0)
MODELS = {
    "one beam": SMALL,
    "several beams": SMALL.replace(num_antennas=32),
    "textbook": SMALL.replace(radio_model="textbook", num_antennas=3),
}
each_model = pytest.mark.parametrize("config", MODELS.values(), ids=list(MODELS))
each_backend = pytest.mark.parametrize("backend", ["numba", "numpy"])


def started(config, physics=None, seed=0):
    simulator = Simulator(config, physics=physics)
    simulator.reset(seed)
    return simulator


def informations(simulator, slots, action=None):
    action = np.ones(simulator.config.num_ues) if action is None else action
    return np.array([simulator.step(action).mutual_information for _ in range(slots)])


def dual_powers(t):
    """The q at which each UE has the SINR that it has in the uplink at full power."""
    others = t * (1 - np.eye(len(t)))
    return np.linalg.solve(np.diag(1 + others.sum(axis=1)) - others.T, np.ones(len(t)))


@each_model
def test_duality_on_the_compiled_path(config):
    uplink, downlink = started(config.replace(direction="uplink")), started(config)
    expected, found = informations(uplink, 1)[0], informations(downlink, 1)[0]
    radio, precoders = downlink._episode.radio, downlink._episode.extensions[0].precoders
    count = radio.num_senders
    senders, serves = radio.sender[:count], radio.serves[:, :count]
    link_power = precoders.link_power[:, :count] * serves
    t = precoders.cross_power[:count, :count] / link_power.sum(axis=0)[:, None]

    def information(q):
        return np.log2(1 + q * t.diagonal() / (1 + q @ t - q * t.diagonal()))

    assert dual_powers(t).sum() == pytest.approx(count)
    np.testing.assert_allclose(information(dual_powers(t)), expected[senders], atol=1e-5)
    load = (link_power / link_power.sum(axis=0)).sum(axis=1) / (9 / 4)
    by_rule = 1 / (serves * load[:, None]).max(axis=0)
    np.testing.assert_allclose(information(by_rule), found[senders], atol=1e-5)


@each_model
def test_the_dual_powers_give_the_uplinks_rates_in_numpy(config):
    class Dual(Textbook if config.radio_model == "textbook" else Uplink):
        def downlink_power(self, serves, shares, weights):
            if not hasattr(self, "slot"):
                return weights
            receiver = self.slot.receiver / np.linalg.norm(self.slot.receiver, axis=(0, 2))[:, None]
            return dual_powers(
                abs(np.einsum("ljm,lkm->jk", receiver.conj(), self.slot.channel)) ** 2
            )

    downlink = started(config.replace(ru_power_dbm=20), Dual())
    downlink.episode_physics.slot = downlink._episode.reference
    uplink = started(config.replace(direction="uplink", backend="numpy"))
    np.testing.assert_allclose(informations(downlink, 2), informations(uplink, 2), rtol=1e-5)


@each_model
@each_backend
@settings(max_examples=8)
@given(seed=st.integers(0, 999), scale=st.sampled_from([1, 1e9]))
def test_every_action_fills_some_rus_limit_and_passes_none(config, backend, seed, scale):
    simulator, rng = (
        started(config.replace(backend=backend), seed=seed),
        np.random.default_rng(seed),
    )
    slot, load = simulator.step(scale * rng.uniform(-1, 1, 24)), simulator._episode.radio.ru_load
    assert load.max() == pytest.approx(float(slot.active.any()), abs=1e-12)
    assert not load[~simulator.clusters().any(axis=1)].any()
    simulator.step(np.zeros(12))
    assert not load.any()


@each_backend
@pytest.mark.parametrize("model", ["paper", "textbook"])
def test_one_ue_gets_its_rus_whole_power_whatever_its_weight(model, backend):
    # One beam and q = P, 7 dB above the UE's power: the SINR is P·g·M·|ν|².
    layout = Layout([[3.0]], [[1.0]], tx_power_dbm=20)
    fields = {"radio_model": model, "backend": backend, "angular_std_rad": 0}
    simulator = started(SMALL.replace(layout=layout, ru_power_dbm=27, **fields))
    sinr = 2 ** informations(simulator, 400, [1, -0.8])[:, 0] - 1
    assert stats.kstest(sinr, stats.expon(scale=80).cdf).pvalue > 0.01


@each_backend
def test_two_ues_in_one_beam_share_the_power_by_their_weights(backend):
    # P = 2, and the weights are 1 and 0.1. Each UE hears both signals on its own channel, so
    # without noise to speak of, its SINR is the ratio of the weights.
    layout = Layout([[75.0, 70.0]], [[0.0, 0.1]])
    simulator = started(SMALL.replace(layout=layout, backend=backend))
    sinr = 2 ** informations(simulator, 5, [1, 0, 1, -0.5]) - 1
    np.testing.assert_allclose(sinr, [[10, 0.1]] * 5, rtol=1e-4)


def test_the_papers_network_has_the_check_value():
    # An independent program gives geometric means of 0.487 and 0.524, each UE at its best rate.
    def geometric_mean(direction):
        found = informations(started(Config(direction=direction, warmup_slots=0)), 1500)
        payoffs = -np.sort(-found, axis=0) * np.arange(1, 1501)[:, None] / 1500
        return stats.gmean(0.9 * payoffs.max(axis=0))

    assert geometric_mean("downlink") / geometric_mean("uplink") == pytest.approx(0.93, abs=0.015)


def test_the_coupling_describes_the_downlink():
    # UEs 0 and 1 share a beam at RU 0 alone. There, UE 1 has 100/101 of its power and UE 0 half.
    layout = Layout([[10, 20, -30], [10, 0, -30]], [[0, 0.1, 3], [1, 2, 3]])
    simulator = started(SMALL.replace(layout=layout))
    expected = np.zeros((3, 3))
    expected[0, 1], expected[1, 0] = 100 / 101 * 10 / 20, 1 / 2 * 100 / 101
    found = ObservationView(simulator.observation(), simulator.config).coupling()
    np.testing.assert_allclose(found.toarray(), expected, rtol=1e-5)


def own_rule(factor):
    return type("Mine", (Uplink,), {"downlink_power": lambda self, s, _, w: factor * w})()


@pytest.mark.parametrize(
    ("physics", "fields", "message"),
    [
        (None, {"ru_power_dbm": 20, "direction": "uplink"}, "needs direction='downlink'"),
        (None, {"ru_power_dbm": 20, "layout": Layout([[9.0]], [[0.0]])}, "does not say which"),
        (None, {"ru_power_dbm": 100}, "set a lower ru_power_dbm"),
        (own_rule(9), {}, r"Mine.downlink_power takes RU \d to .* times its power limit"),
        (own_rule(-1), {}, "Mine.downlink_power returned a negative power"),
    ],
)
def test_mistakes_are_refused_by_name(physics, fields, message):
    with pytest.raises(ValueError, match=message):
        started(SMALL.replace(**fields), physics)
