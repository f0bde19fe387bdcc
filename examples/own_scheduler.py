"""A scheduler of your own, beside PFS and random scheduling.

Run this file, or from its folder: cellfree-gym compare pfs own_scheduler:RateOverThroughput
"""

import cellfree_gym


class RateOverThroughput:
    """The classic proportional-fair rule: serve those who would get most for what they have had."""

    def reset(self, config, seed):
        self.config = config

    def act(self, observation):
        ues = cellfree_gym.ObservationView(observation, self.config)
        return ues.expected_rate / (ues.throughput + 1e-3)  # The highest scores transmit.


if __name__ == "__main__":
    policies = {"mine": RateOverThroughput(), "pfs": "pfs", "random": "random"}
    print(cellfree_gym.evaluate(policies, seeds=range(10)))
