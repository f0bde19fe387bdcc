"""Service without outage, on both radio models."""

import numpy as np
import pytest

from cellfree_gym import Config, ObservationView, Simulator

SMALL = Config(num_ues=6, num_rus=4, num_antennas=2, max_active=3, service="ergodic")


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("model", ["paper", "textbook"])
def test_each_slot_carries_its_information_and_the_memory_shows_the_mean(model, backend):
    config = SMALL.replace(radio_model=model, backend=backend, rate_memory=4, warmup_slots=2)
    simulator = Simulator(config)
    simulator.reset(0)
    slots = [simulator.step(np.ones(6)) for _ in range(25)]
    active, information, served = (
        np.array([getattr(slot, name) for slot in slots])
        for name in ("active", "mutual_information", "service_rates")
    )
    assert (information[active] > 0).all()
    np.testing.assert_allclose(served, 0.9 * information)
    means = [information[active[:, ue], ue][-4:].mean() for ue in range(6)]
    view = ObservationView(simulator.observation(), config)
    np.testing.assert_allclose([view.expected_rate, view.allocated_rate], [means] * 2, rtol=1e-6)


def test_queues_drain_at_the_slots_information():
    config = SMALL.replace(offered_bps=1e9, packet_bits=10**5, warmup_slots=2)
    simulator = Simulator(config)
    simulator.reset(0)
    slot = [simulator.step(np.ones(6)) for _ in range(3)][-1]
    assert slot.active.sum() == 3
    np.testing.assert_allclose(slot.service_rates, 0.9 * slot.mutual_information)
