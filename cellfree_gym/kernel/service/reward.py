"""The reward of each objective. It counts the UEs that were covered at the reset."""

import math

from cellfree_gym.kernel.compiler import inline, stage
from cellfree_gym.kernel.service.state import ON_TIME, Service

THROUGHPUT_FLOOR = 1e-3


@stage
def fair_reward(service: Service) -> None:
    _reward_the_change(service, _utility(service))


@stage
def task_reward(service: Service) -> None:
    """For "on_time", the deliveries over the mean arrivals.

    For "admission", U is the mean of a soft step x⁸ / (x⁸ + target⁸).
    """
    count, summed = 0, 0.0
    for ue in range(len(service.counted)):
        count += service.counted[ue]
        if service.objective == ON_TIME:
            summed += service.delivered_packets[ue] / service.mean_arrivals
        else:
            ratio = min(service.throughput[ue] / service.target_throughput, 1e6) ** 8
            summed += service.counted[ue] * ratio / (1 + ratio)
    if service.objective == ON_TIME:
        service.reward[0] = summed / max(count, 1)
    else:
        _reward_the_change(service, summed / max(count, 1))


@inline
def _reward_the_change(service: Service, utility: float) -> None:
    """W·U(x after) − (W − 1)·U(x before)."""
    window = service.window_slots
    service.reward[0] = window * utility - (window - 1) * service.utility
    service.utility = utility


@inline
def _utility(service: Service) -> float:
    """U: the power mean of order 1 − α of the covered UEs' floored throughputs, or 0 if none is."""
    order = 1 - service.alpha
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
