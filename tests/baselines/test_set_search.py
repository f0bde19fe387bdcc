"""The compiled search, against the chance formula in NumPy and brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree_baselines.greedy.kernel.chance import TERMS
from cellfree_baselines.greedy.pool import ChanceModel, SetPool

NO_SEARCH = np.zeros(0, np.int64)


def random_problem(rng, num_ues, width=16, decades=1.0):
    neighbours = np.repeat(np.arange(num_ues)[:, None], width, axis=1)
    for ue, row in enumerate(neighbours):
        others = rng.permutation(np.delete(np.arange(num_ues), ue))[: rng.integers(width + 1)]
        row[rng.permutation(width)[: len(others)]] = others
    model = ChanceModel(
        floor=rng.uniform(0.1, 1, (num_ues, TERMS)).astype(np.float32),
        worth=rng.uniform(0, 0.4, (num_ues, TERMS)).astype(np.float32),
        harm=np.float32(0.1 * 10 ** (decades * rng.normal(size=(num_ues, width, TERMS)))),
        neighbours=neighbours,
    )
    return model, rng.uniform(0.1, 1, num_ues), rng.uniform(0.5, 3, num_ues)


def chances_in(model, members, thresholds):
    company = members[model.neighbours] & (model.neighbours != np.arange(len(members))[:, None])
    loads = model.floor + np.einsum("kn,knt->kt", company, model.harm.astype(float))
    margins = np.sum(model.worth / (1 + thresholds[:, None] * loads), axis=1)
    return margins**4 / (1 + margins**4)


def value_of(model, members, values, thresholds):
    return np.sum(members * values * chances_in(model, members, thresholds))


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 8))
def test_the_search_finds_the_best_set(seed, num_ues, places):
    rng = np.random.default_rng(seed)
    model, values, thresholds = random_problem(rng, num_ues)
    pool = SetPool(model, places, 16)
    for _ in range(10):
        chosen, _ = pool.choose(values, thresholds, rng.integers(1, 4, 60))
    sets = [np.array(s) for s in itertools.product([False, True], repeat=num_ues)]
    best = max(value_of(model, s, values, thresholds) for s in sets if s.sum() <= places)
    assert chosen.sum() <= places
    assert value_of(model, chosen, values, thresholds) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("decades", [1.0, 3.0])
def test_chances_are_exact_and_no_single_flip_gains_after_a_long_walk(decades):
    rng = np.random.default_rng(0)
    model, values, thresholds = random_problem(rng, 60, 48, decades)
    pool = SetPool(model, 60, 16)
    for tenures in (rng.integers(3, 10, 2000), NO_SEARCH):
        chosen, chances = pool.choose(values, thresholds, tenures)
        expected = chances_in(model, chosen, thresholds)
        np.testing.assert_allclose(chances, expected, rtol=1e-4, atol=1e-12)
    flipped = [value_of(model, chosen ^ f, values, thresholds) for f in np.eye(60, dtype=bool)]
    assert 0 < chosen.sum() < 60
    assert max(flipped) <= value_of(model, chosen, values, thresholds) * (1 + 1e-5)


def test_the_pool_keeps_the_sets_in_use_and_drops_the_stalest():
    rng = np.random.default_rng(1)
    model, _, thresholds = random_problem(rng, 3)
    pool = SetPool(model, places=1, size=2)

    def choice(favourite, tenures):
        values = np.where(np.arange(3) == favourite, 1, 1e-3)
        return pool.choose(values, thresholds, tenures)[0].argmax()

    search = np.ones(6, np.int64)
    assert [choice(0, search), choice(1, search), choice(0, NO_SEARCH)] == [0, 1, 0]
    assert [choice(2, search), choice(0, NO_SEARCH)] == [2, 0]
    assert choice(1, NO_SEARCH) != 1
