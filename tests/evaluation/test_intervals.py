"""The intervals against SciPy, and their coverage by simulation. `pytest -s` prints the latter."""

import math

import numpy as np
import pytest
from scipy import stats

from cellfree_gym.base.intervals import difference_interval, gain_interval, mean_interval
from cellfree_gym.evaluation import evaluate

REPEATS = 2000
NOISE = 3 * math.sqrt(0.95 * 0.05 / REPEATS)


def coverage(label, interval, truth):
    rng = np.random.default_rng(0)
    estimates = (interval(rng) for _ in range(REPEATS))
    share = np.mean([estimate.low <= truth <= estimate.high for estimate in estimates])
    print(f"{label}: {share:.1%}")
    return share


def test_one_model_gives_students_intervals():
    a, b = np.random.default_rng(1).normal(size=(2, 9))
    mean, difference = mean_interval(a), difference_interval(a, b)
    assert (mean.low, mean.high) == pytest.approx(stats.ttest_1samp(a, 0).confidence_interval())
    paired = stats.ttest_rel(a, b).confidence_interval()
    assert (difference.low, difference.high) == pytest.approx(paired)


def test_several_models_by_hand():
    # Model means 1, 2, 3 and layout means 1.5, 2.5; Student's quantiles for 2 and 1 degrees.
    estimate = mean_interval([[0.5, 1.5], [1.5, 2.5], [2.5, 3.5]])
    assert estimate == pytest.approx((2, math.hypot(4.3027 / math.sqrt(3), 12.7062 / 2)), rel=1e-4)


def test_one_episode_claims_nothing():
    assert mean_interval([3.0]) == (3.0, math.inf)
    assert gain_interval([1.0, 2.0], [0.0, 0.0]) is None


@pytest.mark.parametrize("layouts", [3, 20])
def test_coverage_of_paired_differences_and_gains(layouts):
    def pair(rng):
        hardness = rng.normal(1, 0.1, layouts)
        return np.array([[1.5], [1]]) * hardness + rng.normal(0, 0.02, (2, layouts))

    difference = coverage(f"difference, {layouts}", lambda r: difference_interval(*pair(r)), 0.5)
    gain = coverage(f"gain, {layouts}", lambda r: gain_interval(*pair(r)), 0.5)
    assert (difference, gain) == pytest.approx((0.95, 0.95), abs=NOISE)


@pytest.mark.parametrize(("models", "spread"), [(2, 1), (3, 0), (3, 0.3), (3, 3), (5, 1)])
def test_coverage_with_several_trained_models(models, spread):
    def interval(rng):
        hardness = rng.normal(0, 3, 20)
        ours = 1 + hardness + rng.normal(0, spread, (models, 1)) + rng.normal(size=(models, 20))
        return difference_interval(ours, hardness + rng.normal(size=20))

    share = coverage(f"{models} models, spread {spread}", interval, 1)
    assert 0.95 - NOISE <= share <= (0.985 if spread >= 1 else 1)


def test_ignoring_the_spread_of_models_would_not_cover():
    def interval(rng):
        return mean_interval((rng.normal(size=(3, 1)) + rng.normal(size=(3, 20))).mean(axis=0))

    assert coverage("models averaged first", interval, 0) < 0.5


def test_coverage_on_simulated_episodes(tiny):
    """Samples of 20 from 300 real episodes, whose mean is then the truth."""
    results = evaluate(["hfs", "random"], range(300), config=tiny, progress=False)
    for metric in ("geometric_mean", "minimum"):
        differences = (results.values("hfs", metric) - results.values("random", metric))[0]
        share = coverage(
            metric,
            lambda rng, pool=differences: mean_interval(rng.choice(pool, 20)),
            differences.mean(),
        )
        assert 0.91 <= share <= 0.95 + NOISE
