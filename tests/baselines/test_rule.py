"""The default V and A_max, the candidates for tuning, and the recipe that fits the rule."""

import numpy as np
import pytest

from cellfree_baselines import HFS, PFS, RandomScheduler, fitting
from cellfree_baselines.driver import Driver
from cellfree_baselines.lyapunov import rule
from cellfree_gym import Config, Layout

both = pytest.mark.parametrize("kind", [PFS, HFS])
SMALL = Config(num_ues=20, max_active=8, num_rus=4, area_side_m=29, warmup_slots=100)


def in_use(policy, config, seed=0):
    policy.reset(config, seed)
    assert policy.parameters() == {"v": policy.v, "a_max": policy.a_max}
    return policy.v, policy.a_max


@both
def test_given_values_are_obeyed_and_shown(kind):
    policy = kind(v=12.5, a_max=np.float32(3))
    assert policy.parameters() == {"v": 12.5, "a_max": 3}
    assert repr(policy) == f"{kind.__name__}(v=12.5, a_max=3)"
    assert in_use(policy, SMALL) == in_use(policy, Config(episode_slots=10**6)) == (12.5, 3)


def test_a_value_given_alone_is_completed():
    assert in_use(PFS(v=7), SMALL) == (7, 100)
    assert in_use(HFS(v=7), SMALL) == (7, in_use(HFS(), SMALL)[1])
    assert in_use(PFS(a_max=7), SMALL) == (in_use(PFS(), SMALL)[0], 7)


@both
def test_the_rule_follows_each_reset_and_ignores_the_seed(kind):
    policy = kind()
    assert policy.parameters() == {}
    short = in_use(policy, SMALL)
    assert in_use(policy, SMALL.replace(episode_slots=200_000))[0] > short[0]
    assert in_use(policy, SMALL, seed=9) == short


@pytest.mark.parametrize("fields", [{}, {"tx_power_dbm": 20}, {"max_active": 2}])
def test_the_scale_predicts_the_throughput_of_random_scheduling(fields):
    config = SMALL.replace(**fields)
    measured = [Driver(RandomScheduler(), config, seed).advance(300) / 300 for seed in range(8)]
    scale = rule.scale_of(config)
    assert scale.share * scale.rate == pytest.approx(np.concatenate(measured).mean(), rel=0.2)


def test_pfs_alone_takes_its_scale_from_a_piece_of_a_large_network(monkeypatch):
    config = Config(num_ues=400, max_active=160, num_rus=48, area_side_m=100)
    quarter = Config(num_ues=100, max_active=40, num_rus=12, area_side_m=50)
    whole = in_use(PFS(), config), in_use(HFS(), config)
    monkeypatch.setattr(rule, "_PIECE_UES", 100)
    monkeypatch.setattr(rule, "_PIECE_RUS", 10)
    assert in_use(PFS(), config) == in_use(PFS(), quarter) != whole[0]
    assert in_use(HFS(), config) == whole[1]


@both
def test_a_network_without_coverage_gets_values_and_an_empty_schedule(kind):
    layout = Layout(snr_db=np.full((1, 3), -np.inf), angles_rad=np.zeros((1, 3)))
    policy = kind()
    driver = Driver(policy, Config(layout=layout, episode_slots=8), 0)
    assert driver.advance(8).size == 0
    assert min(policy.v, policy.a_max) > 0
    assert policy.cautions() == []


@both
@pytest.mark.parametrize("slots", [200, 6000])
def test_the_defaults_beat_a_v_that_is_far_too_large_and_draw_no_caution(kind, slots):
    config = SMALL.replace(episode_slots=slots)
    default = fitting.score_run(kind(), config, layouts=1)
    assert default["steady"]
    assert default["score"] > 1.2 * fitting.score_run(kind(1e6, 100), config, layouts=1)["score"]


@both
def test_candidates_start_with_the_rule_and_keep_what_was_given(kind):
    pairs = [(c.v, c.a_max) for c in kind().candidates(SMALL)]
    assert pairs[0] == in_use(kind(), SMALL)
    assert len(set(pairs)) == len(pairs) >= 12
    assert {c.v for c in kind(v=5).candidates(SMALL)} == {5}
    assert [(c.v, c.a_max) for c in kind(5, 6).candidates(SMALL)] == [(5, 6)]


def test_the_fit_takes_the_least_mean_loss_among_steady_constants():
    form = rule.Form("made up", rule.HFS_ANY.units, (1, 1), ((1, 2, 3), (1,)))
    searches = [
        [fitting.GridScore(form, (v, 1), score, steady=v != 3) for v, score in enumerate(scores, 1)]
        for scores in ([10, 9.5, 11], [0.8, 1.0, 1.1])
    ]
    assert fitting.fit(searches) == {form: (2, 1)}
    assert fitting.loss(searches[1][0], searches[1][:2]) == pytest.approx(0.2)


def test_the_recipe_runs(tmp_path, monkeypatch, capsys):
    config = SMALL.replace(episode_slots=40)
    monkeypatch.setattr(fitting, "CASES", [fitting.FittingCase("Tiny", config, 1)])
    fitting.main(tmp_path, jobs=1)
    v, a_max = in_use(PFS(), config)
    printed = capsys.readouterr().out
    assert f"| Tiny | 1 × 40 | {v:g} / {a_max:g} |" in printed
    assert f"| HFS | {rule.HFS_ANY.constants} |" in printed
