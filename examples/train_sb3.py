"""Train stock Stable-Baselines3 learners as one agent per UE, and compare them with PFS and greedy.

python examples/train_sb3.py [--algorithm ppo|dqn] [--steps 500000] [--episodes 20] [--seed 0]
"""

import argparse

from stable_baselines3 import DQN, PPO

import cellfree_gym
from cellfree_gym.sb3 import PerUeVecEnv

# An agent is paid at once for what it does, so neither needs a discount.
PPO_OPTIONS = {"n_steps": 128, "batch_size": 512, "n_epochs": 3}
DQN_OPTIONS = {"train_freq": 1, "gradient_steps": 4, "batch_size": 512, "exploration_fraction": 0.5}
LEARNERS = {"ppo": (PPO, PPO_OPTIONS), "dqn": (DQN, DQN_OPTIONS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", choices=LEARNERS, default="ppo")
    parser.add_argument("--steps", type=int, default=500_000, help="slots × UEs to train on")
    parser.add_argument("--episodes", type=int, default=20, help="test episodes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    learner, options = LEARNERS[arguments.algorithm]
    seed = cellfree_gym.TRAINING_SEEDS[1000 * arguments.seed]
    model = learner("MlpPolicy", PerUeVecEnv(8), gamma=0, learning_rate=1e-3, seed=seed, **options)
    print(f"Training for {arguments.steps:,} steps...", flush=True)
    model.learn(arguments.steps)

    policies = {"pfs": "pfs", "greedy": "greedy", f"stock {learner.__name__}": model}
    print(cellfree_gym.evaluate(policies, cellfree_gym.TEST_SEEDS[: arguments.episodes]))


if __name__ == "__main__":
    main()
