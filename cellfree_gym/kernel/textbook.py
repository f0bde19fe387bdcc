"""Steps 1 to 4 of the textbook's radio model, as in physics/textbook.py.

Every RU hears the same pilots from the same senders, so the RUs go through fading and estimation
in *groups* of eight, one per lane. Each RU then *whitens* its estimates: with its Z = D·Dᴴ, it
keeps b = D⁻¹·√p·ĥ, in which noise and estimation errors have the covariance I.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Complexes, Floats, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    LANES,
    Record,
    add_product,
    conj,
    count_from,
    flat,
    gather,
    inline,
    load,
    load_split,
    negative,
    padded,
    prefetch,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    store_split,
    transpose,
)
from cellfree_gym.kernel.draws import FADING, draw_pilot_noise
from cellfree_gym.kernel.solver import factorise, set_diagonal
from cellfree_gym.kernel.state import DATA, IMAG, PILOT_AND_DATA, REAL, Radio, radio_axes

GRAM_ROWS = 4
"""So many rows of a Gram matrix are summed at a time, in registers."""
_MOST_SHARING_PLACES = 64
"""Up to there, each UE has room for a Gram matrix of all senders."""


class TextbookLinks(Record):
    """What lasts for many slots: pilots and correlation matrices."""

    pilot: Annotated[Indices, "ue"]
    correlation: Annotated[Floats, "group", "ue", "beam", "part", "lane"]
    """R's first column. R is constant along each diagonal."""
    correlation_root: Annotated[Floats, "group", "ue", "triangle", "part", "lane"]
    """The lower triangle of R's Cholesky factor, row by row."""

    def __init__(self, config: Config) -> None:
        axes, antennas = radio_axes(config), config.num_antennas
        triangle = antennas * (antennas + 1) // 2
        super().__init__(**axes, group=axes["padded_ru"] // LANES, triangle=triangle)

    def set_correlation(self, gain: Floats, correlation: Complexes, factor: Complexes) -> None:
        """Take in (RU, UE) gains, with R/g and its Cholesky factor on two more axes."""
        rows, columns = np.tril_indices(correlation.shape[-1])
        self.correlation = _in_groups(gain[..., None] * correlation[..., 0])
        self.correlation_root = _in_groups(np.sqrt(gain)[..., None] * factor[..., rows, columns])


def _in_groups(values: Complexes) -> Floats:
    """(RU, UE, entry) as (group, UE, entry, part, lane), filled up with zeros."""
    filled = np.zeros((padded(len(values)), *values.shape[1:]), np.complex128)
    filled[: len(values)] = values
    return np.moveaxis(filled.view(np.float64).reshape(-1, LANES, *values.shape[1:], 2), 1, -1)


class TextbookRadio(Radio):
    """The scratch of the textbook's model. Its taps are all M antennas."""

    # A pilot's senders form a list, from `last_holder` back through `earlier_holder`. Both hold a
    # place plus 1, so that 0 ends the list.
    last_holder: Annotated[Indices, "pilot"]
    earlier_holder: Annotated[Indices, "place"]
    all_places: Annotated[Indices, "place"]

    # One group of RUs
    noise_link: Annotated[Indices, "tap_lane"]
    noise: Annotated[NDArray[np.complex64], "tap_lane"]
    received: Annotated[Floats, "tap", "part", "lane"]
    pilot_covariance: Annotated[Floats, "tap", "tap", "part", "lane"]
    explained: Annotated[Floats, "tap", "tap", "part", "lane"]
    group_channel: Annotated[Floats, "place", "tap", "part", "lane"]
    group_estimate: Annotated[Floats, "place", "tap", "part", "lane"]

    # All RUs: D, √p·h and b. What a stage reads together lies together, also in a large network.
    whitening: Annotated[Floats, "group", "tap", "tap", "part", "lane"]
    channel: Annotated[Floats, "place_group", "padded_ru", "tap", "part", "lane"]
    estimate: Annotated[Complexes, "group", "place", "lane", "tap"]
    shared_estimate: Annotated[Floats, "sharing_ru", "tap", "part", "place"]
    """In a small network, b again with the places along the lanes; empty otherwise."""

    # For partial_mmse.py
    ru_gram: Annotated[Floats, "ru", "gram_row", "part", "lane"]
    cluster_gram: Annotated[Floats, "sharing_place", "place", "part", "place"]
    is_partner: Annotated[Indices, "place"]
    partners: Annotated[Indices, "place_and_spare"]
    design: Annotated[Floats, "long_side", "part", "short_side"]
    system: Annotated[Floats, "short_side", "part", "short_side"]
    solution: Annotated[Floats, "part", "short_side"]
    mixture: Annotated[Floats, "part", "place"]
    receiver: Annotated[Complexes, "place", "member", "tap"]
    wanted_power: Annotated[Floats, "place"]
    unwanted_power: Annotated[Floats, "place"]

    def __init__(self, config: Config) -> None:
        axes = radio_axes(config)
        places, cluster_antennas = axes["place"], axes["member"] * config.num_antennas
        is_small = places <= _MOST_SHARING_PLACES
        super().__init__(
            config,
            taps=config.num_antennas,
            tap_lane=config.num_antennas * LANES,
            pilot=config.pilot_length,
            group=axes["padded_ru"] // LANES,
            gram_row=GRAM_ROWS,
            place_group=places // LANES,
            sharing_place=is_small * places,
            sharing_ru=is_small * axes["padded_ru"],
            place_and_spare=places + LANES,
            long_side=max(places, cluster_antennas),
            short_side=min(places, padded(cluster_antennas + 1)),
        )
        self.all_places[:] = np.arange(places)


@stage
def enter_senders(links: TextbookLinks, radio: Radio) -> None:
    """Steps 1 and 2: each active UE sends on its own pilot, and all its candidates serve it."""
    short_loops()
    serves = flat(radio.serves)
    for index in range(len(serves)):
        serves[index] = False
    for place in range(radio.num_active):
        ue = radio.order[place]
        for member in range(radio.num_candidates[ue]):
            ru = radio.candidates[ue, member]
            radio.cluster[member, place], radio.serves[ru, place] = ru, True
        radio.sender[place], radio.pilot[place] = ue, links.pilot[ue]
        radio.cluster_size[place] = radio.num_candidates[ue]
    radio.num_senders = radio.num_active


@stage
def estimate_channels(links: TextbookLinks, radio: TextbookRadio) -> None:
    """Steps 3 and 4: set `channel`, `whitening` and the whitened `estimate`."""
    short_loops()
    _list_holders(radio)
    for group in range(len(radio.whitening)):
        unknown = radio.whitening[group]
        set_diagonal(unknown, 1.0, len(unknown))
        _fade(links, radio, group)
        for pilot in range(len(radio.last_holder)):
            holder = radio.last_holder[pilot]
            if holder:
                _receive_pilot(links, radio, group, holder)
            while holder:
                _estimate(links, radio, group, np.uint32(holder - 1))
                holder = radio.earlier_holder[holder - 1]
        factorise(unknown, 1.0, len(unknown))
        for place in range(radio.num_senders):
            _divide(radio.group_estimate[place], unknown)
        _keep_group(radio, group)


@inline
def _list_holders(radio: TextbookRadio) -> None:
    for pilot in range(len(radio.last_holder)):
        radio.last_holder[pilot] = 0
    for place in range(radio.num_senders):
        pilot = radio.pilot[place]
        radio.earlier_holder[place], radio.last_holder[pilot] = radio.last_holder[pilot], place + 1


@stage
def _fade(links: TextbookLinks, radio: TextbookRadio, group: int) -> None:
    """Set `group_channel` to h = A·ν, at the pilots' power."""
    short_loops()
    normals = radio.received
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        _prefetch_tables(links, group, radio.sender[min(place + 2, radio.num_senders - 1)])
        amplitude = math.sqrt(radio.power[PILOT_AND_DATA, ue])
        for tap in range(len(normals)):
            draws = gather(flat(radio.draws[FADING]), _draw_index(radio, group, tap, place))
            store_split(draws * splat(amplitude), normals, tap, 0)
        factor, entry = links.correlation_root[group, ue], np.uint64(0)
        for row in range(len(normals)):
            channel = splat(0j)
            for column in range(row + 1):
                channel = add_product(channel, _at(factor, entry), _at(normals, column))
                entry += np.uint64(1)
            store_split(channel, radio.group_channel, place, row, 0)


@stage
def _receive_pilot(links: TextbookLinks, radio: TextbookRadio, group: int, holder: Any) -> None:
    """With one pilot's Ψ = E·Eᴴ, set E and `received` = E⁻¹y. Its senders' h become √p·h.

    Only its last holder's place draws noise, and that is the pilot's.
    """
    short_loops()
    psi, received = radio.pilot_covariance, radio.received
    noise_power = radio.pilot_noise_std**2
    set_diagonal(psi, noise_power, len(psi))
    for tap in range(len(psi)):
        store(_draw_index(radio, group, tap, holder - 1), radio.noise_link, tap * LANES)
    draw_pilot_noise(radio, radio.noise_link, radio.noise)
    for tap in range(len(psi)):
        store_split(load(radio.noise, tap * LANES) * splat(radio.pilot_noise_std), received, tap, 0)
    while holder:
        place = np.uint32(holder - 1)
        ue, holder = radio.sender[place], radio.earlier_holder[place]
        power, data_amplitude = radio.power[PILOT_AND_DATA, ue], math.sqrt(radio.power[DATA, ue])
        correlation, channel = links.correlation[group, ue], radio.group_channel[place]
        for row in range(len(psi)):
            for column in range(row + 1):
                summed = _at(psi[row], column) + power * _at(correlation, row - column)
                store_split(summed, psi, row, column, 0)
            store_split(_at(received, row) + _at(channel, row), received, row, 0)
            store_split(_at(channel, row) * data_amplitude, channel, row, 0)
    factorise(psi, noise_power, len(psi))
    _divide(received, psi)


@stage
def _estimate(links: TextbookLinks, radio: TextbookRadio, group: int, place: Any) -> None:
    """With W = E⁻¹R, set ĥ = Wᴴ·E⁻¹y, and add C = R − WᴴW to Z. `explained` has W's columns."""
    short_loops()
    ue, explained, unknown = radio.sender[place], radio.explained, radio.whitening[group]
    power, data_power = radio.power[PILOT_AND_DATA, ue], radio.power[DATA, ue]
    correlation, amplitude = links.correlation[group, ue], power * math.sqrt(data_power)
    for column in range(len(explained)):
        for row in range(column):
            store_split(conj(_at(correlation, column - row)), explained, column, row, 0)
        for row in range(column, len(explained)):
            store_split(_at(correlation, row - column), explained, column, row, 0)
        _divide(explained[column], radio.pilot_covariance)
    for row in range(len(explained)):
        estimate = _inner_product(explained[row], radio.received)
        store_split(estimate * amplitude, radio.group_estimate, place, row, 0)
        for column in range(row + 1):
            known = _inner_product(explained[row], explained[column])
            error = (_at(correlation, row - column) - known * power) * (power * data_power)
            store_split(_at(unknown[row], column) + error, unknown, row, column, 0)


@inline
def _prefetch_tables(links: TextbookLinks, group: int, ue: int) -> None:
    """A large network's do not fit the cache, and the senders come in random order."""
    for table in (links.correlation[group, ue], links.correlation_root[group, ue]):
        for entry in range(len(table)):
            prefetch(table, entry, REAL, 0)
            prefetch(table, entry, IMAG, 0)


@inline
def _draw_index(radio: TextbookRadio, group: int, tap: int, place: Any) -> Any:
    """Where the group's RUs have a tap of a place, in one kind of the flat `draws`."""
    _, rus, taps, places = radio.draws.shape
    return (smaller(count_from(group * LANES), rus - 1) * taps + tap) * places + place


@stage
def _keep_group(radio: TextbookRadio, group: int) -> None:
    """Copy a group's channels and estimates to those of all RUs."""
    short_loops()
    channels, estimates, ru = radio.group_channel, radio.group_estimate, group * LANES
    for first in range(0, radio.num_senders, LANES):
        places = radio.all_places[first:]
        for tap in range(channels.shape[1]):
            for part in (REAL, IMAG):
                target = radio.channel[first // LANES, ru:, tap, part]
                transpose(channels[:, tap, part], places, target, 0, 0)
                if len(radio.shared_estimate):
                    target = radio.shared_estimate[ru:, tap, part, first:]
                    transpose(estimates[:, tap, part], places, target, 0, 0)
    for place in range(radio.num_senders):
        kept = radio.estimate[group, place]
        for tap in range(estimates.shape[1]):
            parts = estimates[place, tap]
            for lane in range(LANES):
                kept[lane, tap] = complex(parts[REAL, lane], parts[IMAG, lane])


# Vectors of eight RUs


@inline
def _at(vector: Floats, index: Any) -> Any:
    return load_split(vector, np.uint64(index), 0)


@inline
def _inner_product(left: Floats, right: Floats) -> Any:
    product = splat(0j)
    for index in range(len(left)):
        product = add_product(product, conj(_at(left, index)), _at(right, index))
    return product


@inline
def _divide(vector: Floats, factor: Floats) -> None:
    """Multiply a vector in place by the inverse of what `factorise` left."""
    for row in range(len(vector)):
        entry = _at(vector, row)
        for inner in range(row):
            entry = add_product(entry, negative(_at(factor[row], inner)), _at(vector, inner))
        store_split(entry * load(factor, row, row, REAL, 0), vector, row, 0)
