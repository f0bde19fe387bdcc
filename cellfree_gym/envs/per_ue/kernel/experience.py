"""What a UE's past slots say: the rate that it usually has, and the formula's error for it."""

import math

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.envs.per_ue.kernel.board import Board
from cellfree_gym.interface.observation import (
    ACTIVE,
    ALLOCATED_RATE,
    SERVICE_RATE,
    WAIT,
    WAIT_SCALE_SLOTS,
)
from cellfree_gym.kernel.compiler import inline, stage

LEAST_RATE, LARGEST_RATE = 2.0**-13, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""
_RATE_INERTIA_SAMPLES = 40
_SLOPE = 3
"""About how far the logit of a chance falls when the SINR needed grows e-fold."""
_PRIOR_EVIDENCE = (_SLOPE * 0.3) ** -2
"""The formula's error for one UE is about 0.3 in ln SINR."""
_MOST_EVIDENCE, _LARGEST_ERROR = 100.0, 8.0
_PATIENCE_TURNS, _HOPELESS_CHANCE, _PARDON = 8, 0.3, 0.15


@stage
def follow_rates(board: Board, network: int, observation: Floats32) -> None:
    """An allocated rate wanders with the luck of its samples, and sets that chase it do worse."""
    for ue in range(len(observation)):
        usual = board.usual_rate[network, ue]
        rate = min(max(observation[ue, ALLOCATED_RATE], LEAST_RATE), LARGEST_RATE)
        if usual <= LEAST_RATE:
            usual = rate
        elif observation[ue, ACTIVE]:
            usual += (rate - usual) / _RATE_INERTIA_SAMPLES
        else:
            continue
        board.usual_rate[network, ue] = usual
        board.log_usual_rate[network, ue] = np.log(np.float32(usual))
        board.usual_sinr[network, ue] = _sinr_for(usual)


@stage
def correct_errors(board: Board, network: int, observation: Floats32) -> None:
    """Learn from the outages of the slot that has just been assessed.

    It is a Newton step of a logistic regression, on one error for each UE and a common one.
    """
    error, evidence = board.error[network], board.evidence[network]
    all_surprise = all_evidence = 0.0
    for ue in range(len(observation)):
        rate = board.rate[network, ue]
        board.rate[network, ue] = observation[ue, ALLOCATED_RATE]
        if observation[ue, ACTIVE] and rate > 0:
            if board.information_column:
                served = observation[ue, board.information_column] > rate
            else:
                served = observation[ue, SERVICE_RATE] > 0
                rate *= board.rate_factor[network, ue]
            chance = board.chance[network, ue]
            odds = (_sinr_for(min(rate, LARGEST_RATE)) / board.usual_sinr[network, ue]) ** _SLOPE
            expected = chance / (chance + (1 - chance) * odds + 1e-30)
            surprise = (expected - served) / _SLOPE
            evidence[ue] = min(evidence[ue] + expected * (1 - expected), _MOST_EVIDENCE)
            error[ue] += surprise / (_PRIOR_EVIDENCE + evidence[ue])
            all_surprise += surprise
        all_evidence += _PRIOR_EVIDENCE + evidence[ue]
    common = all_surprise / all_evidence
    for ue in range(len(error)):
        error[ue] = min(max(error[ue] + common, -_LARGEST_ERROR), _LARGEST_ERROR)


@stage
def pardon(board: Board, network: int, observation: Floats32) -> None:
    """Only a transmission corrects an error, so it sinks while a hopeless UE is left out."""
    patience = _PATIENCE_TURNS * len(observation) / board.places
    long_wait = patience / (patience + WAIT_SCALE_SLOTS)  # As the observation shows it
    for ue in range(len(observation)):
        left_out = board.eligible[network, ue] & (observation[ue, ACTIVE] == 0)
        hopeless = board.chance[network, ue] < _HOPELESS_CHANCE
        board.error[network, ue] -= _PARDON * (
            left_out & hopeless & (observation[ue, WAIT] > long_wait)
        )


@inline
def _sinr_for(rate: float) -> float:
    return math.exp(math.log(2) * rate) - 1
