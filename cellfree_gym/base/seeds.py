"""The seed ranges that keep testing, tuning and training apart."""

import hashlib

TEST_SEEDS = range(1_000_000)
TUNING_SEEDS = range(1_000_000, 2_000_000)
TRAINING_SEEDS = range(2_000_000, 2**32)


def policy_seed(env_seed: int) -> int:
    """The seed for a policy that plays the episode of `env_seed`: a training seed, by a hash.

    With the env's own seed, a policy that plans on a `Simulator` would see the coming fading.
    """
    digest = hashlib.sha256(f"policy {env_seed}".encode()).digest()
    return TRAINING_SEEDS[int.from_bytes(digest) % (TRAINING_SEEDS.stop - TRAINING_SEEDS.start)]
