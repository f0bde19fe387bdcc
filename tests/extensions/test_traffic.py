"""Packets with deadlines, against conservation, queueing theory and the NumPy twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_gym import Config, Layout, ObservationView, Simulator
from cellfree_gym.extensions.traffic.queues import NumpyQueues

SMALL = {"num_ues": 10, "num_rus": 4, "max_active": 4, "warmup_slots": 10}
BITS_PER_RATE = 10e6 * 1e-3


def started(seed=0, **fields):
    simulator = Simulator(Config(**fields))
    simulator.reset(seed)
    return simulator


def view(simulator):
    return ObservationView(simulator.observation(), simulator.config)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 99),
    offered=st.sampled_from([1e6, 2e7, 1e9]),
    size=st.sampled_from([7, 12_000, 100_000]),
    deadline=st.sampled_from([1, 3, 20]),
)
def test_every_bit_and_packet_is_accounted_for_as_in_the_twin(seed, offered, size, deadline):
    fields = {"offered_bps": offered, "packet_bits": size, "deadline_slots": deadline}
    simulator, rng = started(seed, objective="on_time", **SMALL | fields), np.random.default_rng(0)
    twin = NumpyQueues(
        simulator.config, simulator._episode.extensions[0].queues.key, simulator.covered
    )
    before, packets = view(simulator), 0
    assert not before.queue_bits.any()
    for number in range(40):
        slot, now = simulator.step(rng.random(10) - 0.2), view(simulator)
        assert not slot.active[before.queue_bits == 0].any()
        assert not now.wait_slots[before.queue_bits == 0].any()
        through = slot.allocated_rates < slot.mutual_information
        expected = twin.step(number, 0.9 * slot.allocated_rates * through, np.zeros(10, int))
        for name in ("arrived_packets", "delivered_packets", "dropped_packets", "service_rates"):
            np.testing.assert_allclose(getattr(slot, name), expected[name], 1e-9, 1e-9)
        np.testing.assert_allclose(now.head_bits, expected["head_bits"], 1e-5, 1e-5)
        np.testing.assert_array_equal(now.head_age_slots, expected["head_age_slots"])
        np.testing.assert_array_equal(simulator.delay_counts(), expected["delay_counts"])

        packets += slot.arrived_packets - slot.delivered_packets - slot.dropped_packets
        queued = np.maximum(packets - 1, 0) * size + now.head_bits.astype(float)
        np.testing.assert_allclose(now.queue_bits, queued, 1e-5)
        gone = before.queue_bits + slot.arrived_packets * size - now.queue_bits
        lost, error = (
            gone - slot.service_rates * BITS_PER_RATE,
            1e-5 * (1 + before.queue_bits + queued),
        )
        assert (lost <= slot.dropped_packets * size + error).all()
        assert (lost >= np.maximum(slot.dropped_packets - 1, 0) * size - error).all()
        mean_arrivals = simulator.covered.sum() * offered * 1e-3 / size
        assert simulator.reward == pytest.approx(slot.delivered_packets.sum() / mean_arrivals)
        before = now


def test_an_unserved_packet_is_dropped_after_its_deadline():
    simulator = started(offered_bps=3e7, deadline_slots=5, **SMALL)
    slots = [simulator.step(np.zeros(10)) for _ in range(30)]
    arrived, dropped = (np.array([s[key] for s in slots]) for key in (-3, -1))
    assert arrived.sum() > 50
    np.testing.assert_array_equal(dropped[5:], arrived[:-5])
    assert not dropped[:5].any()


@pytest.mark.parametrize("mean", [0.06, 3, 500])
def test_arrivals_are_poisson_and_equal_for_all_policies_and_back_ends(mean):
    fields = {"offered_bps": mean * 1e8, "warmup_slots": 0, "max_active": 2}
    busy, idle, twin = started(**fields), started(**fields), started(backend="numpy", **fields)
    counts = np.array([busy.step(np.ones(100)).arrived_packets for _ in range(300)])
    for other in (idle, twin):
        np.testing.assert_array_equal([other.step([0] * 100)[4] for _ in range(9)], counts[:9])
    assert not counts[:, ~busy.covered].any()
    counts = counts[:, busy.covered]
    law, jitter = stats.poisson(mean), np.random.default_rng(0).random(counts.shape)
    assert (
        stats.kstest((law.cdf(counts) - jitter * law.pmf(counts)).ravel(), "uniform").pvalue > 0.01
    )
    for first, second in ((counts[1:], counts[:-1]), (counts[:, 1:], counts[:, :-1])):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.025


def test_one_ue_on_a_steady_link_has_the_delay_of_an_m_d_1_queue():
    # With frozen fading, half the memory's rate always gets through. A packet then takes 4 slots,
    # and at the load ρ it waits 4·ρ / (2·(1 − ρ)) slots before that.
    steady = {"layout": Layout([[10.0]], [[1.0]]), "speed_mps": 0, "controls": "schedule rate"}
    capacity = started(**steady).step([1, -0.5]).service_rates[0] * BITS_PER_RATE
    size, load = int(4 * capacity), 0.5
    simulator = started(
        offered_bps=load / 4 * size * 1e3, packet_bits=size, deadline_slots=200, **steady
    )
    for _ in range(60_000):
        simulator.step([1, -0.5])
    delay = np.average(np.arange(201), weights=simulator.delay_counts())
    assert delay == pytest.approx(4 + 4 * load / (2 * (1 - load)), rel=0.04)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_a_flooded_network_gives_the_full_buffer_results(backend):
    full, flooded = (started(offered_bps=x, backend=backend, **SMALL) for x in (None, 1e11))
    full.step(np.zeros(10)), flooded.step(np.zeros(10))  # The queues start empty.
    for scores in np.random.default_rng(0).random((20, 10)):
        np.testing.assert_array_equal(flooded.step(scores)[:4], full.step(scores))
