"""The compiled search, against the success model in NumPy and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from cellfree_baselines.greedy.search import Effort, SetPool, SetSearch, SuccessModel
from cellfree_gym import Config, ObservationView

NO_SEARCH = np.zeros(0, np.int64)


def empty_pool(model, places, size, *more):
    return SetPool(
        model, places, np.zeros((len(model.floor), size), bool), np.zeros(size, int), *more
    )


def random_problem(rng, num_ues, width=16, decades=1.0):
    neighbours = np.repeat(np.arange(num_ues)[:, None], width, axis=1)
    for ue, row in enumerate(neighbours):
        others = rng.permutation(np.delete(np.arange(num_ues), ue))[: rng.integers(width + 1)]
        row[rng.permutation(width)[: len(others)]] = others
    branches = rng.integers(7, 22)
    model = SuccessModel(
        floor=rng.uniform(0.1, 1, (num_ues, branches)).astype(np.float32),
        branch_weights=rng.uniform(0, 0.4, (num_ues, branches)).astype(np.float32),
        interference=np.float32(
            0.1 * 10 ** (decades * rng.normal(size=(num_ues, width, branches)))
        ),
        neighbours=neighbours,
    )
    return model, rng.uniform(0.1, 1, num_ues), rng.uniform(0.5, 3, num_ues)


def success_in(model, members, thresholds, sharpness=1):
    active = members[model.neighbours] & (model.neighbours != np.arange(len(members))[:, None])
    inverse = model.floor + np.einsum("kn,knt->kt", active, model.interference.astype(float))
    margins = np.sum(model.branch_weights / (1 + thresholds[:, None] * inverse), axis=1)
    if model.rates_adapt:
        return margins / (1 + margins)
    margins *= 1 + (sharpness - 1) * (margins - 1)
    return margins**4 / (1 + margins**4)


def value_of(model, members, values, thresholds):
    return np.sum(members * values * success_in(model, members, thresholds))


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 8), st.sampled_from([0, 0.2, 0.6]))
def test_the_search_finds_the_best_set_without_conflicts(seed, num_ues, places, density):
    rng = np.random.default_rng(seed)
    model, values, thresholds = random_problem(rng, num_ues)
    pairs = np.triu(rng.random((num_ues, num_ues)) < density, 1)
    pairs |= pairs.T
    pool = empty_pool(model, places, 16, sparse.csr_array(pairs))
    for _ in range(10):
        chosen, _ = pool.choose(values, thresholds, rng.integers(1, 4, 60))
    sets = [np.array(s) for s in itertools.product([False, True], repeat=num_ues)]
    best = max(
        value_of(model, s, values, thresholds)
        for s in sets
        if s.sum() <= places and not s @ pairs @ s
    )
    assert chosen.sum() <= places
    assert not chosen @ pairs @ chosen
    assert value_of(model, chosen, values, thresholds) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("decades", [1.0, 3.0])
def test_probabilities_are_exact_and_no_single_flip_gains_after_a_long_search(decades):
    rng = np.random.default_rng(0)
    model, values, thresholds = random_problem(rng, 60, 48, decades)
    pool = empty_pool(model, 60, 16)
    for tenures in (rng.integers(3, 10, 2000), NO_SEARCH):
        chosen, success = pool.choose(values, thresholds, tenures)
        expected = success_in(model, chosen, thresholds)
        np.testing.assert_allclose(success, expected, rtol=1e-4, atol=1e-12)
    flipped = [value_of(model, chosen ^ f, values, thresholds) for f in np.eye(60, dtype=bool)]
    assert 0 < chosen.sum() < 60
    assert max(flipped) <= value_of(model, chosen, values, thresholds) * (1 + 1e-5)


@pytest.mark.parametrize(("sharpness", "rates_adapt"), [(1.4, False), (2, False), (2, True)])
def test_the_other_shapes_of_the_probability(sharpness, rates_adapt):
    rng = np.random.default_rng(4)
    model, values, thresholds = random_problem(rng, 20)
    model = replace(model, rates_adapt=rates_adapt)
    pool = empty_pool(model, 20, 4, None, sharpness)
    for tenures in (rng.integers(3, 10, 100), NO_SEARCH):
        chosen, success = pool.choose(values, thresholds, tenures)
        expected = success_in(model, chosen, thresholds, sharpness)
        np.testing.assert_allclose(success, expected, rtol=1e-4)


def test_the_pool_keeps_the_sets_in_use_and_drops_the_stalest():
    rng = np.random.default_rng(1)
    model, _, thresholds = random_problem(rng, 3)
    pool = empty_pool(model, places=1, size=2)

    def choice(favourite, tenures):
        values = np.where(np.arange(3) == favourite, 1, 1e-3)
        return pool.choose(values, thresholds, tenures)[0].argmax()

    search = np.ones(6, np.int64)
    assert [choice(0, search), choice(1, search), choice(0, NO_SEARCH)] == [0, 1, 0]
    assert [choice(2, search), choice(0, NO_SEARCH)] == [2, 0]
    assert choice(1, NO_SEARCH) != 1


def test_a_pool_that_starts_from_sets_values_them_by_its_own_model(monkeypatch):
    monkeypatch.setattr("cellfree_baselines.greedy.search._UES_AT_ONCE", 7)
    rng = np.random.default_rng(2)
    model, values, thresholds = random_problem(rng, 30)
    sets = rng.random((30, 8)) < 0.3
    pool = SetPool(model, 30, sets.copy(), np.zeros(8, int))
    chosen, success = pool.choose(values, thresholds, NO_SEARCH)
    best = max(sets.T, key=lambda members: value_of(model, members, values, thresholds))
    np.testing.assert_array_equal(chosen, best)
    np.testing.assert_allclose(success, success_in(model, best, thresholds), rtol=1e-4)


def test_a_new_model_keeps_the_sets_but_for_the_ues_that_lost_coverage(observe):
    """Without interference the best set is everyone, which a later slot's flips cannot build."""
    config, rng = Config(num_ues=30), np.random.default_rng(3)
    search, ones = SetSearch(config, Effort(short_search=0), rng), np.ones(30)

    def adopt(covered):
        model = random_problem(rng, covered.sum())[0]
        model.interference[:] = 0
        search.adopt(model, ObservationView(observe(config, covered=covered), config))

    for covered in (np.arange(30) != 0, np.arange(30) != 17):
        adopt(covered)
        members, success = search.choose(ones, ones)
        np.testing.assert_array_equal(members, covered)
        np.testing.assert_array_equal(success > 0, covered)
    assert not search.choose(ones * (np.arange(30) != 5), ones)[0][5]
    assert not search.choose(0 * ones, ones)[0].any()
