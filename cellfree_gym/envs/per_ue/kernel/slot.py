"""The compiled entries: one before the env's slot, and one after it."""

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.per_ue.kernel.board import Board, Links, Sheet
from cellfree_gym.envs.per_ue.kernel.experience import correct_errors, follow_rates
from cellfree_gym.envs.per_ue.kernel.interference import add_harms, count_power, set_chances
from cellfree_gym.envs.per_ue.kernel.worth import set_fair_weights, set_worths
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.interface.observation import (
    ACTIVE,
    ALLOCATED_RATE,
    COVERED,
    SERVICE_RATE,
    WAIT,
    WAIT_SCALE_SLOTS,
)
from cellfree_gym.kernel.compiler import (
    LANES,
    entry,
    larger,
    load,
    short_loops,
    smaller,
    stage,
    store,
)
from cellfree_gym.kernel.service.selection import nth_largest

_REBATE_STEP, _LARGEST_REBATE = 0.1, 0.5
_PATIENCE_TURNS = 8
_LARGEST_GAIN = 16.0
"""Times the usual service. It bounds the credit of a UE whose rate is not yet known."""
_TURN, _ACTIVE, _WORTH, _CHANCE, _HARM, _PRICE, _RATE = map(
    COLUMNS.index, ("turn", "active", "worth", "chance", "harm", "price", "rate")
)
_BOUND, _HALF = np.float32(BOUND), np.float32(0.5)
_ZERO = np.float32(0)
"""Added to a product, it turns −0 into 0."""
_board_at, _sheet_at, _links_at = Board.at, Sheet.at, Links.at


@entry("void(int64, boolean[:, ::1], float32[:, ::1])", "the per-UE turns")
def hand_in(address: int, wishes: Bools, scores: Floats32) -> None:
    """Score the (network, UE) wishes, so that holders keep their places. Move the rebate."""
    board = _board_at(address)
    for network in range(len(wishes)):
        askers = 0
        for ue in range(wishes.shape[1]):
            holds, turn = board.holds[network, ue], board.turn[network, ue]
            asks = (turn & wishes[network, ue]) | (~turn & holds)
            scores[network, ue] = np.float32(np.int32(asks) + np.int32(asks & holds)) * _HALF
            askers += asks
        rebate = board.rebate[network] + _REBATE_STEP * (1 - askers / board.places)
        board.rebate[network] = min(max(rebate, 0.0), _LARGEST_REBATE)


@entry("void(int64, int64, float32[:, ::1])", "the per-UE view")
def take_in(address: int, network: int, observation: Floats32) -> None:
    """Pay one network's agents for the last slot, and show them the next.

    The `observation` is the env's, as (UE, column). Threads may take in different networks at once.
    """
    board = _board_at(address)
    sheet, links = _sheet_at(board.records[network, 0]), _links_at(board.records[network, 1])
    _read(board, network, sheet, links, observation)
    _pay(sheet, board.price[network])
    follow_rates(sheet)
    if board.is_fair:
        set_fair_weights(board, sheet)
    set_worths(sheet)
    set_chances(sheet, links)
    add_harms(sheet, links)
    correct_errors(sheet, len(observation))
    _set_price(board, network, sheet)
    _show(board, network, sheet)
    sheet.slot += 1


@stage
def _read(board: Board, network: int, sheet: Sheet, links: Links, observation: Floats32) -> None:
    short_loops()
    patience = _PATIENCE_TURNS * len(observation) / board.places
    long_wait = patience / (patience + WAIT_SCALE_SLOTS)  # As the observation shows it
    for ue in range(len(observation)):
        active, service = observation[ue, ACTIVE], observation[ue, SERVICE_RATE]
        eligible = (observation[ue, COVERED] > 0) & (board.queued[network, ue] > 0)
        rate = sheet.rate[ue]
        if board.information_column:
            sheet.served[ue] = observation[ue, board.information_column] > rate
        else:
            sheet.served[ue] = service > 0
            rate *= board.rate_factor[network, ue]
        sheet.tried_rate[ue], sheet.rate[ue] = active * rate, observation[ue, ALLOCATED_RATE]
        sheet.active[ue], sheet.service[ue], sheet.eligible[ue] = active, service, eligible
        sheet.neglected[ue] = eligible & (active == 0) & (observation[ue, WAIT] > long_wait)
        sheet.log_weights[ue] = board.log_weights[network, ue]
        sheet.harm[ue] = board.blocking_harm[network, ue]
        count_power(links, ue, active * board.power[network, ue])


@stage
def _pay(sheet: Sheet, price: float) -> None:
    """By the worth and the price that the agents were shown. `_show` takes off the harm."""
    short_loops()
    for ue in range(0, len(sheet.earned), LANES):
        gain = load(sheet.service, ue) / larger(load(sheet.due, ue), 1e-30)
        store(load(sheet.worth, ue) * smaller(gain, _LARGEST_GAIN) - price, sheet.earned, ue)


@stage
def _set_price(board: Board, network: int, sheet: Sheet) -> None:
    """The profit of the best UE that a full slot would leave out, less the rebate."""
    short_loops()
    offers = sheet.ranking[0]
    for ue in range(len(offers)):
        profit = sheet.eligible[ue] * (sheet.worth[ue] * sheet.chance[ue] - sheet.harm[ue])
        board.profit[network, ue] = profit
        offers[ue] = 0.0 if board.blocked[network, ue] else profit
    bar = 0.0
    if board.places < len(offers):
        bar = nth_largest(offers, board.places + 1, offers, sheet.ranking[1])
    board.price[network] = max(bar - board.rebate[network], 0.0)


@stage
def _show(board: Board, network: int, sheet: Sheet) -> None:
    short_loops()
    rows, turns = board.rows[network], board.turns[sheet.slot % len(board.turns)]
    price, data_share = np.float32(board.price[network]), np.float32(board.data_share)
    for ue in range(len(rows)):
        active, eligible = sheet.active[ue] > 0, sheet.eligible[ue] > 0
        harm, worth, usual = sheet.harm[ue], sheet.worth[ue], sheet.usual_rate[ue]
        board.credit[network, ue] = sheet.active[ue] * (sheet.earned[ue] - harm) + _ZERO
        board.usual_rate[network, ue] = usual
        sheet.due[ue] = min(data_share * usual, board.queued[network, ue])
        holds = board.holds[network, ue] = active & eligible
        turn = eligible & turns[np.uint8(holds), ue] & (not board.blocked[network, ue])
        rows[ue, _TURN] = board.turn[network, ue] = turn
        rows[ue, _ACTIVE] = sheet.active[ue]
        rows[ue, _WORTH] = min(max(sheet.log_worth[ue], -_BOUND), _BOUND)
        rows[ue, _CHANCE] = sheet.chance[ue]
        rows[ue, _HARM] = min(harm / worth, _BOUND)
        rows[ue, _PRICE] = min(price / worth, _BOUND)
        rows[ue, _RATE] = min(max(sheet.log_usual_rate[ue], -_BOUND), _BOUND)
