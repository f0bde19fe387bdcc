"""Train stock Stable-Baselines3 PPO on the small network, and compare it with PFS and HFS.

python examples/train_sb3.py [--steps 60000] [--episodes 20]
"""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

import cellfree_gym
from cellfree_baselines import HFS, PFS, RandomScheduler


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60_000, help="slots to train on")
    parser.add_argument("--episodes", type=int, default=20, help="test episodes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    env = gym.make("CellFreeUL-Small-v0")
    seed = cellfree_gym.TRAINING_SEEDS[arguments.seed]
    model = PPO("MlpPolicy", env, seed=seed, device="cpu")
    print(f"Training for {arguments.steps:,} steps...", flush=True)
    model.learn(arguments.steps)

    results = cellfree_gym.evaluate(
        {"random": RandomScheduler(), "pfs": PFS(), "hfs": HFS(), "stock PPO": model},
        seeds=cellfree_gym.TEST_SEEDS[: arguments.episodes],
        config=env.unwrapped.config,
    )
    print(results)


if __name__ == "__main__":
    main()
