"""Steps 8 and 9: outage service, and the rate choice from each UE's last N mutual informations.

`history` holds a UE's samples by age, and `ranked` the same ones by falling size. Samples have
32 bits like the observation, so a policy sees the exact rates. A memory that is not yet full is
filled up with zeros, which can never be the best rate. `ranked` has a block of infinities before
its samples and a block of zeros after them, so that every sample has two neighbours.
"""

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    count_from,
    greatest,
    inline,
    larger,
    load,
    prefetch,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    where,
)
from cellfree_gym.kernel.state import Radio, Service, prefetch_row, upcoming_ue

_NEGLIGIBLE = 1e-30
"""A starved UE's average is cut to zero here, before it gets subnormal and slow."""
_ZERO, _ONE = np.float32(0), np.float32(1)


@stage
def serve(service: Service, radio: Radio) -> None:
    """R = (1 − τp/T)·r if r < I, else 0, with the rate r that was allocated before this slot."""
    data_share = service.data_share
    for ue in range(len(service.rate)):
        rate = service.allocated_rates[ue] = service.rate[ue] * service.rate_factor[ue]
        information = service.mutual_information[ue] = np.float32(radio.information[ue])
        service.service_rates[ue] = data_share * rate if rate < information else 0.0


@stage
def track_service(service: Service) -> None:
    """Move the average, x ← x + (R − x)/W, and count the slots without service."""
    service.slots[0] += 1
    step = 1 / service.window_slots
    for ue in range(len(service.throughput)):
        served = service.service_rates[ue]
        average = service.throughput[ue] + (served - service.throughput[ue]) * step
        service.throughput[ue] = average if average > _NEGLIGIBLE else 0.0
        service.wait_slots[ue] = 0.0 if served > 0 else service.wait_slots[ue] + 1


@stage
def remember(service: Service, radio: Radio) -> None:
    """Put each active UE's I in place of its oldest sample."""
    short_loops()
    length = service.history.shape[1]
    for index in range(radio.num_active):
        ue, upcoming = radio.order[index], upcoming_ue(radio, index)
        prefetch(service.history, upcoming, service.oldest[upcoming])
        oldest = service.oldest[ue]
        service.forgotten[ue] = service.history[ue, oldest]
        service.history[ue, oldest] = radio.information[ue]
        service.oldest[ue] = oldest + 1 if oldest + 1 < length else 0
        service.samples_seen[ue] += 1


@stage
def choose_rates(service: Service, radio: Radio) -> None:
    """Follow that exchange in `ranked`, and set each active UE's r and E."""
    short_loops()
    for index in range(radio.num_active):
        ue = radio.order[index]
        prefetch_row(service.ranked, upcoming_ue(radio, index))
        entering = np.float32(radio.information[ue])
        rate, payoff = _replace_and_scan(service, ue, service.forgotten[ue], entering)
        service.rate[ue] = rate
        service.expected_rate[ue] = payoff / min(service.samples_seen[ue], service.history.shape[1])


def rank_anew(service: Service, radio: Radio) -> None:
    """Sort all memories at once, and list their UEs for `choose_rates` with nothing to exchange."""
    ues = np.flatnonzero(service.samples_seen)
    service.ranked[:, LANES : LANES + service.history.shape[1]] = np.sort(service.history)[:, ::-1]
    radio.order[: len(ues)], radio.num_active = ues, len(ues)
    service.forgotten[:] = radio.information[:] = 0


@inline
def _replace_and_scan(
    service: Service, ue: int, leaving: np.float32, entering: np.float32
) -> tuple[float, float]:
    """One pass over `ranked`, with no search. Returns the best x, and x·(number of samples ≥ x).

    Removal moves each sample from `leaving` down one step forward. Insertion then makes each entry
    the median of itself, its predecessor and `entering`.
    """
    short_loops()
    ranked = service.ranked
    best_payoff, best_rate = splat(_ZERO), splat(_ZERO)
    counts = count_from(_ONE)
    before = load(ranked, ue, LANES - 1)
    for first in range(LANES, ranked.shape[1] - LANES, LANES):
        here, after = load(ranked, ue, first), load(ranked, ue, first + 1)
        kept = where(here > leaving, here, after)
        kept_before = where(before > leaving, before, here)
        sample = smaller(kept_before, larger(kept, entering))
        before = load(ranked, ue, first + LANES - 1)
        store(sample, ranked, ue, first)
        payoff = sample * counts
        best_rate = where(payoff > best_payoff, sample, best_rate)
        best_payoff = larger(payoff, best_payoff)
        counts += LANES
    best = greatest(best_payoff)
    rate = greatest(where(best_payoff == best, best_rate, 0.0))
    count = np.rint(np.float64(best) / rate) if rate > 0 else 0.0  # `best` itself is rounded.
    return rate, rate * count
