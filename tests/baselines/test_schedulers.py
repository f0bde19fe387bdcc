"""What holds for all five schedulers, and the three that keep no queues."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cellfree_baselines import HFS, PFS, MaxSumRate, RandomScheduler, RoundRobin
from cellfree_gym import Config, Layout, Policy, Simulator, make_policy

NAMES = {
    "pfs": PFS,
    "hfs": HFS,
    "random": RandomScheduler,
    "round-robin": RoundRobin,
    "max-sum-rate": MaxSumRate,
}
each_scheduler = pytest.mark.parametrize("kind", NAMES.values())
each_random_scheduler = pytest.mark.parametrize("kind", [PFS, HFS, RandomScheduler, MaxSumRate])
SMALL = Config(num_ues=12, max_active=5, num_rus=4, warmup_slots=20, episode_slots=40)


def started(kind, config, seed=0):
    policy = kind()
    policy.reset(config, seed)
    return policy


def play(policy, simulator, slots):
    return np.array(
        [simulator.step(policy.act(simulator.observation())).service_rates for _ in range(slots)]
    )


@pytest.mark.parametrize(("name", "kind"), NAMES.items())
def test_each_name_gives_its_policy(name, kind):
    assert type(make_policy(name)) is kind
    assert isinstance(kind(), Policy)


@each_scheduler
@settings(max_examples=25, deadline=None)
@given(covered=st.lists(st.booleans(), min_size=1, max_size=20), max_active=st.integers(1, 25))
def test_every_place_goes_to_a_covered_ue_even_at_zero_weight(kind, observe, covered, max_active):
    config = Config(num_ues=len(covered), max_active=max_active)
    policy, rng = started(kind, config), np.random.default_rng(0)
    for _ in range(4):
        covered = np.logical_xor(covered, rng.random(len(covered)) < 0.2)
        expected, service = rng.integers(3, size=(2, len(covered))) * [[1], [1000]]
        mask = policy.act(observe(config, expected, service, covered))
        assert mask.sum() == min(max_active, sum(covered))
        assert not mask[np.logical_not(covered)].any()


@each_scheduler
@pytest.mark.parametrize("action_mode", ["scores", "mask"])
def test_the_env_activates_exactly_the_mask(kind, action_mode):
    snr_db = np.random.default_rng(0).uniform(0, 20, (2, 8))
    snr_db[:, 3] = -np.inf
    layout = Layout(snr_db=snr_db, angles_rad=np.linspace(-3, 3, 16).reshape(2, 8))
    env = gym.make("CellFreeUL-v0", layout=layout, max_active=3, action_mode=action_mode)
    observation, _ = env.reset(seed=0)
    policy = started(kind, env.unwrapped.config)
    for _ in range(10):
        mask = policy.act(observation)
        assert env.action_space.contains(mask)
        observation, *_, info = env.step(mask)
        np.testing.assert_array_equal(info["active"], mask)
        assert mask.sum() == 3


@each_scheduler
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_made_mid_episode_continues_identically(kind, clone):
    simulator, policy = Simulator(SMALL), started(kind, SMALL)
    simulator.reset(0)
    play(policy, simulator, 7)
    twins = clone((policy, simulator))
    np.testing.assert_array_equal(play(policy, simulator, 30), play(*twins, 30))


@each_scheduler
def test_reset_forgets_the_last_episode(kind):
    used, simulator = started(kind, Config(num_ues=30), seed=5), Simulator(Config(num_ues=30))
    simulator.reset(5)
    play(used, simulator, 3)
    runs = []
    for policy in (used, kind()):
        simulator = Simulator(SMALL)
        simulator.reset(2**63 + 1)
        policy.reset(SMALL, 2**63 + 1)
        runs.append(play(policy, simulator, 20))
    np.testing.assert_array_equal(*runs)


@each_random_scheduler
def test_ties_fall_uniformly_over_all_subsets(kind, observe):
    config = Config(num_ues=5, max_active=2)
    policy, observation = started(kind, config), observe(config, expected=0.0)
    subsets = [policy.act(observation) @ 2 ** np.arange(5) for _ in range(2000)]
    _, counts = np.unique(subsets, return_counts=True)
    assert len(counts) == 10
    assert stats.chisquare(counts).pvalue > 0.001


@each_random_scheduler
def test_the_seed_sets_the_first_choice(kind, observe):
    config = Config()
    masks = [started(kind, config, seed).act(observe(config)) for seed in (0, 0, 1, None, None)]
    np.testing.assert_array_equal(masks[0], masks[1])
    assert len({mask.tobytes() for mask in masks}) == 4


def test_random_draws_differ_from_those_that_an_env_derives_from_the_seed(observe):
    config = Config()
    chosen = set(np.flatnonzero(started(RandomScheduler, config, 7).act(observe(config))))
    root = np.random.SeedSequence(7)
    for stream in [root, *root.spawn(16)]:
        assert chosen != set(np.random.default_rng(stream).permutation(100)[:40])


@each_scheduler
def test_lists_and_read_only_or_strided_arrays_are_read_alike(kind, observe):
    observation = observe(SMALL, expected=np.arange(12) % 7)
    read_only = observation.copy()
    read_only.flags.writeable = False
    forms = [observation, read_only, observation.tolist(), np.repeat(observation, 2)[::2]]
    policies = [started(kind, SMALL) for _ in forms]
    for _ in range(3):
        masks = [policy.act(form) for policy, form in zip(policies, forms, strict=True)]
        assert len({mask.tobytes() for mask in masks}) == 1


@each_scheduler
def test_misuse_is_named(kind, observe):
    with pytest.raises(RuntimeError, match="reset"):
        kind().act(observe(SMALL))
    policy = started(kind, SMALL)
    policy.act(observe(SMALL))
    for wrong, cause in [(observe(Config()), "444 numbers"), (observe(SMALL)[None], "a batch")]:
        with pytest.raises(ValueError, match=cause):
            policy.act(wrong)


def test_round_robin_follows_the_papers_example(observe):
    config = Config()
    policy = started(RoundRobin, config)
    turns = [list(np.flatnonzero(policy.act(observe(config)))) for _ in range(3)]
    assert turns == [[*range(40)], [*range(40, 80)], [*range(20), *range(80, 100)]]


def test_round_robin_passes_over_uncovered_ues(observe):
    config = Config(num_ues=4, max_active=2)
    policy, observation = started(RoundRobin, config), observe(config, covered=[1, 0, 1, 1])
    turns = [list(np.flatnonzero(policy.act(observation))) for _ in range(3)]
    assert turns == [[0, 2], [0, 3], [2, 3]]


def test_round_robin_keeps_its_place_when_coverage_changes(observe):
    config = Config(num_ues=5, max_active=2)
    policy, coverages = started(RoundRobin, config), ([1] * 5, [0, 1, 1, 1, 1], [0] * 5, [1] * 5)
    turns = [list(np.flatnonzero(policy.act(observe(config, covered=c)))) for c in coverages]
    assert turns == [[0, 1], [2, 3], [], [0, 4]]


def test_max_sum_rate_takes_the_largest_expected_rates(observe):
    config = Config(num_ues=5, max_active=2)
    mask = started(MaxSumRate, config).act(observe(config, expected=[1, 5, 2, 4, 3]))
    assert list(np.flatnonzero(mask)) == [1, 3]
