"""What the scheduler gets back: the observation's changing columns, and the reward."""

import math

from cellfree_gym.interface import observation as column
from cellfree_gym.kernel.compiler import inline, stage
from cellfree_gym.kernel.service.state import Service

THROUGHPUT_FLOOR = 1e-3
_NEGLIGIBLE = 1e-30
"""A starved UE's average is cut to zero here, before it gets subnormal and slow."""


@stage
def track_service(service: Service) -> None:
    """x ← x + (R − x)/W, and the count of slots without service."""
    service.slots[0] += 1
    step = 1 / service.window_slots
    for ue in range(len(service.throughput)):
        served = service.service_rates[ue]
        average = service.throughput[ue] + (served - service.throughput[ue]) * step
        service.throughput[ue] = average if average > _NEGLIGIBLE else 0.0
        service.wait_slots[ue] = 0.0 if served > 0 else service.wait_slots[ue] + 1


@stage
def observe(service: Service) -> None:
    rows = service.observation
    for ue in range(len(rows)):
        wait = service.wait_slots[ue]
        rows[ue, column.EXPECTED_RATE] = service.expected_rate[ue]
        rows[ue, column.ALLOCATED_RATE] = service.rate[ue]
        rows[ue, column.THROUGHPUT] = service.throughput[ue]
        rows[ue, column.SERVICE_RATE] = service.service_rates[ue]
        rows[ue, column.ACTIVE] = service.active[ue]
        rows[ue, column.WAIT] = wait / (wait + column.WAIT_SCALE_SLOTS)


@stage
def reward(service: Service) -> None:
    """W·U(x after) − (W − 1)·U(x before)."""
    utility = _utility(service)
    service.reward[0] = (
        service.window_slots * utility - (service.window_slots - 1) * service.utility
    )
    service.utility = utility


@inline
def _utility(service: Service) -> float:
    """U: the power mean of order 1 − α of the covered UEs' floored throughputs, or 0 if none is."""
    order = 1 - service.alpha
    count, lowest, summed, product, log_sum = 0, math.inf, 0.0, 1.0, 0.0
    for ue in range(len(service.covered)):
        if service.covered[ue]:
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
    for ue in range(len(service.covered)):
        if service.covered[ue]:
            ratio = max(service.throughput[ue], THROUGHPUT_FLOOR) / lowest
            excess += math.expm1(order * math.log(ratio))
    return lowest * math.exp(math.log1p(excess / count) / order)
