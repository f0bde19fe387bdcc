"""The table of objectives, and the reward of the α-fair ones.

Rewards count the UEs that were covered at the reset.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from cellfree_gym.config import OBJECTIVE_ALPHAS, Config
from cellfree_gym.kernel.compiler import (
    Record,
    inline,
    stage,
)
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Stage
from cellfree_gym.kernel.state import Service

THROUGHPUT_FLOOR = 1e-3
LONGEST_HORIZON = 10_000
"""In slots. Weights plan a longer episode as if it ended this far ahead."""


class Objective(NamedTuple):
    """What follows from the config's `objective`, for all who need to know."""

    reward: Callable[[EpisodeState], Stage]
    """Makes the reward's first term."""
    metric: str
    """The column that ranks policies."""
    reference: str
    """The name of the scheduler that others are measured against."""
    weights: Literal["marginal_utility", "virtual_queues", "admission", "urgency"]
    """The rule by which a max-weight scheduler weighs the UEs."""


class MovingAverage(Record):
    """The state of a reward that follows the utility of the moving averages."""

    alpha: float
    utility: float


def _fair_reward(episode: EpisodeState) -> Stage:
    state = MovingAverage()
    state.alpha = episode.config.alpha
    return Compiled(reward_fairness, state, episode.service)


OBJECTIVES = {
    "sum_rate": Objective(_fair_reward, "sum_throughput", "max-sum-rate", "marginal_utility"),
    "proportional_fair": Objective(_fair_reward, "geometric_mean", "pfs", "marginal_utility"),
    "max_min": Objective(_fair_reward, "minimum", "hfs", "virtual_queues"),
    "alpha_fair": Objective(_fair_reward, "objective", "pfs", "marginal_utility"),
}
"""Extensions add their own rows. "alpha_fair" stands for any α that has no name."""


def objective_of(config: Config) -> Objective:
    """The config's row of the table. An objective without one raises `ValueError`."""
    name: str | float = config.objective
    if not isinstance(name, str):
        named = {alpha: known for known, alpha in OBJECTIVE_ALPHAS.items()}
        name = named.get(name, "alpha_fair")
    if name not in OBJECTIVES:
        raise ValueError(f"objective={name!r} has no row in the table of objectives")
    return OBJECTIVES[name]


def capped_alpha(alpha: float, counted_slots: float, slots_left: int) -> tuple[float, float]:
    """The α that weights x^(−α) use now, and the share of the objective's α that this leaves out.

    With a large α, such weights would chase every outage. So it is capped, the less the more
    `counted_slots` the service x rests on and the nearer the episode's end.
    """
    left = min(max(slots_left, 0), LONGEST_HORIZON) + 2
    capped = min(alpha, max(counted_slots / left**0.7, 1.0))
    return capped, 1 - capped / alpha if capped < alpha else 0.0


@stage
def reward_fairness(state: MovingAverage, service: Service) -> None:
    reward_change(state, service, _utility(state, service))


@inline
def reward_change(state: MovingAverage, service: Service, utility: float) -> None:
    """Add W·U(x after) − (W − 1)·U(x before) to the reward."""
    window = service.window_slots
    service.reward[0] += window * utility - (window - 1) * state.utility
    state.utility = utility


@inline
def _utility(state: MovingAverage, service: Service) -> float:
    """U: the power mean of order 1 − α of the covered UEs' floored throughputs, or 0 if none is."""
    order = 1 - state.alpha
    count, lowest, summed, product, log_sum = 0, math.inf, 0.0, 1.0, 0.0
    for ue in range(len(service.counted)):
        if service.counted[ue]:
            throughput = max(service.throughput[ue], THROUGHPUT_FLOOR)
            count += 1
            lowest = min(lowest, throughput)
            summed += throughput
            product *= throughput
            if count % 64 == 0:  # One logarithm serves as many factors as cannot underflow.
                log_sum, product = log_sum + math.log(product), 1.0
    if count == 0:
        return 0.0
    if order == 0:
        return math.exp((log_sum + math.log(product)) / count)
    if order == 1:
        return summed / count
    if order == -math.inf:
        return lowest
    # Relative to the lowest, no power overflows. expm1 and log1p keep α near 1 accurate.
    excess = 0.0
    for ue in range(len(service.counted)):
        if service.counted[ue]:
            ratio = max(service.throughput[ue], THROUGHPUT_FLOOR) / lowest
            excess += math.expm1(order * math.log(ratio))
    return lowest * math.exp(math.log1p(excess / count) / order)
