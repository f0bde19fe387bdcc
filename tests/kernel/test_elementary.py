import numpy as np

from cellfree_gym.kernel.compiler import LANES, entry, exp, expm1, load, log, store


@entry("void(float32[:, ::1])", "a test")
def apply(rows):
    for first in range(0, rows.shape[1], LANES):
        store(exp(load(rows, 0, first)), rows, 0, first)
        store(expm1(load(rows, 1, first)), rows, 1, first)
        store(log(load(rows, 2, first)), rows, 2, first)


def test_exp_and_log_are_right_to_a_few_places():
    small = np.geomspace(1e-9, 1, 800)
    powers = np.r_[np.linspace(-87, 88, 4000), small, -small]
    rows = np.array([powers, powers, np.exp(powers)], np.float32)
    exact = [f(row.astype(float)) for f, row in zip((np.exp, np.expm1, np.log), rows, strict=True)]
    apply.compiled(rows)
    np.testing.assert_allclose(rows, exact, rtol=4e-7)
