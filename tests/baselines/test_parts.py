"""What all parts share, the outer loop, `pfs-olla` and the rules of power control."""

from importlib.metadata import entry_points

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from cellfree_baselines import (
    HFS,
    PFS,
    WMMSE,
    FractionalPower,
    MaxMinPower,
    OuterLoop,
    PFSOlla,
    RoundRobin,
    StrongestRUs,
)
from cellfree_gym import TUNING_SEEDS, Config, Layout, ObservationView, Simulator, evaluate
from cellfree_gym.config import CONTROLS
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.evaluation.policies import parse_policy
from cellfree_gym.interface.action import action_rows

SMALL = {"num_ues": 20, "num_rus": 4, "max_active": 8, "warmup_slots": 100, "episode_slots": 400}
RATE, ALL = ("schedule", "rate"), ("schedule", "rate", "power")
PAPERS = {"random", "round-robin", "max-sum-rate", "pfs", "hfs"}


class Everyone:
    """A user's policy: no base class, and a list for an action."""

    def reset(self, config, seed):
        self.config = config

    def act(self, observation):
        self.view = ObservationView(observation, self.config)
        return [1] * self.config.num_ues


def play(policy, config):
    simulator = Simulator(config)
    simulator.reset(TUNING_SEEDS[7])
    policy.reset(config, 0)
    return [
        simulator.step(policy.act(simulator.observation())) for _ in range(config.episode_slots)
    ]


def geometric_mean(slots):
    return np.exp(np.log(np.mean([slot.service_rates for slot in slots], axis=0)).mean())


@pytest.mark.parametrize("speed", [None, 3])
@pytest.mark.parametrize("target", [0.05, 0.4])
def test_each_ues_outages_settle_at_the_target(speed, target):
    config = Config(**SMALL | {"num_ues": 5, "episode_slots": 1000}, speed_mps=speed, controls=RATE)
    slots = play(OuterLoop(Everyone(), target, step_db=0.5), config)[200:]
    outages = np.mean([slot.service_rates == 0 for slot in slots], axis=0)
    np.testing.assert_allclose(outages, target, atol=0.02)


def outage_share(slots):
    return np.mean([slot.service_rates[slot.active] == 0 for slot in slots])


@pytest.mark.parametrize(
    ("make", "speed", "target"),
    [
        (lambda t: OuterLoop(PFS(), t), None, 0.01),
        (lambda t: OuterLoop(PFS(), t), None, 0.9),
        (lambda t: PFSOlla(target_outage=t), 1, 0.01),
    ],
)
def test_an_unusual_target_is_met_over_the_whole_episode(make, speed, target):
    policy = make(target)
    slots = play(policy, Config(speed_mps=speed, controls=RATE))
    assert outage_share(slots) == pytest.approx(target, abs=min(0.01, 0.4 * target))
    assert policy.cautions() == []


@pytest.mark.parametrize(("target", "step_db", "blocks"), [(0.001, None, 1), (0.05, 0.001, 10)])
def test_a_target_out_of_reach_or_too_slow_a_loop_draws_a_caution(target, step_db, blocks):
    policy = OuterLoop(RoundRobin(), target, step_db)
    slots = play(policy, Config(**SMALL, controls=RATE, resource_blocks=blocks))
    (caution,) = policy.cautions()
    assert f"was {outage_share(slots[:-1]):.2g}, and not target_outage={target}" in caution


def test_the_offset_falls_by_a_step_and_rises_by_its_share():
    config = Config(**SMALL | {"num_ues": 3}, controls=RATE)
    simulator, policy = Simulator(config), OuterLoop(Everyone(), target_outage=0.2, step_db=1)
    simulator.reset(0)
    policy.reset(config, 0)
    offsets_db = np.zeros(3)
    for _ in range(20):
        allocated = ObservationView(simulator.observation(), config).allocated_rate
        slot = simulator.step(policy.act(simulator.observation()))
        expected = np.log2(1 + (2.0**allocated - 1) * 10 ** (offsets_db / 10))
        np.testing.assert_allclose(slot.allocated_rates, expected, rtol=1e-5)
        offsets_db += np.where(slot.service_rates > 0, 0.25, -1)


def test_a_rate_is_no_higher_than_the_queue_needs():
    config = Config(**SMALL, speed_mps=1, controls=RATE, offered_bps=2e5, packet_bits=9000)
    slots = play(OuterLoop(Everyone()), config)
    served = np.array([slot.service_rates for slot in slots])
    sent = np.array([slot.allocated_rates for slot in slots]) * config.data_share
    assert np.median(sent[served > 0] / served[served > 0]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("fraction", "powers_db"), [(0.5, [-15, -5, 0]), (1, [-20, -10, 0])])
def test_powers_by_hand(fraction, powers_db):
    layout = Layout(np.array([[30.0, 10, 0, -60]]), np.array([[0, 1, 2, 3.0]]))
    config = Config(layout=layout, controls=ALL, warmup_slots=20)
    simulator, inner = Simulator(config), Everyone()
    simulator.reset(0)
    policy = FractionalPower(OuterLoop(inner), fraction)
    policy.reset(config, 0)
    rows = policy.act(simulator.observation()).reshape(4, 3)
    np.testing.assert_allclose(20 * rows[:, 2], [*powers_db, 0], atol=1e-4)
    np.testing.assert_allclose(inner.view.link_snr_db[:3, 0] - [30, 10, 0], powers_db, atol=1e-4)
    assert np.isneginf(inner.view.link_snr_db[:, 1:]).all()


@pytest.mark.parametrize("part", [OuterLoop, FractionalPower])
def test_a_part_without_its_control_changes_nothing_and_says_so(part, tiny):
    policy = part(PFS())
    ours, theirs = play(policy, tiny), play(PFS(), tiny)
    np.testing.assert_array_equal(
        [s.service_rates for s in ours], [s.service_rates for s in theirs]
    )
    assert "changed nothing" in policy.cautions()[-1]


def test_pfs_olla_holds_its_sets_and_beats_pfs_where_fading_lasts():
    config = Config(**SMALL, speed_mps=1, controls=RATE)
    slots = play(PFSOlla(hold_slots=5), config)
    active = np.array([slot.active for slot in slots]).reshape(-1, 5, 20)
    assert (active == active[:, :1]).all()
    assert geometric_mean(slots) > 1.2 * geometric_mean(play(PFS(), config))
    assert PFSOlla.suits(config)
    assert not PFSOlla.suits(Config(speed_mps=1))


def test_tuning_keeps_the_given_values():
    config = Config(**SMALL, speed_mps=1, controls=RATE)
    variants = PFSOlla(v=9, target_outage=0.12).candidates(config)
    for variant in variants:
        variant.reset(config, 0)
    used = [variant.parameters() for variant in variants]
    assert {(values["v"], values["target_outage"]) for values in used} == {(9, 0.12)}
    assert all(len({v[name] for v in used}) > 2 for name in ("a_max", "step_db", "hold_slots"))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: OuterLoop(PFS), "needs a policy"),
        (lambda: OuterLoop(3), "needs a policy"),
        (lambda: OuterLoop("pf"), "did you mean 'pfs'"),
        (lambda: FractionalPower("pfs", fracton=1), "'fracton'.*itself takes policy, fraction"),
        (lambda: FractionalPower(fracton=1), "'fracton'.*itself takes policy, fraction"),
        (lambda: OuterLoop().reset(Config(service="ergodic")), "cannot have: .*ergodic"),
        (lambda: StrongestRUs(n=0), "n=0"),
        (lambda: MaxMinPower(step=0), "step=0"),
        (lambda: FractionalPower("pfs").reset(Config()), "set controls=schedule,power"),
        (lambda: OuterLoop().reset(Config()), "set controls=schedule,rate"),
        (lambda: MaxMinPower(PFS()).reset(Config(controls=RATE)), "controls=schedule,rate,power"),
        (lambda: OuterLoop(PFS(), target_outage=20), "target_outage=20"),
        (lambda: PFSOlla(hold_slots=2.5), "whole number"),
        (lambda: FractionalPower(PFS(), float("nan")), "fraction=nan"),
        (
            lambda: FractionalPower(RoundRobin()).reset(Config(controls=ALL, observed_links=0), 0),
            "observed_links=0",
        ),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_pfs_olla_starves_nobody_on_a_frozen_channel():
    fields = {"speed_mps": 0, "controls": ("schedule", "rate"), "episode_slots": 400}
    results = evaluate(["pfs", "pfs-olla"], TUNING_SEEDS[:1], progress=False, **fields)
    assert results.values("pfs-olla", "minimum").all()
    assert results.gain("pfs-olla").mean > 0


def services(policy, config):
    return np.array([slot.service_rates for slot in play(policy, config)])


@pytest.mark.parametrize(
    "name",
    [
        "fractional-power:policy=outer-loop:policy=pfs,fraction=0.5,v=9,step_db=1,a_max=2",
        "fractional-power:fraction=0.5,policy=outer-loop:policy=pfs:v=9,a_max=2,step_db=1",
    ],
)
def test_names_nest_and_each_parameter_finds_its_owner(name, tiny):
    config, named = tiny.replace(controls=ALL), parse_policy(name)
    built = FractionalPower(OuterLoop(PFS(9, 2), step_db=1), 0.5)
    np.testing.assert_array_equal(services(named, config), services(built, config))
    assert built.parameters().items() < named.parameters().items()


def test_the_default_scheduler_follows_each_resets_objective(tiny):
    policy = FractionalPower(fraction=0.4)
    for objective, kind in (("max_min", HFS), ("proportional_fair", PFS)):
        config = tiny.replace(controls=ALL, objective=objective)
        expected = services(FractionalPower(kind(), 0.4), config)
        np.testing.assert_array_equal(services(policy, config), expected)
        assert policy.parameters()["policy"] == kind.__name__.lower()


def test_tuning_reaches_a_named_part_and_what_it_wraps(tiny):
    config = tiny.replace(controls=ALL)
    variants = parse_policy("fractional-power:policy=outer-loop").candidates(config)
    for variant in variants:
        variant.reset(config, 0)
    for name in ("fraction", "target_outage", "v"):
        assert len({variant.parameters()[name] for variant in variants}) > 3


class Opinionated(Everyone):
    """Sets every column, and notes which links it was told may serve."""

    def restrict(self, allowed):
        self.allowed = allowed

    def act(self, observation):
        self.action = np.random.default_rng(0).uniform(0.1, 0.9, action_rows(self.config).size)
        return self.action


@pytest.mark.parametrize(
    ("part", "control"),
    [
        (OuterLoop, "rate"),
        (FractionalPower, "power"),
        (MaxMinPower, "power"),
        (WMMSE, "power"),
        (lambda policy: StrongestRUs(policy, 1), "cluster"),
    ],
)
def test_a_part_changes_its_own_control_alone_and_hands_restrictions_on(part, control, tiny):
    config, inner = tiny.replace(controls=CONTROLS), Opinionated()
    simulator, policy = Simulator(config), part(inner)
    simulator.reset(0)
    policy.reset(config, 0)
    allowed = np.arange(config.num_ues * config.observed_links).reshape(config.num_ues, -1) % 3 > 0
    policy.restrict(allowed)
    changed = policy.act(simulator.observation()) != inner.action
    own = action_rows(config).column(changed, control)
    assert own.sum() == changed.sum() > 0
    assert inner.allowed.any()
    assert not inner.allowed[~allowed].any()


@pytest.mark.filterwarnings("ignore:.*holds pickles")
def test_a_saved_model_is_checked_against_the_task(tiny, tmp_path):
    PPO("MlpPolicy", gym.make("CellFreeUL-v0", config=tiny, controls=ALL)).save(tmp_path / "m.zip")
    policy = FractionalPower(str(tmp_path / "m.zip"))
    assert services(policy, tiny.replace(controls=ALL)).any()
    with pytest.raises(ValueError, match="observations"):
        policy.reset(tiny.replace(controls=ALL, observed_links=1))


def test_max_min_power_finds_the_equal_rates_of_two_ues_in_one_beam():
    """By symmetry they are equal where both arrive equally strong: 12 dB apart."""
    layout = Layout(np.array([[22.0, 10]]), np.zeros((1, 2)))
    fields = {"service": "ergodic", "controls": ("schedule", "power"), "episode_slots": 1500}
    policy = MaxMinPower(step=0.1)
    rates = services(policy, Config(layout=layout, warmup_slots=5, **fields)).mean(axis=0)
    assert rates[0] == pytest.approx(rates[1], rel=0.05)
    np.testing.assert_allclose(policy._powers_db, [-12, 0], atol=2.5)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_on_the_textbooks_task_both_rules_lift_the_worst_ue(direction):
    config = task_config("CellFreeUL-Textbook-v0", direction=direction)
    full, fractional, max_min = (
        services(policy, config).mean(axis=0).min()
        for policy in (HFS(1, 1), FractionalPower(HFS(1, 1)), MaxMinPower(HFS(1, 1)))
    )
    assert full < fractional < max_min
    assert max_min > 1.22 * full


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ("CellFreeUL-Textbook-v0", {"hfs", "fractional-power", "max-min-power", "wmmse"}),
        ("CellFreeUL-Clusters-v0", {"pfs", "strongest-rus"}),
        ("CellFreeDL-v0", {*PAPERS, "fractional-power", "wmmse"}),
        ("CellFreeUL-v0", PAPERS),
    ],
)
def test_compare_lists_the_rules_that_differ_on_the_task(task, expected):
    kinds = {entry.name: entry.load() for entry in entry_points(group="cellfree_gym.policies")}
    rules = {name for name in kinds if kinds[name].__module__.startswith("cellfree_baselines")}
    assert {name for name in rules - {"greedy"} if kinds[name].suits(task_config(task))} == expected
    assert {kinds[name].suits(task_config(task)) for name in ("per-ue", "ppo", "planner")} == {
        task in ("CellFreeUL-v0", "CellFreeDL-v0")
    }


@pytest.mark.parametrize("n", [1, 3, 9])
def test_the_n_strongest_rus_serve(n):
    snr_db = np.array([[5.0, 9], [20, 3], [10, 12], [15, 6]])
    config = Config(layout=Layout(snr_db, np.zeros((4, 2))), controls=("schedule", "cluster"))
    simulator, policy = Simulator(config), StrongestRUs(Everyone(), n)
    simulator.reset(0)
    policy.reset(config, 0)
    simulator.step(policy.act(simulator.observation()))
    np.testing.assert_array_equal(simulator.clusters(), snr_db >= np.sort(snr_db, 0)[-min(n, 4)])


def test_links_barred_from_outside_do_not_count_among_the_strongest(tiny):
    config, inner = tiny.replace(controls=("schedule", "cluster")), Opinionated()
    simulator, policy = Simulator(config), StrongestRUs(inner, 1)
    simulator.reset(0)
    policy.reset(config, 0)
    ranks = np.tile(np.arange(config.observed_links), (config.num_ues, 1))
    policy.restrict(ranks > 0)
    for kept in (1, 0):  # A restriction holds for one slot.
        policy.act(simulator.observation())
        np.testing.assert_array_equal(inner.allowed, ranks == kept)


@pytest.mark.parametrize("name", ["pfs", "hfs", "pfs-olla", "m-lwdf", "wmmse:policy=strongest-rus"])
def test_rows_of_rus_and_idle_columns_change_no_decision(name, tiny):
    plain = tiny.replace(controls=(*ALL, "cluster"))
    with_rus = plain.replace(controls=(*plain.controls, "sleep"))
    np.testing.assert_array_equal(*(services(parse_policy(name), c) for c in (plain, with_rus)))
