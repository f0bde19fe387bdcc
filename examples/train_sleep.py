"""Train stock PPO to switch RUs off, and compare it with staying awake and with a hand-made rule.

python examples/train_sleep.py [--steps 96000] [--discount 0.8] [--episodes 10] [--seed 0]
"""

import argparse
import time
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import cellfree_gym

TASK = "CellFreeUL-Energy-v0"
PERIOD_SLOTS = 25
"""As long as waking from deep sleep takes, so that an untrained agent has some RUs awake."""
PPO_OPTIONS: dict[str, Any] = {
    "n_steps": 8,
    "batch_size": 128,
    "n_epochs": 2,
    "gae_lambda": 0.8,
    "clip_range": 0.4,
    "learning_rate": lambda left: 8e-3 * max(left, 0),
    "policy_kwargs": {"net_arch": {"pi": [], "vf": [64]}},  # A linear policy needs few samples.
}


class CountDrops(gym.Wrapper[Any, Any, Any, Any]):
    """Charges for dropped packets instead of paying for delivered ones.

    Over an episode the two differ by the arrivals, which are mere noise to a learner, and by the
    last queues. The comparison scores the task's own objective.
    """

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        config = self.get_wrapper_attr("config")
        arrivals = config.num_ues * config.offered_bps * config.slot_seconds / config.packet_bits
        power = config.power_cost * info["ru_power"].mean()
        reward = 1 - info["dropped_packets"].sum() / arrivals - power
        return observation, reward, terminated, truncated, info


def make_envs(scheduler: str, discount: float) -> VecNormalize:
    def make_env() -> gym.Env[Any, Any]:
        return cellfree_gym.SleepControl(CountDrops(gym.make(TASK)), scheduler, PERIOD_SLOTS)

    return VecNormalize(make_vec_env(make_env, 32), gamma=discount)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=96_000, help="decisions to train on")
    parser.add_argument("--discount", type=float, default=0.8, help="per decision")
    parser.add_argument("--episodes", type=int, default=10, help="test episodes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    seed, gamma = cellfree_gym.TRAINING_SEEDS[1000 * arguments.seed], arguments.discount
    envs = make_envs("least-work", gamma)  # Seven times as many slots a second as with `greedy`.
    model = PPO("MlpPolicy", envs, gamma=gamma, seed=seed, **PPO_OPTIONS)
    print(f"Training for {arguments.steps:,} steps...", flush=True)
    start = time.process_time()
    model.learn(arguments.steps)
    print(f"That took {time.process_time() - start:.0f} CPU seconds.", flush=True)

    scored = make_envs("greedy", gamma)  # `evaluate` copies the wrappers of the model's env.
    scored.obs_rms = envs.obs_rms
    model.set_env(scored)
    policies = {"always awake": "greedy", "sleep-threshold": "sleep-threshold", "stock PPO": model}
    results = cellfree_gym.evaluate(
        policies, cellfree_gym.TEST_SEEDS[: arguments.episodes], env=TASK
    )
    print(results)
    awake, rule, learned = (results.estimate(name, "objective").mean for name in policies)
    print(f"PPO closes {(learned - awake) / (rule - awake):.0%} of the gap between the other two.")


if __name__ == "__main__":
    main()
