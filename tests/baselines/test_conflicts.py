"""Sets without conflicts, against brute force, SciPy's MILP and the env's own action rule."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from cellfree_baselines import HFS, PFS
from cellfree_baselines.lyapunov.decision import SetDiagram
from cellfree_gym import TUNING_SEEDS, Config, ObservationView, Simulator, make_policy

LASTING = Config(
    num_ues=24,
    num_rus=4,
    max_active=8,
    pilot_length=2,
    warmup_slots=20,
    association="conflict_graph",
)
CHANGING = LASTING.replace(
    speed_mps=20, mobility="random_direction", slot_seconds=0.001, association_period_slots=7
)


def slots_of(policy, config, count):
    """Each slot's view, the policy's choice, and the UEs that then transmit."""
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[0])
    policy.reset(config, 0)
    for _ in range(count):
        observation = simulator.observation()
        chosen = policy.act(observation)
        yield ObservationView(observation, config), chosen, simulator.step(chosen).active


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 10), st.floats(0, 1))
def test_the_best_set_is_that_of_brute_force(seed, num_ues, places, density):
    rng = np.random.default_rng(seed)
    pairs = np.triu(rng.random((num_ues, num_ues)) < density, 1)
    pairs |= pairs.T
    weights = rng.integers(-1, 5, num_ues).astype(float)
    sets = np.array(list(itertools.product([False, True], repeat=num_ues)))
    allowed = sets[(sets.sum(axis=1) <= places) & ~((sets @ pairs) & sets).any(axis=1)]
    members = SetDiagram([np.flatnonzero(row).tolist() for row in pairs], places).best(weights)
    assert (allowed == members).all(axis=1).any()
    assert weights @ members == (allowed @ weights).max()


@pytest.mark.parametrize(
    ("kind", "config"),
    [(PFS, Config(pilot_length=5, association="conflict_graph", warmup_slots=20)), (HFS, CHANGING)],
)
def test_an_exact_slot_is_as_good_as_the_milp(kind, config):
    policy = kind(v=50, a_max=1, exact=True)
    for view, chosen, active in itertools.islice(slots_of(policy, config, 17), 1, None, 5):
        weights, ues = policy.queues * view.expected_rate, np.eye(config.num_ues)
        first, second = view.conflicts().nonzero()
        limits = [(ues[first] + ues[second], 0, 1), (ues.sum(axis=0), 0, config.max_active)]
        best = optimize.milp(
            -weights, integrality=1, bounds=(0, 1), constraints=limits, options={"mip_rel_gap": 0}
        )
        np.testing.assert_array_equal(chosen, active)
        assert weights @ chosen == pytest.approx(-best.fun)


def test_the_simple_rule_is_the_envs():
    policy, twin = PFS(v=1, a_max=1), Simulator(CHANGING)
    twin.reset(TUNING_SEEDS[0])
    for slot, (view, chosen, _) in enumerate(slots_of(policy, CHANGING, 30)):
        scores = policy.queues * view.expected_rate if slot else chosen
        np.testing.assert_array_equal(twin.step(scores).active, chosen)
        if slot == 1:
            assert not np.array_equal(chosen, scores >= np.sort(scores)[-8])


@pytest.mark.parametrize(
    "name", ["random", "round-robin", "max-sum-rate", "hfs", "admission", "greedy", "planner"]
)
def test_no_choice_is_passed_over_while_the_conflicts_change(name):
    graphs = set()
    for view, chosen, active in slots_of(make_policy(name), CHANGING, 30):
        graphs.add(view.conflicts().toarray().tobytes())
        np.testing.assert_array_equal(chosen, active)
        assert chosen.any()
    assert len(graphs) >= 5


@pytest.mark.parametrize("name", ["random", "round-robin", "max-sum-rate", "pfs"])
def test_no_place_is_lost_to_a_conflict_or_an_empty_queue(name):
    config = LASTING.replace(offered_bps=6e6, packet_bits=30_000, max_active=5)
    for view, chosen, active in slots_of(make_policy(name), config, 30):
        np.testing.assert_array_equal(chosen, active)
        left_out = (view.queue_bits > 0) & ~active & ~(view.conflicts() @ active)
        assert active.sum() == 5 or not left_out.any()


def test_ppos_mask_holds_the_ues_that_its_scores_would_activate():
    by_scores = slots_of(make_policy("ppo"), LASTING, 1)
    by_mask = slots_of(make_policy("ppo"), LASTING.replace(action_mode="mask"), 1)
    np.testing.assert_array_equal(next(by_mask)[1], next(by_scores)[2])


def test_round_robin_gives_every_ue_its_turns():
    slots = slots_of(make_policy("round-robin"), LASTING.replace(pilot_length=1), 48)
    assert sum(active for *_, active in slots).min() >= 2


def test_exact_is_shown_kept_by_tuning_and_checked(tiny):
    policy = PFS(exact=True)
    assert {repr(c).endswith("exact=True)") for c in policy.candidates(tiny)} == {True}
    assert policy.parameters() == {"exact": 1}
    with pytest.raises(ValueError, match="exact='maybe'"):
        HFS(exact="maybe")


def test_too_many_conflicts_are_refused(monkeypatch):
    monkeypatch.setattr("cellfree_baselines.lyapunov.decision._MOST_NODES", 30)
    with pytest.raises(ValueError, match="leave exact off"):
        next(slots_of(PFS(1, 1, exact=True), LASTING, 1))
