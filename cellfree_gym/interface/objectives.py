"""The table of objectives."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import OBJECTIVE_ALPHAS, Config
from cellfree_gym.interface.rewards import fair_credits, fair_reward
from cellfree_gym.kernel.slot import EpisodeState, Stage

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
    credits: Callable[[Config, Floats32, Mapping[str, Any]], Floats] = fair_credits
    """Each UE's part in a slot's reward, in any one unit, from x before the slot and the info."""


OBJECTIVES = {
    "sum_rate": Objective(fair_reward, "sum_throughput", "max-sum-rate", "marginal_utility"),
    "proportional_fair": Objective(fair_reward, "geometric_mean", "pfs", "marginal_utility"),
    "max_min": Objective(fair_reward, "minimum", "hfs", "virtual_queues"),
    "alpha_fair": Objective(fair_reward, "objective", "pfs", "marginal_utility"),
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
