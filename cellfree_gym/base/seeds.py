"""The seed ranges that keep testing, tuning and training apart."""

TEST_SEEDS = range(1_000_000)
TUNING_SEEDS = range(1_000_000, 2_000_000)
TRAINING_SEEDS = range(2_000_000, 2**32)
