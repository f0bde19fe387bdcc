"""What is worked out for the agents in every slot, compiled. docs/per-ue.md has the equations.

There are two entries: `score_requests` before the env's slot, and `assess_slot` after it.
"""

import math

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.envs.per_ue.state import BatchState, LinkState, NetworkState
from cellfree_gym.interface.interference import (
    LARGEST_ERROR,
    LINKS,
    SLOPE,
    outage_evidence,
    prior_information,
)
from cellfree_gym.interface.objectives import capped_alpha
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
    Lanes,
    entry,
    exp,
    expm1,
    flat,
    gather,
    greatest,
    inline,
    larger,
    load,
    log,
    negative,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    total,
    where,
)
from cellfree_gym.kernel.selection import nth_largest

LEAST_RATE, LARGEST_RATE = 2.0**-13, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""

# Chosen on tuning seeds. Trained agents rest on them, so they are not `greedy`'s.
_REBATE_STEP, _LARGEST_REBATE = 0.1, 0.5
_RATE_INERTIA_SAMPLES = 40
_PRIOR_INFORMATION, _MOST_INFORMATION = prior_information(0.3), 100.0
_PATIENCE_TURNS, _HOPELESS_SUCCESS, _PARDON = 8, 0.3, 0.15
_HEAD_START, _MEMORY_SLOTS, _TILT = 0.1, 2000, 3.0

_LOG_2, _LARGEST_RATIO, _LEAST_LOG_UTILITY = math.log(2), 1e12, -30.0
_NEARLY = 0.9999
_LARGEST_GAIN = 16.0
"""Times the usual service. It bounds the credit of a UE whose rate is not yet known."""
_TURN, _ACTIVE, _UTILITY, _SUCCESS, _COST, _PRICE, _RATE = range(COLUMNS.index("rate") + 1)
_BOUND, _HALF = np.float32(BOUND), np.float32(0.5)
_ZERO = np.float32(0)
"""Added to a product, it turns −0 into 0."""
_batch_at, _state_at, _links_at = BatchState.at, NetworkState.at, LinkState.at
_outage_evidence, _capped_alpha = inline(outage_evidence), inline(capped_alpha)


@entry("void(int64, boolean[:, ::1], float32[:, ::1])", "the per-UE turns")
def score_requests(address: int, requests: Bools, scores: Floats32) -> None:
    """Score the (network, UE) requests, so that holders keep their places. Move the rebate."""
    batch = _batch_at(address)
    for network in range(len(requests)):
        askers = 0
        for ue in range(requests.shape[1]):
            holds, turn = batch.holds[network, ue], batch.turn[network, ue]
            asks = (turn & requests[network, ue]) | (~turn & holds)
            scores[network, ue] = np.float32(np.int32(asks) + np.int32(asks & holds)) * _HALF
            askers += asks
        rebate = batch.rebate[network] + _REBATE_STEP * (1 - askers / batch.places)
        batch.rebate[network] = min(max(rebate, 0.0), _LARGEST_REBATE)


@entry("void(int64, int64, float32[:, ::1])", "the per-UE view")
def assess_slot(address: int, network: int, observation: Floats32) -> None:
    """Pay one network's agents for the last slot, and show them the next.

    The `observation` is the env's, as (UE, column). Threads may take in different networks at once.
    """
    batch = _batch_at(address)
    state, links = _state_at(batch.records[network, 0]), _links_at(batch.records[network, 1])
    _read(batch, network, state, links, observation)
    _pay(state, batch.price[network])
    _follow_rates(state)
    if batch.is_fair:
        _set_fair_weights(batch, state)
    _set_utilities(state)
    _set_success(state, links)
    _set_stakes(batch, state)
    _add_costs(state, links)
    _correct_errors(state, len(observation))
    _set_price(batch, network, state)
    _show(batch, network, state)
    state.slot += 1


@stage
def _read(
    batch: BatchState, network: int, state: NetworkState, links: LinkState, observation: Floats32
) -> None:
    """Copy the last slot from the observation into the network's state."""
    short_loops()
    patience = _PATIENCE_TURNS * len(observation) / batch.places
    long_wait = patience / (patience + WAIT_SCALE_SLOTS)  # As the observation shows it
    for ue in range(len(observation)):
        active, service = observation[ue, ACTIVE], observation[ue, SERVICE_RATE]
        eligible = (observation[ue, COVERED] > 0) & (batch.demand[network, ue] > 0)
        rate = state.rate[ue]
        if batch.is_ergodic:  # As if the UE had tried its usual rate
            rate = state.due[ue] / batch.data_share
            state.served[ue] = service > _NEARLY * state.due[ue]
        elif batch.information_column:
            state.served[ue] = observation[ue, batch.information_column] > rate
        else:
            state.served[ue] = service > 0
            rate *= batch.rate_factor[network, ue]
        state.tried_rate[ue], state.rate[ue] = active * rate, observation[ue, ALLOCATED_RATE]
        state.active[ue], state.service[ue], state.eligible[ue] = active, service, eligible
        state.neglected[ue] = eligible & (active == 0) & (observation[ue, WAIT] > long_wait)
        state.log_weights[ue] = batch.log_weights[network, ue]
        state.cost[ue] = batch.blocking_cost[network, ue]
        _count_power(links, ue, active * batch.power[network, ue])


@stage
def _pay(state: NetworkState, price: float) -> None:
    """Pay by the utility and the price that the agents were shown. `_show` takes off the cost."""
    short_loops()
    for ue in range(0, len(state.earned), LANES):
        gain = load(state.service, ue) / larger(load(state.due, ue), 1e-30)
        store(load(state.utility, ue) * smaller(gain, _LARGEST_GAIN) - price, state.earned, ue)


@stage
def _set_price(batch: BatchState, network: int, state: NetworkState) -> None:
    """Price a place at the profit of the best UE that a full slot leaves out, less the rebate."""
    short_loops()
    offers = state.ranking[0]
    for ue in range(len(offers)):
        profit = state.eligible[ue] * (state.utility[ue] * state.expected[ue] - state.cost[ue])
        batch.profit[network, ue] = profit
        offers[ue] = 0.0 if batch.blocked[network, ue] else profit
    bar = 0.0
    if batch.places < len(offers):
        bar = nth_largest(offers, batch.places + 1, offers, state.ranking[1])
    batch.price[network] = max(bar - batch.rebate[network], 0.0)


@stage
def _show(batch: BatchState, network: int, state: NetworkState) -> None:
    """Write the agents' credits, turns and observations."""
    short_loops()
    rows, turns = batch.rows[network], batch.turns[state.slot % len(batch.turns)]
    price, data_share = np.float32(batch.price[network]), np.float32(batch.data_share)
    for ue in range(len(rows)):
        active, eligible = state.active[ue] > 0, state.eligible[ue] > 0
        cost, utility, usual = state.cost[ue], state.utility[ue], state.usual_rate[ue]
        batch.credit[network, ue] = state.active[ue] * (state.earned[ue] - cost) + _ZERO
        batch.usual_rate[network, ue] = usual
        state.due[ue] = min(data_share * usual, batch.demand[network, ue])
        holds = batch.holds[network, ue] = active & eligible
        turn = eligible & turns[np.uint8(holds), ue] & (not batch.blocked[network, ue])
        rows[ue, _TURN] = batch.turn[network, ue] = turn
        rows[ue, _ACTIVE] = state.active[ue]
        rows[ue, _UTILITY] = min(max(state.log_utility[ue], -_BOUND), _BOUND)
        rows[ue, _SUCCESS] = state.expected[ue]
        rows[ue, _COST] = min(cost / utility, _BOUND)
        rows[ue, _PRICE] = min(price / utility, _BOUND)
        rows[ue, _RATE] = min(max(state.log_usual_rate[ue], -_BOUND), _BOUND)


@stage
def _follow_rates(state: NetworkState) -> None:
    """Average each UE's allocated rate over its last turns, as one rate wanders with its luck."""
    short_loops()
    for ue in range(0, len(state.rate), LANES):
        usual = load(state.usual_rate, ue)
        rate = smaller(larger(load(state.rate, ue), LEAST_RATE), LARGEST_RATE)
        step = load(state.active, ue) * (rate - usual) / _RATE_INERTIA_SAMPLES
        usual = where(usual > LEAST_RATE, usual + step, rate)
        store(usual, state.usual_rate, ue)
        store(log(usual), state.log_usual_rate, ue)
        store(expm1(_LOG_2 * usual), state.usual_sinr, ue)


@stage
def _correct_errors(state: NetworkState, num_ues: int) -> None:
    """Learn from the outages of the slot that has just been assessed.

    It is a Newton step of a logistic regression, on one error for each UE and a common one. Only a
    transmission corrects an error, so it also sinks while a hopeless UE is left out.
    """
    short_loops()
    all_surprise, all_information = 0.0, num_ues * _PRIOR_INFORMATION
    for ue in range(0, len(state.error), LANES):
        rate, success = load(state.tried_rate, ue), load(state.success, ue)
        ratio = expm1(_LOG_2 * smaller(rate, LARGEST_RATE)) / load(state.usual_sinr, ue)
        served = load(state.served, ue)
        surprise, gained = _outage_evidence(success, smaller(ratio, _LARGEST_RATIO), served)
        surprise, gained = where(rate > 0, surprise, 0.0), where(rate > 0, gained, 0.0)
        information = smaller(load(state.information, ue) + gained, _MOST_INFORMATION)
        pardon = where(success < _HOPELESS_SUCCESS, _PARDON * load(state.neglected, ue), 0.0)
        error = load(state.error, ue) - pardon + surprise / (_PRIOR_INFORMATION + information)
        store(information, state.information, ue)
        store(error, state.error, ue)
        all_surprise += total(surprise)
        all_information += total(information)
    for ue in range(0, len(state.error), LANES):
        error = load(state.error, ue) + all_surprise / all_information
        store(smaller(larger(error, -LARGEST_ERROR), LARGEST_ERROR), state.error, ue)


def start_fair_weights(
    batch: BatchState, state: NetworkState, throughput: Floats32, covered: Bools
) -> None:
    """Give each UE its head start, from the (UE,) columns of the first observation."""
    logs = np.log(np.maximum(throughput, LEAST_RATE))
    mean = (logs * covered).sum() / np.maximum(covered.sum(), 1)
    state.strength[: len(logs)] = (logs - mean) * covered
    state.counted_slots = _HEAD_START * min(batch.episode_slots, _MEMORY_SLOTS)
    state.totals = state.counted_slots * np.exp(mean + state.strength / max(batch.alpha, 1))


@stage
def _set_fair_weights(batch: BatchState, state: NetworkState) -> None:
    """Set the gradient x^(−α) of the α-fair utility, at x = a head start + the service so far.

    Where α is capped, a fixed tilt toward UEs with low rates stands in for the rest.
    """
    short_loops()
    kept, least = 1.0, 0.0
    if state.counted_slots + 1 > _MEMORY_SLOTS and batch.alpha < math.inf:
        kept, least = 1 - 1 / (state.counted_slots + 1), LEAST_RATE
    else:
        state.counted_slots += 1
    alpha, rest = _capped_alpha(batch.alpha, state.counted_slots, batch.episode_slots - state.slot)
    tilt = _TILT * rest
    for ue in range(0, len(state.totals), LANES):
        totals = larger((load(state.totals, ue) + load(state.service, ue)) * kept, least)
        store(totals, state.totals, ue)
        store(-alpha * log(totals) - tilt * load(state.strength, ue), state.log_weights, ue)


@stage
def _set_utilities(state: NetworkState) -> None:
    """Set the marginal utilities: weight × usual rate, with a mean of 1 over the eligible UEs."""
    short_loops()
    largest, count, summed = -math.inf, 0.0, 0.0
    for ue in range(0, len(state.utility), LANES):
        logs = load(state.log_weights, ue) + load(state.log_usual_rate, ue)
        eligible = load(state.eligible, ue)
        store(logs, state.log_utility, ue)
        largest = max(largest, greatest(where(eligible > 0, logs, -math.inf)))
        count += total(eligible)
    for ue in range(0, len(state.utility), LANES):
        logs = larger(load(state.log_utility, ue) - largest, _LEAST_LOG_UTILITY)
        logs = where(load(state.eligible, ue) > 0, logs, _LEAST_LOG_UTILITY)
        store(logs, state.log_utility, ue)
        summed += total(exp(logs))
    log_scale = math.log(count / summed) if count else 0.0
    for ue in range(0, len(state.utility), LANES):
        logs = load(state.log_utility, ue) + log_scale
        store(logs, state.log_utility, ue)
        store(exp(logs), state.utility, ue)


@inline
def _count_power(links: LinkState, ue: int, power: np.float32) -> None:
    """Bring the inverse SINRs up to date with a UE's power, which is 0 if it is idle."""
    change = np.float64(power) - links.counted_power[ue]
    if change != 0:
        links.counted_power[ue], inverse = power, flat(links.inverse_sinrs)
        for effect in range(links.first_effect[ue], links.first_effect[ue + 1]):
            inverse[links.effect_place[effect]] += change * links.caused[effect]


@stage
def _set_success(state: NetworkState, links: LinkState) -> None:
    """Set each UE's success probability in the last set. An idle one joins alone, at full power.

    A link's share of the margin is its weight over the divisor 1 + θ·z, as in `Formula`.
    """
    short_loops()
    for ue in range(0, len(state.success), LANES):
        power = load(links.counted_power, ue)
        threshold = load(state.usual_sinr, ue) * exp(load(state.error, ue))
        threshold = threshold / where(power > 0, power, 1.0)
        margin = splat(np.float32(0))
        for link in range(LINKS):
            store(1 + threshold * load(links.inverse_sinrs, link, ue), state.divisor, link, ue)
            share = load(links.weights, link, ue) / load(state.divisor, link, ue)
            store(share, state.share, link, ue)
            margin += share
        store(where(power > 0, negative(power), 1.0), state.flip, ue)
        store(threshold, state.threshold, ue)
        store(margin, state.margin, ue)
        store(_success(margin), state.success, ue)


@stage
def _set_stakes(batch: BatchState, state: NetworkState) -> None:
    """Say what the success probabilities P mean for the service.

    Without outages, P is that of beating the usual rate, and about ½. It then grows by `SLOPE` / 4
    as the log-SINR grows by 1, and the rate by the share SINR / (1 + SINR) / ln(1 + SINR).
    """
    short_loops()
    for ue in range(0, len(state.success), LANES):
        expected, stake = load(state.success, ue), load(state.utility, ue)
        if batch.is_ergodic:
            sinr, nats = load(state.usual_sinr, ue), _LOG_2 * load(state.usual_rate, ue)
            slope = sinr / (1 + sinr) / nats * (4 / SLOPE)
            expected, stake = 1 + slope * (expected - 0.5), slope * stake
        store(expected, state.expected, ue)
        store(stake, state.stake, ue)


@stage
def _add_costs(state: NetworkState, links: LinkState) -> None:
    """Add each UE's interference cost: the utility × success probability that active UEs lose.

    For each active UE, this finds the margin if one neighbour flips: if it leaves, or joins.
    """
    short_loops()
    for ue in range(len(links.neighbours)):
        if links.counted_power[ue] == 0:
            continue
        count = links.num_neighbours[ue]
        for block in range((count + LANES - 1) // LANES):
            flips = gather(state.flip, load(links.neighbours, ue, block * LANES))
            changes, margins = state.threshold[ue] * flips, splat(state.margin[ue])
            for piece in range(links.pieces[ue, block, 0], links.pieces[ue, block, 1]):
                link = links.piece_link[piece]
                divisor = state.divisor[link, ue] + changes * load(links.suffered, piece, 0)
                margins += links.weights[link, ue] / larger(divisor, 1.0) - state.share[link, ue]
            loss = state.success[ue] - _success(margins)
            store(state.stake[ue] * larger(loss, negative(loss)), links.losses, block * LANES)
        for place in range(count):
            state.cost[links.neighbours[ue, place]] += links.losses[place]


@inline
def _success(margin: Lanes) -> Lanes:
    square = margin * margin
    return square * square / (1 + square * square)
