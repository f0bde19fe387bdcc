import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, Layout, ObservationView, Simulator


def first_view(**fields):
    simulator = Simulator(Config(warmup_slots=0, **fields))
    simulator.reset(0)
    return ObservationView(simulator.observation(), simulator.config), simulator


def test_beams_and_coupling_by_hand():
    # UEs 0 and 1 share beam 0 at RU 0 and nothing at RU 1. UE 2 is alone, and 3 uncovered.
    snr_db = [[10, 20, 10, -30], [10, 0, -np.inf, -30]]
    view, _ = first_view(layout=Layout(snr_db, [[0, 0.1, np.pi / 2, 3], [1, 2, 0, 3]]))
    assert view.link_first_beam[:3, 0].tolist() == [0, 0, 2]
    assert view.link_beam_count[:3, 0].tolist() == [1, 1, 1]
    expected = np.zeros((4, 4))
    expected[0, 1], expected[1, 0] = 10 * 100 / 20**2, 100 * 10 / 101**2
    np.testing.assert_allclose(view.coupling().toarray(), expected, rtol=1e-5)


@settings(max_examples=25)
@given(antennas=st.integers(1, 20), spread=st.floats(0, 6), cluster=st.integers(1, 5))
def test_coupling_equals_its_definition(antennas, spread, cluster):
    fields = {"num_antennas": antennas, "angular_spread_rad": spread, "max_cluster_size": cluster}
    view, simulator = first_view(num_ues=6, num_rus=4, **fields)
    gain, turns = 10 ** (simulator.layout.snr_db / 10), simulator.layout.angles_rad / (2 * np.pi)
    off = np.abs((np.arange(antennas) / antennas - turns[..., None] + 0.5) % 1 - 0.5)
    support = (off <= spread / (4 * np.pi)) | (off == off.min(axis=-1, keepdims=True))
    expected = np.zeros((6, 6))
    for k, j in itertools.permutations(range(6), 2):
        rus = [ru for ru in np.argsort(-gain[:, k])[:cluster] if gain[ru, k] * antennas >= 1]
        for ru in rus:
            if (support[ru, k] & support[ru, j]).any():
                expected[k, j] += gain[ru, k] * gain[ru, j] / gain[rus, k].sum() ** 2
    np.testing.assert_allclose(view.coupling().toarray(), expected, rtol=1e-4)


def test_coupling_without_links_is_empty_and_of_a_batch_refused():
    view, simulator = first_view(observed_links=0)
    assert (view.coupling().shape, view.coupling().nnz) == ((100, 100), 0)
    with pytest.raises(ValueError, match="one observation at a time"):
        ObservationView([simulator.observation()], simulator.config).coupling()
