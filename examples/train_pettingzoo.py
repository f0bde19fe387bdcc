"""Q-learning from scratch on the PettingZoo face, with one linear Q-function for all UEs.

python examples/train_pettingzoo.py [--rounds 8] [--episodes 20] [--seed 0]

With no discount, Q(observation, action) is the mean credit, so least squares can fit it.
"""

import argparse
from functools import partial

import numpy as np

import cellfree_gym

TURN, UTILITY = 0, 2  # Two of the observation's columns
SLOTS_PER_ROUND = 250


def features(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows, np.ones(len(rows))])


def best_actions(q: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (features(rows) @ q.T).argmax(axis=1)


def train(rounds: int, seed: int) -> np.ndarray:
    env, rng = cellfree_gym.parallel_env(), np.random.default_rng(seed)
    width = env.observation_space("ue_0").shape[0] + 1
    q = np.zeros((2, width))
    for number in range(rounds):
        observations, _ = env.reset(seed=cellfree_gym.TRAINING_SEEDS[1000 * seed + number])
        memory = []
        for _ in range(SLOTS_PER_ROUND):
            rows = np.array([observations[agent] for agent in env.agents])
            explores = rng.random(len(rows)) < 1 / (1 + 2 * number)
            actions = np.where(explores, rng.integers(2, size=len(rows)), best_actions(q, rows))
            observations, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
            # Credits grow with the marginal utility, which does not change the better action.
            credits = np.array(list(rewards.values())) / np.exp(rows[:, UTILITY])
            memory.append(np.column_stack([features(rows), actions, credits])[rows[:, TURN] > 0])
        memory = np.concatenate(memory)
        for action in range(2):
            taken = memory[memory[:, width] == action]
            q[action] = np.linalg.lstsq(taken[:, :width], taken[:, -1])[0]
    return q


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--episodes", type=int, default=20, help="test episodes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    q = train(arguments.rounds, arguments.seed)
    policies = {"pfs": "pfs", "q-learning": cellfree_gym.PerUePolicy(partial(best_actions, q))}
    print(cellfree_gym.evaluate(policies, cellfree_gym.TEST_SEEDS[: arguments.episodes]))


if __name__ == "__main__":
    main()
