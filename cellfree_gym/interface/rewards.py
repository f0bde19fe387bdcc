"""The two rewards of an objective U: by moving averages, and exact.

Both count the UEs that were covered at the reset. docs/environment.md has them in words.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import Record, inline, stage
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Stage
from cellfree_gym.kernel.state import Service

THROUGHPUT_FLOOR = 1e-3
"""Logarithms and negative powers count a lower throughput as this many bit/s/Hz."""

_FIRST_SHARPNESS = 4.0
_LARGEST_CREDIT_ALPHA = 16.0


def fair_reward(episode: EpisodeState) -> Stage:
    """Make the reward of an α-fair objective."""
    config = episode.config
    if config.reward == "exact":
        return Compiled(_reward_exactly, Projection(config), episode.service)
    state = MovingAverage()
    state.alpha = config.alpha
    return Compiled(_reward_moving_average, state, episode.service)


def fair_credits(config: Config, throughput: Floats32, info: Mapping[str, Any]) -> Floats:
    """R·x^(−α): the service times its marginal utility. α is capped, so that all weak UEs count."""
    floored = np.maximum(throughput, THROUGHPUT_FLOOR, dtype=np.float64)
    credits: Floats = info["service_rates"] / floored ** min(config.alpha, _LARGEST_CREDIT_ALPHA)
    return credits


class MovingAverage(Record):
    alpha: float
    utility: float


@stage
def _reward_moving_average(state: MovingAverage, service: Service) -> None:
    """Add W·U(x after) − (W − 1)·U(x before) to the reward."""
    utility = _power_mean(service.throughput, service.counted, 1 - state.alpha, THROUGHPUT_FLOOR)
    window = service.window_slots
    service.reward[0] += window * utility - (window - 1) * state.utility
    state.utility = utility


class Projection(Record):
    """The state of an exact reward, which is the change of a potential Φ.

    Φ is 0 at the reset, and T times the metric after the episode's T slots. In between it looks
    ahead by w = min(W, slots left), so that it moves smoothly from the first slot on. This is
    potential-based shaping of a final reward (Ng, Harada and Russell, ICML 1999).
    """

    alpha: float
    episode_slots: int
    first_utility: float
    potential: float
    first_throughput: Annotated[Floats, "ue"]
    served: Annotated[Floats, "ue"]
    throughput: Annotated[Floats, "ue"]
    """y: each UE's mean rate, if the next w slots go as random scheduling would."""

    def __init__(self, config: Config) -> None:
        super().__init__(ue=config.num_ues)
        self.alpha, self.episode_slots = config.alpha, config.episode_slots


@inline
def slots_ahead(episode_slots: int, service: Service) -> float:
    """w, which is 0 from the episode's end on."""
    ahead: float = min(service.window_slots, max(episode_slots - service.slots[0], 0))
    return ahead


@inline
def project(state: Projection, service: Service) -> float:
    """Set y, and return the sharpness n = 4·(t + w)/w, which ends at infinity.

    An objective with a minimum or a step uses a smooth one, whose exponent is n.
    """
    slots, ahead = service.slots[0], slots_ahead(state.episode_slots, service)
    share = 1 / (slots + ahead)
    for ue in range(len(state.served)):
        if slots == 0:
            state.first_throughput[ue] = service.throughput[ue]
        state.served[ue] += service.service_rates[ue]
        state.throughput[ue] = (state.served[ue] + ahead * state.first_throughput[ue]) * share
    return _FIRST_SHARPNESS * (slots + ahead) / ahead if ahead else math.inf


@inline
def reward_projection(state: Projection, service: Service, utility: float) -> None:
    """Add the change of Φ = (t + w)·U(y) − w·U(y at the reset) to the reward."""
    slots, ahead = service.slots[0], slots_ahead(state.episode_slots, service)
    if slots == 0:
        state.first_utility = utility
    potential = (slots + ahead) * utility - ahead * state.first_utility
    service.reward[0] += potential - state.potential
    state.potential = potential


@stage
def _reward_exactly(state: Projection, service: Service) -> None:
    sharpness = project(state, service)
    order = -sharpness if state.alpha == math.inf else 1 - state.alpha
    floor = THROUGHPUT_FLOOR if -math.inf < order <= 0 else 0.0
    utility = _power_mean(state.throughput, service.counted, order, floor)
    has_served = False
    for ue in range(len(state.served)):
        has_served |= service.counted[ue] and state.throughput[ue] > 0
    reward_projection(state, service, utility * has_served)


@inline
def _power_mean(throughputs: Floats, counted: Bools, order: float, floor: float) -> float:
    """U: the power mean of the counted UEs' floored throughputs, or 0 if there are none."""
    count, lowest, summed, product, log_sum = 0, math.inf, 0.0, 1.0, 0.0
    for ue in range(len(counted)):
        if counted[ue]:
            throughput = max(throughputs[ue], floor)
            count += 1
            lowest = min(lowest, throughput)
            summed += throughput
            product *= throughput
            if count % 64 == 0:  # One logarithm serves as many factors as cannot underflow.
                log_sum, product = log_sum + math.log(product), 1.0
    if summed == 0:
        return 0.0
    if order == 0:
        return math.exp((log_sum + math.log(product)) / count)
    if order == 1:
        return summed / count
    if order == -math.inf:
        return lowest
    # Relative to the lowest, no power overflows. expm1 and log1p keep α near 1 accurate.
    anchor, excess = lowest if lowest > 0 else summed / count, 0.0
    for ue in range(len(counted)):
        if counted[ue]:
            excess += math.expm1(order * math.log(max(throughputs[ue], floor) / anchor))
    return anchor * math.exp(math.log1p(excess / count) / order)
