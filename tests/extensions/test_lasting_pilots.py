"""Semi-static pilots, against their rules coded word for word."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_gym import Config, Layout, ObservationView, Simulator
from cellfree_gym.extensions.lasting.assignment import associate_all
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import Uplink, checked

CROWDED = {"num_ues": 14, "num_rus": 4, "pilot_length": 2, "max_cluster_size": 2, "warmup_slots": 1}


def started(seed=0, physics=None, **fields):
    simulator = Simulator(Config(association="conflict_graph", **fields), physics=physics)
    simulator.reset(seed)
    return simulator


def view(simulator):
    return ObservationView(simulator.observation(), simulator.config)


def share_a_beam(links, antennas, ru, k, j):
    first, count = links.first_beam[ru], links.beam_count[ru]
    own, other = ({(first[ue] + n) % antennas for n in range(count[ue])} for ue in (k, j))
    return bool(own & other)


@settings(max_examples=15)
@given(seed=st.integers(0, 99), antennas=st.sampled_from([2, 8, 40]))
def test_clusters_and_pilots_follow_the_rule(seed, antennas):
    simulator = started(seed, **CROWDED | {"num_antennas": antennas, "pilot_length": 3})
    config = simulator.config
    links = make_links(simulator.layout, config)
    found = associate_all(checked.start(None, config, None), links, np.random.default_rng(seed))
    g = links.gain
    cluster = [[ru for ru in np.argsort(-g[:, k])[:2] if links.usable[ru, k]] for k in range(14)]

    def coupling(k, j):
        shared = [ru for ru in cluster[k] if share_a_beam(links, antennas, ru, k, j)]
        return sum(g[shared, k] * g[shared, j]) / sum(g[cluster[k], k]) ** 2

    holders = [[], [], []]
    for k in np.random.default_rng(seed).permutation(np.flatnonzero(links.covered)):
        costs = [
            (sum(coupling(k, j) + coupling(j, k) for j in held), len(held)) for held in holders
        ]
        assert found.pilot[k] == costs.index(min(costs))
        assert set(found.cluster[k]) - {-1} == set(cluster[k])
        holders[found.pilot[k]].append(k)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    antennas=st.sampled_from([2, 8, 40]),
    places=st.integers(1, 14),
    period=st.sampled_from([None, 3]),
    backend=st.sampled_from(["numba", "numpy"]),
)
def test_the_action_rule_passes_over_conflicts_while_the_ues_move(
    seed, antennas, places, period, backend
):
    moving = {"speed_mps": 1000, "slot_seconds": 0.005, "mobility": "random_direction"}
    sizes = {"num_antennas": antennas, "max_active": places, "observed_links": 1}
    simulator = started(
        seed, association_period_slots=period, backend=backend, **CROWDED | moving | sizes
    )
    for scores in np.random.default_rng(seed).uniform(-0.3, 1, (5, 14)):
        now, links = view(simulator), make_links(simulator.layout, simulator.config)
        pilot, cluster = now.pilot, [set(rus) - {-1} for rus in now.cluster_ru.tolist()]
        conflict = np.zeros((14, 14), bool)
        for k, j in itertools.permutations(range(14), 2):
            shared = (share_a_beam(links, antennas, ru, k, j) for ru in cluster[k] & cluster[j])
            conflict[k, j] = pilot[k] == pilot[j] and any(shared)
        np.testing.assert_array_equal(now.conflicts().toarray(), conflict)
        taken = []
        for k in np.argsort(-scores):
            if scores[k] > 0 and now.covered[k] and not conflict[k, taken].any():
                taken.append(k)
        active = simulator.step(scores).active
        assert set(np.flatnonzero(active)) == set(taken[:places])
        np.testing.assert_array_equal(simulator.pilots(), np.where(active, pilot, -1))
        for k in taken[:places]:
            assert set(np.flatnonzero(simulator.clusters()[:, k])) == cluster[k]


@pytest.mark.parametrize("last", [1, 0.5])
def test_ties_between_rivals_fall_at_random(last):
    simulator = started(layout=Layout([[9.0] * 4], [[0, 0, 0, 2]]), pilot_length=1, warmup_slots=0)
    active = np.array([simulator.step([1, 1, 1, last]).active[:3] for _ in range(900)])
    assert (active.sum(axis=1) == 1).all()
    np.testing.assert_allclose(active.mean(axis=0), 1 / 3, atol=0.06)


def test_there_may_be_more_pilots_than_places():
    simulator = started(num_ues=40, max_active=2, pilot_length=40, num_antennas=1, warmup_slots=0)
    pilot = view(simulator).pilot
    assert sorted(pilot[pilot >= 0]) == list(range(simulator.covered.sum()))
    assert simulator.step(pilot == pilot.max()).mutual_information[pilot.argmax()] > 0


@pytest.mark.parametrize(("period", "changes"), [(None, []), (4, [4, 8])])
def test_pilots_change_once_a_period(period, changes):
    simulator, found = started(association_period_slots=period, warmup_slots=0), []
    for slot in range(1, 10):
        before = view(simulator).pilot
        simulator.step(np.ones(100))
        found += [slot] * int((view(simulator).pilot != before).any())
    assert found == changes


def test_own_steps_choose_the_pilots_and_clusters_that_last():
    class Mine(Uplink):
        def choose_pilot(self, free, contamination, holders):
            return 1

        def clusters(self, association):
            return association.gain == association.gain.max(axis=0)

    simulator = started(physics=Mine(), **CROWDED)
    now, covered = view(simulator), simulator.covered
    assert set(now.pilot[covered]) == {1}
    assert (now.cluster_ru[covered, 0] == simulator.layout.snr_db.argmax(axis=0)[covered]).all()
    assert (now.cluster_ru[:, 1] == -1).all()


def test_a_column_of_an_extension_that_is_off_names_its_field():
    off = ObservationView(np.zeros(3700), Config())
    for name, field in (
        ("pilot", "association"),
        ("idle_slots", "speed"),
        ("head_bits", "offered"),
    ):
        with pytest.raises(AttributeError, match=f"no {name}: that needs {field}"):
            getattr(off, name)
