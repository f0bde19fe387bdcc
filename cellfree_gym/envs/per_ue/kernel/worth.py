"""What a slot of each UE is worth to the objective."""

import math

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.per_ue.kernel.board import Board, Sheet
from cellfree_gym.envs.per_ue.kernel.experience import LEAST_RATE
from cellfree_gym.kernel.compiler import (
    LANES,
    exp,
    greatest,
    larger,
    load,
    log,
    short_loops,
    stage,
    store,
    total,
    where,
)

# Chosen on tuning seeds.
_HEAD_START, _MEMORY_SLOTS, _LONGEST_HORIZON = 0.1, 2000, 10_000
_STEEPNESS, _HASTE, _TILT = 1.0, 0.7, 3.0
_LEAST_LOG_WORTH = -30.0


def start_fair_weights(board: Board, sheet: Sheet, throughput: Floats32, covered: Bools) -> None:
    """From the (UE,) columns of the first observation."""
    logs = np.log(np.maximum(throughput, LEAST_RATE))
    mean = (logs * covered).sum() / np.maximum(covered.sum(), 1)
    sheet.strength[: len(logs)] = (logs - mean) * covered
    sheet.counted_slots = _HEAD_START * min(board.episode_slots, _MEMORY_SLOTS)
    sheet.totals = sheet.counted_slots * np.exp(mean + sheet.strength / max(board.alpha, 1))


@stage
def set_fair_weights(board: Board, sheet: Sheet) -> None:
    """The gradient x^(−α) of the α-fair utility, at x = a head start + the service so far.

    With a large α that would chase every outage. So α is capped, the less the nearer the
    episode's end, and a fixed tilt toward UEs with low rates stands in for the rest.
    """
    short_loops()
    kept, least = 1.0, 0.0
    if sheet.counted_slots + 1 > _MEMORY_SLOTS and board.alpha < math.inf:
        kept, least = 1 - 1 / (sheet.counted_slots + 1), LEAST_RATE
    else:
        sheet.counted_slots += 1
    left = min(max(board.episode_slots - sheet.slot, 0), _LONGEST_HORIZON) + 2
    alpha = min(board.alpha, max(_STEEPNESS * sheet.counted_slots / left**_HASTE, 1.0))
    tilt = _TILT * (1 - alpha / board.alpha) if alpha < board.alpha else 0.0
    for ue in range(0, len(sheet.totals), LANES):
        totals = larger((load(sheet.totals, ue) + load(sheet.service, ue)) * kept, least)
        store(totals, sheet.totals, ue)
        store(-alpha * log(totals) - tilt * load(sheet.strength, ue), sheet.log_weights, ue)


@stage
def set_worths(sheet: Sheet) -> None:
    """Weight × usual rate, scaled to a mean of 1 over the UEs that have something to send."""
    short_loops()
    largest, count, summed = -math.inf, 0.0, 0.0
    for ue in range(0, len(sheet.worth), LANES):
        logs = load(sheet.log_weights, ue) + load(sheet.log_usual_rate, ue)
        eligible = load(sheet.eligible, ue)
        store(logs, sheet.log_worth, ue)
        largest = max(largest, greatest(where(eligible > 0, logs, -math.inf)))
        count += total(eligible)
    for ue in range(0, len(sheet.worth), LANES):
        logs = larger(load(sheet.log_worth, ue) - largest, _LEAST_LOG_WORTH)
        logs = where(load(sheet.eligible, ue) > 0, logs, _LEAST_LOG_WORTH)
        store(logs, sheet.log_worth, ue)
        summed += total(exp(logs))
    log_scale = math.log(count / summed) if count else 0.0
    for ue in range(0, len(sheet.worth), LANES):
        logs = load(sheet.log_worth, ue) + log_scale
        store(logs, sheet.log_worth, ue)
        store(exp(logs), sheet.worth, ue)
