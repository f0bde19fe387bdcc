"""What the scheduler gets back: the observation's changing columns, and the reward."""

import math

from cellfree_gym.interface import observation as column
from cellfree_gym.kernel.compiler import inline, stage
from cellfree_gym.kernel.state import State

THROUGHPUT_FLOOR = 1e-3
_NEGLIGIBLE = 1e-30
"""A starved UE's average is cut to zero here, before it gets subnormal and slow."""


@stage
def track_service(state: State) -> None:
    """x ← x + (R − x)/W, and the count of slots without service."""
    state.slots[0] += 1
    step = 1 / state.window_slots
    for ue in range(len(state.throughput)):
        served = state.service_rates[ue]
        average = state.throughput[ue] + (served - state.throughput[ue]) * step
        state.throughput[ue] = average if average > _NEGLIGIBLE else 0.0
        state.wait_slots[ue] = 0.0 if served > 0 else state.wait_slots[ue] + 1


@stage
def observe(state: State) -> None:
    rows = state.observation
    for ue in range(len(rows)):
        wait = state.wait_slots[ue]
        rows[ue, column.EXPECTED_RATE] = state.expected_rate[ue]
        rows[ue, column.ALLOCATED_RATE] = state.rate[ue]
        rows[ue, column.THROUGHPUT] = state.throughput[ue]
        rows[ue, column.SERVICE_RATE] = state.service_rates[ue]
        rows[ue, column.ACTIVE] = state.active[ue]
        rows[ue, column.WAIT] = wait / (wait + column.WAIT_SCALE_SLOTS)


@stage
def reward(state: State) -> None:
    """W·U(x after) − (W − 1)·U(x before)."""
    utility = _utility(state)
    state.reward[0] = state.window_slots * utility - (state.window_slots - 1) * state.utility
    state.utility = utility


@inline
def _utility(state: State) -> float:
    """U: the power mean of order 1 − α of the covered UEs' floored throughputs, or 0 if none is."""
    order = 1 - state.alpha
    count, lowest, summed, product, log_sum = 0, math.inf, 0.0, 1.0, 0.0
    for ue in range(len(state.covered)):
        if state.covered[ue]:
            throughput = max(state.throughput[ue], THROUGHPUT_FLOOR)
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
    for ue in range(len(state.covered)):
        if state.covered[ue]:
            ratio = max(state.throughput[ue], THROUGHPUT_FLOOR) / lowest
            excess += math.expm1(order * math.log(ratio))
    return lowest * math.exp(math.log1p(excess / count) / order)
