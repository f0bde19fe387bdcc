"""Our shortcuts through numba's compiler, against the same functions run by Python."""

import itertools

import numba
import numpy as np

from cellfree_gym.kernel.compiler import stage
from cellfree_gym.kernel.compiler.pipeline import EntryCompiler


def compiled(function):
    inner = stage(function)
    return numba.njit(pipeline_class=EntryCompiler)(lambda first, second: inner(first, second))


def test_min_and_max_keep_pythons_rule_for_nan_and_mixed_types():
    def both(first, second):
        return min(first, second), max(first, second)

    ours = compiled(both)
    for pair in itertools.product([-3, 2], [-np.inf, 2.5, np.nan]):
        for first, second in (pair, pair[::-1]):
            np.testing.assert_equal(ours(first, second), both(first, second))


def test_elements_and_rows_are_those_of_numpy_in_any_memory_order():
    def mix(source, target):
        for i in range(source.shape[0]):
            for j in range(source.shape[1]):
                row = source[i, np.uint32(j)]
                target[j, i] += row[len(row) - 1] - source[i][j, 1] * source[i, j, 0] ** 2

    ours, block = compiled(mix), np.random.default_rng(0).integers(-9, 9, (3, 4, 10))
    for source in (block, block[:, :, ::2]):
        found, expected = np.ones((2, 4, 3), np.float32)
        ours(source, found)
        mix(source, expected)
        np.testing.assert_array_equal(found, expected)
