"""The reference against closed forms and brute force, and both back ends against check values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, Simulator
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.slot import associate, draw, unknown_power

BACKENDS = ["numba", "numpy"]


def one_slot(seed=0, **fields):
    config, rng = Config(**fields), np.random.default_rng(seed)
    links = make_links(draw_layout(config, rng), config)
    order = rng.permutation(np.flatnonzero(links.covered))[: config.max_active]
    return config, links, order, associate(checked.start(None, config, rng), links, order), rng


def informations(simulator, slots):
    everyone = np.ones(simulator.config.num_ues)
    return np.array([simulator.step(everyone).mutual_information for _ in range(slots)])


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_ue_at_one_ru_has_a_rayleigh_snr(backend):
    # One beam: the estimate's direction is exact, so the SINR is g·M·|ν|².
    simulator = Simulator(Config(layout=Layout([[3.0]], [[1.0]]), backend=backend, warmup_slots=0))
    simulator.reset(0)
    sinr = 2 ** informations(simulator, 1500)[:, 0] - 1
    assert stats.kstest(sinr, stats.expon(scale=8 * 10**0.3).cdf).pvalue > 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_ue_on_several_beams_has_the_closed_form_mean_snr(backend):
    # With b = g·M/|S| per beam, h = ĥ' + e for the MMSE estimate ĥ', which is parallel to ĥ.
    # So E[SINR] = |S|·var(ĥ') + var(e), with var(e) = b / (1 + b·τp).
    fields = {"num_antennas": 64, "pilot_length": 1, "backend": backend, "warmup_slots": 0}
    simulator = Simulator(Config(layout=Layout([[-10.0]], [[0.05]]), **fields))
    simulator.reset(0)
    per_beam = 0.1 * 64 / 4
    error = per_beam / (1 + per_beam)
    sinr = 2 ** informations(simulator, 1200)[:, 0] - 1
    assert sinr.mean() == pytest.approx(4 * (per_beam - error) + error, abs=3 * stats.sem(sinr))


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_ues_in_one_beam_interfere_fully(backend):
    # X / (1 + Y) for exponentials with means a and b exceeds t with chance e^(−t/a) / (1 + tb/a).
    layout = Layout([[10.0, 0.0]], [[0.0, 0.1]])
    simulator = Simulator(Config(layout=layout, backend=backend, warmup_slots=0))
    simulator.reset(0)
    sinr = 2 ** informations(simulator, 1200)[:, 0] - 1
    assert stats.kstest(sinr, lambda t: 1 - np.exp(-t / 80) / (1 + t / 10)).pvalue > 0.01


def test_estimation_error_is_noise_plus_contamination():
    config, _, _, association, rng = one_slot(
        num_antennas=32, pilot_length=3, num_rus=4, max_active=12
    )
    errors, uplink = [], checked.start(None, config, rng)
    for _ in range(600):
        draws = draw(association, rng)
        channel = uplink.fade(association, draws.fading)
        estimate = uplink.estimate(association, channel, draws.pilot_noise)
        errors.append(np.sum(np.abs(estimate - channel) ** 2, axis=-1))
    support, contaminated = association.support, 0
    for ru, k in np.argwhere(association.serves):
        leak = sum(
            association.gain[ru, j]
            * 32
            * (support[ru, j] & support[ru, k]).sum()
            / support[ru, j].sum()
            for j in np.flatnonzero(association.pilot == association.pilot[k])
            if j != k
        )
        contaminated += leak > 0
        expected = support[ru, k].sum() / config.pilot_length + leak
        assert np.mean(errors, axis=0)[ru, k] == pytest.approx(expected, rel=0.15)
    assert contaminated


@pytest.mark.parametrize("antennas", [8, 32])
def test_no_other_combiner_beats_ours_on_its_own_objective(antennas):
    config, _, _, association, rng = one_slot(num_antennas=antennas)
    draws, uplink = draw(association, rng), checked.start(None, config, rng)
    channel = uplink.fade(association, draws.fading)
    estimate = uplink.estimate(association, channel, draws.pilot_noise)
    unknown = unknown_power(association)
    combiner = uplink.local_combiner(estimate, unknown)
    weight = uplink.cluster_weights(association.serves, combiner, estimate, unknown)

    def nominal_sinr(k, rus, receiver):
        power = np.abs(np.einsum("lm,ljm->j", receiver.conj(), estimate[rus])) ** 2
        return power[k] / (power.sum() - power[k] + unknown[rus] @ np.sum(np.abs(receiver) ** 2, 1))

    def nudged(values):
        noise = rng.normal(size=(*values.shape, 2)) @ [1, 1j]
        return values + rng.choice([0.01, 0.1, 10]) * np.abs(values).max() * noise

    for k in range(0, 40, 4):
        rus = np.flatnonzero(association.serves[:, k])
        ours = nominal_sinr(k, rus, weight[rus, k, None] * combiner[rus, k])
        local = nominal_sinr(k, rus[:1], combiner[rus[:1], k])
        for _ in range(40):
            other = nudged(weight[rus, k])[:, None] * combiner[rus, k]
            assert nominal_sinr(k, rus, other) <= ours * (1 + 1e-9)
            assert nominal_sinr(k, rus[:1], nudged(combiner[rus[:1], k])) <= local * (1 + 1e-9)


def association_by_the_book(gain, support, usable, config):
    """The rules of docs/model.md, word for word and with no tables."""
    rus, ues = gain.shape
    pilot, serves = {}, set()

    def shared(ru, j, k):
        return np.sum(support[ru, j] & support[ru, k])

    def free(ru, k, t):
        return not any(pilot[j] == t and (ru, j) in serves and shared(ru, j, k) for j in pilot)

    def candidates(k):
        return sorted((ru for ru in range(rus) if usable[ru, k]), key=lambda ru: -gain[ru, k])

    def preference(ru, k, t):
        holders = [j for j in pilot if pilot[j] == t]
        leak = sum(gain[ru, j] * shared(ru, j, k) / support[ru, j].sum() for j in holders)
        return leak, len(holders), t

    for k in range(ues):
        for ru in candidates(k):
            if options := [
                preference(ru, k, t) for t in range(config.pilot_length) if free(ru, k, t)
            ]:
                pilot[k] = min(options)[-1]
                serves.add((ru, k))
                break
    for k in pilot:
        for ru in candidates(k):
            if sum(j == k for _, j in serves) < config.max_cluster_size and free(ru, k, pilot[k]):
                serves.add((ru, k))
    return [pilot.get(k, -1) for k in range(ues)], serves


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([1, 4, 8, 40]), st.integers(1, 5), st.integers(1, 6))
def test_association_follows_the_rules_and_keeps_its_invariants(seed, antennas, pilots, size):
    fields = {"num_antennas": antennas, "pilot_length": pilots, "max_cluster_size": size}
    config, links, order, found, _ = one_slot(seed, num_rus=6, max_active=16, **fields)
    pilot, serves = association_by_the_book(
        links.gain[:, order], found.support, links.usable[:, order], config
    )
    assert found.pilot.tolist() == pilot
    assert set(map(tuple, np.argwhere(found.serves))) == serves

    assert found.pilot[0] == 0
    assert (found.serves.sum(axis=0) <= size).all()
    assert (found.serves.any(axis=0) == (found.pilot >= 0)).all()
    assert (links.gain[:, order][found.serves] * antennas >= 1).all()
    for t in range(pilots):
        users = (found.support & found.serves[..., None])[:, found.pilot == t].sum(axis=1)
        assert (users <= 1).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_ue_without_a_leader_is_active_but_silent(backend):
    layout = Layout([[10.0, 10.0]], [[0.0, 0.0]])
    simulator = Simulator(Config(layout=layout, pilot_length=1, backend=backend, warmup_slots=0))
    simulator.reset(0)
    assert simulator.step([1, 1]).active.all()
    assert sorted(simulator.pilots()) == [-1, 0]
    sinr = 2 ** informations(simulator, 500) - 1
    assert ((sinr > 0).sum(axis=1) == 1).all()
    assert sinr.max(axis=1).mean() == pytest.approx(80, rel=0.15)  # No interference.


def averages(layouts, slots, **fields):
    """Under random scheduling: the (layout, UE) throughputs, the mean I, the mean cluster size."""
    simulator, rows, information, sizes = Simulator(Config(**fields)), [], [], []
    for seed in range(layouts):
        simulator.reset(seed)
        steps = [simulator.step(np.ones(simulator.config.num_ues)) for _ in range(slots)]
        rows.append(np.mean([step.service_rates for step in steps], axis=0))
        information += [step.mutual_information[step.active].mean() for step in steps]
        sizes.append(simulator.clusters().sum() / steps[-1].active.sum())
    return np.array(rows), np.mean(information), np.mean(sizes)


# The expected values below come from an independent implementation of the same model.


@pytest.mark.parametrize(("antennas", "expected"), [(8, 2.60), (16, 3.56), (32, 4.09), (64, 4.50)])
def test_check_value_mean_information(antennas, expected):
    _, information, _ = averages(60, 5, num_antennas=antennas, warmup_slots=0)
    assert information == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("ues", "expected"), [(20, 44.9), (40, 55.8), (60, 55.5), (100, 50.3)])
def test_check_value_all_active(ues, expected):
    throughput, _, _ = averages(50, 100, num_ues=ues, max_active=ues, warmup_slots=100)
    assert throughput.sum(axis=1).mean() == pytest.approx(expected, rel=0.03)


def test_check_value_random_scheduling():
    throughput, _, cluster_size = averages(30, 1000)
    assert throughput.sum(axis=1).mean() == pytest.approx(52.9, rel=0.03)
    assert stats.gmean(throughput, axis=1).mean() == pytest.approx(0.509, rel=0.03)
    assert throughput.min(axis=1).mean() == pytest.approx(0.21, rel=0.1)
    assert cluster_size == pytest.approx(7.8, rel=0.03)
