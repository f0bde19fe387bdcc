"""Steps 5 to 7 of the textbook's radio model: partial MMSE combining, one UE at a time.

Let B have the whitened estimates of a UE's *partners*, the senders that share an RU with it, with a
row for each antenna of its cluster. Its own column b comes last. The whitened combiner
(I + B·Bᴴ)⁻¹ b is a ridge regression in two ways, of which the smaller one is solved:

- by antenna, it is the coefficients that fit the last unit vector with the columns of Bᴴ;
- by partner, it is what is left of b after a fit with the other columns of B, up to a factor. That
  is the Woodbury identity.

A system's columns lie along the lanes, from `start` on, so that they end with a whole vector. The
lanes before `start` and below the diagonal hold stale numbers, which only ever meet zeros.
"""

import math
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    count_from,
    flat,
    gather,
    inline,
    load,
    load_split,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.solver import add_information
from cellfree_gym.kernel.state import IMAG, REAL
from cellfree_gym.kernel.textbook import GRAM_ROWS, TextbookRadio

_GROUP = np.uint32(LANES)
_SHARING_LINKS_PER_RU = 3
"""From so many senders for each RU on, it pays that they share its Gram matrix."""


@stage
def combine(radio: TextbookRadio) -> None:
    """Steps 5 and 6: set each sender's `receiver` u, with unit norm."""
    short_loops()
    links = 0
    for place in range(radio.num_senders):
        links += radio.cluster_size[place]
    shares = len(radio.cluster_gram) > 0 and links >= _SHARING_LINKS_PER_RU * len(radio.serves)
    if shares:
        _sum_ru_grams(radio)
    for place in range(radio.num_senders):
        count = _list_partners(radio, place)
        if radio.cluster_size[place] * radio.antennas < count:
            _solve_by_antenna(radio, place, count)
        else:
            _solve_by_partner(radio, place, count, shares)
        _undo_whitening(radio, place)


@stage
def listen(radio: TextbookRadio) -> None:
    """Step 7: SINR = |uᴴh[k]|² / (1 + Σ |uᴴh[j]|²), over the other senders j."""
    short_loops()
    senders = radio.num_senders
    for first in range(0, senders, LANES):
        store(1.0, radio.unwanted_power, first)
    for first in range(0, senders, LANES):
        wanted, sender = splat(0.0), count_from(first)
        for place in range(senders):
            power = where(sender < senders, heard_power(radio, place, first), 0.0)
            wanted = where(sender == place, power, wanted)
            radio.unwanted_power[place] += total(where(sender == place, 0.0, power))
        store(wanted, radio.wanted_power, first)
    for place in range(senders):
        add_information(radio, place, radio.wanted_power[place] / radio.unwanted_power[place])


@inline
def heard_power(radio: TextbookRadio, place: int, first: int) -> Any:
    """|uᴴh[j]|² for the eight senders j from `first` on."""
    heard, channels = splat(0j), radio.channel[np.uint64(first // LANES)]
    for member in range(radio.cluster_size[place]):
        receiver, channel = radio.receiver[place, member], channels[radio.cluster[member, place]]
        at_ru = splat(0j)
        for tap in range(len(receiver)):
            at_ru = add_product(at_ru, conj(splat(receiver[tap])), load_split(channel, tap, 0))
        heard += at_ru
    return squared(heard)


@stage
def _list_partners(radio: TextbookRadio, place: int) -> int:
    """Put the partners' places into `partners` from `LANES` on, and return their number."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        shares = splat(0)
        for member in range(radio.cluster_size[place]):
            shares = where(load(radio.serves, radio.cluster[member, place], first), 1, shares)
        store(shares, radio.is_partner, first)
    radio.is_partner[place] = 0
    partners, count = radio.partners[LANES:], 0
    for other in range(radio.num_senders):
        partners[count] = other
        count += radio.is_partner[other]
    partners[count] = place
    return count + 1


@stage
def _solve_by_antenna(radio: TextbookRadio, place: int, count: int) -> None:
    short_loops()
    taps, design, size = radio.antennas, radio.design, radio.cluster_size[place]
    start = -(size * taps + 1) % LANES
    last = start + size * taps
    for row in range(count):
        partner, column = radio.partners[LANES + row], np.uint64(start)
        for member in range(size):
            ru = radio.cluster[member, place]
            for value in radio.estimate[ru // _GROUP, partner, ru % _GROUP]:
                design[row, REAL, column], design[row, IMAG, column] = value.real, -value.imag
                column += np.uint64(1)
        design[row, REAL, last], design[row, IMAG, last] = partner == place, 0
    _form_gram(radio, count, start, last)
    _regress(radio, start, last)
    receiver, solution = flat(radio.receiver[place]), radio.solution
    for index in range(size * taps):
        receiver[index] = complex(solution[REAL, start + index], solution[IMAG, start + index])


@stage
def _solve_by_partner(radio: TextbookRadio, place: int, count: int, shares: bool) -> None:
    short_loops()
    start = -count % LANES
    partners, last = radio.partners[LANES - start :], start + count - 1
    if shares:
        _pick_gram(radio, place, partners, start, last)
        _regress(radio, start, last)
        _mix_shared_estimates(radio, place, partners, start, last)
    else:
        receiver, rows = flat(radio.receiver[place]), radio.cluster_size[place] * radio.antennas
        _pick_estimates(radio, place, partners, last)
        _form_gram(radio, rows, start, last)
        _regress(radio, start, last)
        for row in range(rows):
            receiver[row] = _dot(radio.design[row], radio.solution, 0, last)


@stage
def _regress(radio: TextbookRadio, start: int, last: int) -> None:
    """Set `solution` to the x with x[last] = 1 that minimises xᴴ(I + G)x, by Gauss's elimination.

    `system` has the upper triangle of G. Its diagonal becomes the inverse pivots, and no pivot is
    truly below 1.
    """
    short_loops()
    system, solution = radio.system, radio.solution
    for step in range(np.uint64(start), np.uint64(last)):
        own = system[step]
        scale = 1 / (1 + max(own[REAL, step], 0.0))
        for row in range(step + np.uint64(1), np.uint64(last)):
            factor = complex(-own[REAL, row] * scale, own[IMAG, row] * scale)
            for first in range(_vector_of(row), last, LANES):
                entry = add_product(load_split(system, row, first), factor, load_split(own, first))
                store_split(entry, system, row, first)
        own[REAL, step] = scale
    for first in range(0, last + 1, LANES):
        store_split(0j, solution, first)
    solution[REAL, last] = 1
    for row in range(last - 1, start - 1, -1):
        known, scale = _dot(system[row], solution, _vector_of(row), last), system[row, REAL, row]
        solution[REAL, row], solution[IMAG, row] = -known.real * scale, -known.imag * scale


@stage
def _undo_whitening(radio: TextbookRadio, place: int) -> None:
    """Multiply each RU's part of the `receiver` by its D⁻ᴴ, and scale the whole to unit norm."""
    short_loops()
    taps, size, power = radio.antennas, radio.cluster_size[place], 0.0
    for member in range(size):
        ru, receiver = radio.cluster[member, place], radio.receiver[place, member]
        factor, lane = radio.whitening[ru // _GROUP], ru % _GROUP
        for row in range(taps - 1, -1, -1):
            value, scale = receiver[row], factor[row, row, REAL, lane]
            for below in range(row + 1, taps):
                value -= _conjugate_at(factor[below], row, lane) * receiver[below]
            receiver[row] = value = complex(value.real * scale, value.imag * scale)
            power += value.real**2 + value.imag**2
    whole, scale = flat(radio.receiver[place]), 1 / math.sqrt(power) if power > 0 else 0.0
    for index in range(size * taps):
        whole[index] = complex(whole[index].real * scale, whole[index].imag * scale)


# Gram matrices
#
# BᴴB is a sum over the cluster's RUs. In a small network most senders are partners, so each RU's
# term is formed once, for all senders. In a large one, each UE forms only its own entries.


@stage
def _sum_ru_grams(radio: TextbookRadio) -> None:
    """Set `cluster_gram`, by a few rows and one vector, so that the terms stay in the cache."""
    short_loops()
    terms = radio.ru_gram
    for row in range(0, radio.num_senders, GRAM_ROWS):
        for first in range(_vector_of(row), radio.num_senders, LANES):
            for ru in range(len(terms)):
                _store_rows(_products(radio.shared_estimate[ru], row, first), terms[ru], 0)
            for place in range(radio.num_senders):
                a = b = c = d = splat(0j)
                for member in range(radio.cluster_size[place]):
                    term = terms[radio.cluster[member, place]]
                    a, b = a + load_split(term, 0, 0), b + load_split(term, 1, 0)
                    c, d = c + load_split(term, 2, 0), d + load_split(term, 3, 0)
                _store_rows((a, b, c, d), radio.cluster_gram[place, row:], first)


@stage
def _pick_gram(radio: TextbookRadio, place: int, partners: Any, start: int, last: int) -> None:
    """Fill `system` from `cluster_gram`. Only the UE's own column is out of order."""
    short_loops()
    system, gram = radio.system, radio.cluster_gram[place]
    for row in range(start, last):
        partner = partners[row]
        for first in range(_vector_of(row), last, LANES):
            for part in (REAL, IMAG):
                store(gather(gram[partner, part], partners[first:]), system, row, part, first)
        if partner > place:
            system[row, REAL, last] = gram[place, REAL, partner]
            system[row, IMAG, last] = -gram[place, IMAG, partner]


@stage
def _mix_shared_estimates(
    radio: TextbookRadio, place: int, partners: Any, start: int, last: int
) -> None:
    """Set the `receiver` to B·x, as a sum over all senders in which the others get 0."""
    short_loops()
    mixture = radio.mixture
    for first in range(0, radio.num_senders, LANES):
        store_split(0j, mixture, first)
    for column in range(start, last + 1):
        for part in (REAL, IMAG):
            mixture[part, partners[column]] = radio.solution[part, column]
    for member in range(radio.cluster_size[place]):
        estimate = radio.shared_estimate[radio.cluster[member, place]]
        for tap in range(len(estimate)):
            radio.receiver[place, member, tap] = _dot(estimate[tap], mixture, 0, radio.num_senders)


@stage
def _pick_estimates(radio: TextbookRadio, place: int, partners: Any, last: int) -> None:
    """Set `design` to B."""
    short_loops()
    taps = radio.antennas
    for member in range(radio.cluster_size[place]):
        ru, rows = radio.cluster[member, place], radio.design[member * taps :]
        estimates = flat(radio.estimate[ru // _GROUP])
        for first in range(0, last, LANES):
            link = load(partners, first) * LANES + ru % _GROUP
            for tap in range(taps):
                store_split(gather(estimates, link * taps + tap), rows, tap, first)


@stage
def _form_gram(radio: TextbookRadio, rows: int, start: int, last: int) -> None:
    """Fill `system` with XᴴX, where X is the first rows of `design`."""
    short_loops()
    for row in range(start - start % GRAM_ROWS, last, GRAM_ROWS):
        for first in range(_vector_of(row), last, LANES):
            _store_rows(_products(radio.design[:rows], row, first), radio.system[row:], first)


@inline
def _products(matrix: Floats, row: int, first: int) -> tuple[Any, Any, Any, Any]:
    """XᴴX in four rows and one vector. Only variables can stay in registers, and no array."""
    a = b = c = d = splat(0j)
    for index in range(len(matrix)):
        entries = load_split(matrix, index, first)
        a = add_product(a, _conjugate_at(matrix, index, row), entries)
        b = add_product(b, _conjugate_at(matrix, index, row + 1), entries)
        c = add_product(c, _conjugate_at(matrix, index, row + 2), entries)
        d = add_product(d, _conjugate_at(matrix, index, row + 3), entries)
    return a, b, c, d


@inline
def _store_rows(rows: tuple[Any, Any, Any, Any], target: Floats, first: int) -> None:
    for index in range(GRAM_ROWS):
        store_split(rows[index], target, index, first)


@inline
def _dot(left: Floats, right: Floats, start: int, stop: int) -> Any:
    """Σ left·right over the vectors that begin from `start` on, and before `stop`."""
    product = splat(0j)
    for first in range(start, stop, LANES):
        product = add_product(product, load_split(left, first), load_split(right, first))
    return total(product)


@inline
def _conjugate_at(matrix: Floats, row: Any, column: Any) -> complex:
    return complex(matrix[row, REAL, np.uint64(column)], -matrix[row, IMAG, np.uint64(column)])


@inline
def _vector_of(column: Any) -> int:
    """The first column of the vector that holds this one."""
    return int(np.int64(column) & -LANES)
