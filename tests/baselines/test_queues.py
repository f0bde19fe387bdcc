"""PFS and HFS against hand calculations, numerical solvers and known optima."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from cellfree_baselines import HFS, PFS
from cellfree_baselines.lyapunov import Totals, drift
from cellfree_gym import Config

both = pytest.mark.parametrize("kind", [PFS, HFS])


def run_on_fixed_rates(policy, config, observe, rates, slots):
    """Throughputs in a network without interference or outage."""
    policy.reset(config, 0)
    served = np.zeros((slots + 1, len(rates)))
    for slot in range(slots):
        served[slot + 1] = rates * policy.act(observe(config, rates, served[slot]))
    return served[1:]


def queues_and_arrivals(policy, observe, seed):
    """Uneven queues, and what arrives at them: their growth in a slot without service."""
    config = Config(num_ues=4, max_active=2)
    policy.reset(config, 0)
    for service in np.random.default_rng(seed).uniform(0, policy.a_max, (4, 4)):
        policy.act(observe(config, service=service))
    before = policy.queues
    policy.act(observe(config))
    return before, policy.queues - before


def test_pfs_by_hand(observe):
    config, policy = Config(num_ues=3, max_active=1), PFS(v=6, a_max=2)
    policy.reset(config, 0)
    policy.act(observe(config))
    np.testing.assert_array_equal(policy.queues, [0, 0, 0])
    for service, queues, chosen in [
        ([1, 0, 0], [2, 2, 2], 2),  # An empty queue loses nothing, and takes A_max.
        ([0, 0, 3], [4, 4, 2], 1),  # 6/2 is capped at 2, and the last queue runs empty.
        ([0, 1, 0], [5.5, 4.5, 4], 2),  # The arrivals 6/4, 6/4 and 2 come from the old queues.
    ]:
        mask = policy.act(observe(config, expected=[1, 2, 3], service=service))
        np.testing.assert_allclose(policy.queues, queues)
        assert list(np.flatnonzero(mask)) == [chosen]


def test_hfs_by_hand_with_an_uncovered_ue(observe):
    config, policy = Config(num_ues=3, max_active=1), HFS(v=7, a_max=2)
    policy.reset(config, 0)
    for service, queues in [
        ([0, 0, 0], [0, 0, 0]),
        ([1, 0, 0], [2, 2, 0]),
        ([0, 1, 0], [4, 3, 0]),  # ΣQ was 4.
        ([0, 1, 0], [4, 2, 0]),  # ΣQ was 7, which V does not exceed.
        ([5, 0, 0], [2, 4, 0]),
    ]:
        policy.act(observe(config, service=service, covered=[1, 1, 0]))
        np.testing.assert_array_equal(policy.queues, queues)


@settings(max_examples=20, deadline=None)
@given(v=st.floats(0.5, 50), a_max=st.floats(0.5, 5), seed=st.integers(0, 1000))
def test_pfs_arrivals_solve_their_convex_problem(observe, v, a_max, seed):
    queues, arrivals = queues_and_arrivals(PFS(v, a_max), observe, seed)
    for queue, arrival in zip(queues, arrivals, strict=True):
        best = optimize.minimize_scalar(
            lambda a, queue=queue: queue * a - v * np.log(a), bounds=(0, a_max), method="bounded"
        )
        assert arrival == pytest.approx(best.x, abs=1e-4)


@settings(max_examples=20, deadline=None)
@given(v=st.floats(0.5, 20), a_max=st.floats(0.5, 5), seed=st.integers(0, 1000))
def test_hfs_arrivals_solve_their_linear_program(observe, v, a_max, seed):
    queues, arrivals = queues_and_arrivals(HFS(v, a_max), observe, seed)
    kappa_below_each = np.hstack([-np.eye(4), np.ones((4, 1))])
    best = optimize.linprog([*queues, -v], kappa_below_each, np.zeros(4), bounds=(0, a_max))
    assert queues @ arrivals - v * arrivals.min() == pytest.approx(best.fun, abs=1e-6)


@both
@settings(max_examples=30, deadline=None)
@given(num_ues=st.integers(1, 60), max_active=st.integers(1, 60), seed=st.integers(0, 1000))
def test_the_choice_has_the_largest_weights(kind, observe, num_ues, max_active, seed):
    config, policy = Config(num_ues=num_ues, max_active=max_active), kind(v=90, a_max=2)
    policy.reset(config, seed)
    for expected, service in np.random.default_rng(seed).integers(8, size=(5, 2, num_ues)):
        mask = policy.act(observe(config, expected, service))
        weights = policy.queues * expected
        np.testing.assert_array_equal(np.sort(weights[mask]), np.sort(weights)[-max_active:])


@pytest.mark.parametrize(
    ("policy", "optimum"),
    [(PFS(v=100, a_max=10), [1 / 3, 2 / 3, 4 / 3]), (HFS(v=100, a_max=2), [4 / 7] * 3)],
)
def test_time_sharing_reaches_the_closed_form_optimum(observe, policy, optimum):
    config = Config(num_ues=3, max_active=1, episode_slots=4000)
    served = run_on_fixed_rates(policy, config, observe, np.array([1.0, 2, 4]), 4000)
    np.testing.assert_allclose(served[2000:].mean(axis=0), optimum, rtol=0.01)
    assert policy.cautions() == []


@both
def test_a_huge_v_draws_a_caution_until_the_next_reset(kind, observe):
    config, policy = Config(num_ues=3, max_active=1, episode_slots=200), kind(v=1e5, a_max=100)
    run_on_fixed_rates(policy, config, observe, np.array([1.0, 2, 4]), 200)
    (caution,) = policy.cautions()
    assert "far from steady at V = 100000" in caution
    policy.reset(config, 0)
    assert policy.cautions() == []


@both
@pytest.mark.parametrize("slots", [1, 2, 3, 4, 5])
def test_cautions_survive_the_shortest_episodes(kind, observe, slots):
    config, policy = Config(num_ues=3, max_active=1, episode_slots=slots), kind()
    run_on_fixed_rates(policy, config, observe, np.array([1.0, 2, 4]), slots)
    assert len(policy.cautions()) <= 1


def test_drift_is_queue_growth_over_throughput():
    slots = np.arange(1, 401)[:, None]
    queues = 50 + slots * np.array([0.3, -0.1])
    totals = [Totals(n, queues[:n].sum(axis=0), n * np.array([1.0, 3.0])) for n in (200, 300, 400)]
    assert drift(*totals) == pytest.approx([0.3 / 2, 0.1 / 2])


@both
def test_queues_are_a_copy(kind, observe):
    config, policy = Config(), kind()
    policy.reset(config, 0)
    policy.queues[:] = 9
    policy.act(observe(config))
    assert not policy.queues.any()


@both
@pytest.mark.parametrize("name", ["v", "a_max"])
@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf"), "10", True])
def test_a_bad_parameter_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name}=.*positive number"):
        kind(**{name: value})
