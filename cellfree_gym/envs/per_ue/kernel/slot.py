"""The compiled entries: one before the env's slot, and one after it."""

import math

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.envs.per_ue.kernel.board import Board, Links
from cellfree_gym.envs.per_ue.kernel.experience import correct_errors, follow_rates, pardon
from cellfree_gym.envs.per_ue.kernel.interference import assess, count_power
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.interface.observation import ACTIVE, SERVICE_RATE
from cellfree_gym.kernel.compiler import entry, flat, stage
from cellfree_gym.kernel.service.selection import nth_largest

_REBATE_STEP, _LARGEST_REBATE = 0.1, 0.5
_LEAST_LOG_WORTH = -30.0
_LARGEST_GAIN = 16.0
"""Times the usual service. It bounds the credit of a UE whose rate is not yet known."""
_TURN, _ACTIVE, _WORTH, _CHANCE, _HARM, _PRICE, _RATE = map(
    COLUMNS.index, ("turn", "active", "worth", "chance", "harm", "price", "rate")
)
_BOUND = np.float32(BOUND)
_board_at, _links_at = Board.at, Links.at


@entry("void(int64, boolean[:, ::1], float32[:, ::1])", "the per-UE turns")
def hand_in(address: int, wishes: Bools, scores: Floats32) -> None:
    """Score the (network, UE) wishes, so that holders keep their places. Move the rebate."""
    board = _board_at(address)
    for network in range(len(wishes)):
        askers = 0
        for ue in range(wishes.shape[1]):
            holds = board.holds[network, ue]
            asks = wishes[network, ue] if board.turn[network, ue] else holds
            scores[network, ue] = asks * (1 + holds) / 2
            askers += asks
        rebate = board.rebate[network] + _REBATE_STEP * (1 - askers / board.places)
        board.rebate[network] = min(max(rebate, 0.0), _LARGEST_REBATE)


@entry("void(int64, int64[::1], float32[:, :, ::1], boolean[:, ::1])", "the per-UE view")
def take_in(address: int, link_addresses: Ints, observations: Floats32, turns: Bools) -> None:
    """Pay the agents for the last slot, and show them the next.

    `observations` are the env's, as (network, UE, column).
    `turns` is (2, UE): whether a UE may choose if it is idle, and if it holds a place.
    """
    board = _board_at(address)
    for network in range(len(observations)):
        links, observation = _links_at(link_addresses[network]), observations[network]
        _pay(board, network, observation)
        follow_rates(board, network, observation)
        _set_worths(board, network)
        for ue in range(len(observation)):
            count_power(links, ue, observation[ue, ACTIVE] * board.power[network, ue])
        assess(board, network, links)
        pardon(board, network, observation)
        correct_errors(board, network, observation)
        _set_price(board, network)
        _show(board, network, observation, turns)


@stage
def _pay(board: Board, network: int, observation: Floats32) -> None:
    """By the worth and the price that the agents were shown. `_show` takes off the harm."""
    for ue in range(len(observation)):
        gain = min(
            observation[ue, SERVICE_RATE] / max(board.due[network, ue], 1e-30), _LARGEST_GAIN
        )
        board.credit[network, ue] = board.worth[network, ue] * gain - board.price[network]


@stage
def _set_worths(board: Board, network: int) -> None:
    """Weight × usual rate, scaled to a mean of 1 over the UEs that have something to send."""
    logs, worth, eligible = board.ranking[0], board.worth[network], board.eligible[network]
    largest, count, summed = -math.inf, 0, 0.0
    for ue in range(len(logs)):
        logs[ue] = board.log_weights[network, ue] + board.log_usual_rate[network, ue]
        largest = max(largest, logs[ue] if eligible[ue] else -math.inf)
        count += eligible[ue]
    for ue in range(len(logs)):
        logs[ue] = max(logs[ue] - largest, _LEAST_LOG_WORTH) if eligible[ue] else _LEAST_LOG_WORTH
        worth[ue] = np.exp(np.float32(logs[ue]))
        summed += worth[ue]
    scale = count / summed if count else 1.0
    log_scale = math.log(scale)
    for ue in range(len(logs)):
        worth[ue] *= scale
        board.rows[network, ue, _WORTH] = logs[ue] + log_scale


@stage
def _set_price(board: Board, network: int) -> None:
    """The profit of the best UE that a full slot would leave out, less the rebate."""
    profits, larger, smaller = board.profit[network], board.ranking[0], board.ranking[1]
    for ue in range(len(profits)):
        profit = board.worth[network, ue] * board.chance[network, ue] - board.harm[network, ue]
        profits[ue] = profit if board.eligible[network, ue] else 0.0
        larger[ue] = 0.0 if board.blocked[network, ue] else profits[ue]
    bar = 0.0
    if board.places < len(profits):
        bar = nth_largest(larger, board.places + 1, larger, smaller)
    board.price[network] = max(bar - board.rebate[network], 0.0)


@stage
def _show(board: Board, network: int, observation: Floats32, turns: Bools) -> None:
    for ue in range(len(observation)):
        active, eligible = observation[ue, ACTIVE] > 0, board.eligible[network, ue]
        harm, per_worth = board.harm[network, ue], 1 / board.worth[network, ue]
        board.credit[network, ue] = board.credit[network, ue] - harm if active else 0.0
        usual_service = board.data_share * board.usual_rate[network, ue]
        board.due[network, ue] = min(usual_service, board.queued[network, ue])
        holds = board.holds[network, ue] = active & eligible
        turn = eligible & turns[np.uint8(holds), ue] & (not board.blocked[network, ue])
        row = board.rows[network, ue]
        row[_TURN] = board.turn[network, ue] = turn
        row[_ACTIVE] = active
        row[_CHANCE] = board.chance[network, ue]
        row[_HARM] = harm * per_worth
        row[_PRICE] = board.price[network] * per_worth
        row[_RATE] = board.log_usual_rate[network, ue]
    shown = flat(board.rows[network])
    for index in range(len(shown)):
        shown[index] = min(max(shown[index], -_BOUND), _BOUND)
