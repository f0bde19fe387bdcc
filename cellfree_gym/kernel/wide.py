"""Fading to mutual information for supports of several beams.

In the beam domain the DFT matrix drops out: a link's channel is one number per beam of its support,
and the subspace projection keeps just those beams of the received pilot.
"""

from typing import Annotated, Any, ClassVar

import numpy as np

from cellfree_gym.base.arrays import Complexes, Floats, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.association import BeamRadio
from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    count_from,
    flat,
    gather,
    greatest,
    inline,
    load,
    load_split,
    padded,
    root,
    scatter_add,
    short_loops,
    smaller,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    transpose,
    where,
)
from cellfree_gym.kernel.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.solver import (
    add_information,
    conjugate_weight,
    factorise,
    first_column,
    set_diagonal,
    solve_systems,
)
from cellfree_gym.kernel.state import DATA, IMAG, PILOT_AND_DATA, REAL, radio_axes


class WideRadio(BeamRadio):
    """The scratch for links of several beams."""

    is_narrow: ClassVar[bool] = False

    link_beam: Annotated[Indices, "ru", "place"]
    channel: Annotated[Floats, "ru", "tap", "part", "place"]
    pilot_signal: Annotated[Complexes, "beam", "pilot"]
    estimate: Annotated[Floats, "ru", "tap", "part", "place"]

    # The local combiners. The links that are served are numbered RU by RU.
    served: Annotated[Indices, "lane", "place"]
    num_served: Annotated[Indices, "lane"]
    covariance: Annotated[Floats, "beam", "beam", "part", "lane"]
    local_solution: Annotated[Floats, "beam", "part", "place"]
    wrapped_rows: Annotated[Indices, "wrapped_part"]
    link_number: Annotated[Indices, "ru", "place"]
    combiner: Annotated[Complexes, "link", "wrapped_beam"]
    """Each is followed by its own start, so that a run of beams need not wrap."""
    combiner_power: Annotated[Floats, "link"]

    known_response: Annotated[Floats, "member", "part", "place"]
    true_response: Annotated[Floats, "lane", "member", "part", "place"]

    def __init__(self, config: Config, taps: int) -> None:
        axes, parts = radio_axes(config), 2 * config.num_antennas
        wrapped = padded(parts + 2 * (taps - 1))
        super().__init__(
            config,
            taps,
            kind=2,
            wrapped_part=wrapped,
            wrapped_beam=wrapped // 2,
            link=axes["member"] * axes["place"] + LANES,
        )
        self.wrapped_rows[:] = np.arange(wrapped) % parts


@stage
def combine(radio: WideRadio) -> None:
    """Steps 3 to 5: set the true channels, the estimates and the local combiners."""
    _estimate(radio)
    _combine_locally(radio)


@stage
def _estimate(radio: WideRadio) -> None:
    """Set `channel` to √p·h, `estimate` to √p·ĥ, and σ² as `unknown_power`, RU by RU."""
    short_loops()
    signal, taps = flat(radio.pilot_signal), radio.channel.shape[1]
    for ru in range(len(radio.serves)):
        for first in range(0, len(signal), LANES):
            store(0j, signal, first)
        unknown = splat(0.0)
        for first in range(0, radio.num_senders, LANES):
            ue, beams, data_power = _look_up_senders(radio, ru, first)
            link = ue * radio.gain.shape[1] + ru
            gain = gather(flat(radio.gain), link) * gather(radio.power[PILOT_AND_DATA], ue)
            gain = where(count_from(first) < radio.num_senders, gain, 0.0)
            beam = gather(flat(radio.first_port), link) - ru * radio.antennas
            store(beam, radio.link_beam, ru, first)
            unknown += where(load(radio.serves, ru, first), 0.0, gain * data_power)
            amplitude, data_amplitude = root(gain * radio.antennas / beams), root(data_power)
            for tap in range(taps):
                channel = where(
                    beams > tap, amplitude * load(radio.draws, FADING, ru, tap, first), 0j
                )
                store_split(channel * data_amplitude, radio.channel, ru, tap, first)
                scatter_add(channel, signal, _pilot_cell(radio, ru, tap, first))
        radio.unknown_power[ru] = 1 + total(unknown)
        for first in range(0, radio.num_senders, LANES):
            _, beams, data_power = _look_up_senders(radio, ru, first)
            amplitude = where(load(radio.serves, ru, first), root(data_power), 0.0)
            for tap in range(taps):
                noise = splat(radio.pilot_noise_std) * load(
                    radio.draws, PILOT_NOISE, ru, tap, first
                )
                heard = gather(signal, _pilot_cell(radio, ru, tap, first)) + noise
                store_split(
                    where(beams > tap, heard * amplitude, 0j), radio.estimate, ru, tap, first
                )


@inline
def _look_up_senders(radio: WideRadio, ru: int, first: int) -> tuple[Any, Any, Any]:
    """Eight senders, the numbers of their beams at the RU, and their p."""
    ue = load(radio.sender, first)
    beams = gather(flat(radio.beam_count), ue * len(radio.serves) + ru)
    return ue, beams, gather(radio.power[DATA], ue)


@inline
def _pilot_cell(radio: WideRadio, ru: int, tap: int, first: int) -> Any:
    """Where a tap of eight senders arrives in the flat `pilot_signal`."""
    beams, pilots = radio.pilot_signal.shape
    beam = load(radio.link_beam, ru, first) + tap
    return where(beam < beams, beam, beam - beams) * pilots + load(radio.pilot, first)


@stage
def listen(radio: WideRadio) -> None:
    """Steps 6 and 7: add to the senders' `information`."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        for lane in range(weigh_clusters(radio, first)):
            _hear(radio, first + lane, lane)


@inline
def weigh_clusters(radio: WideRadio, first: int) -> int:
    """Step 6 for the senders in the eight places from `first` on. Returns their number."""
    short_loops()
    lanes = min(LANES, radio.num_senders - first)
    size = greatest(where(count_from(0) < lanes, load(radio.cluster_size, first), 0))
    _blank_systems(radio, first, size)
    for lane in range(lanes):
        _respond(radio, first + lane, lane)
        _pose_system(radio, first + lane, lane)
    solve_systems(radio, first, size)
    return lanes


@stage
def _respond(radio: WideRadio, place: int, lane: int) -> None:
    """vᴴĥ[j] and vᴴh[j] for all senders j, with this UE's local combiner v at each member."""
    short_loops()
    for member in range(radio.cluster_size[place]):
        ru = radio.cluster[member, place]
        own = radio.combiner[radio.link_number[ru, place]]
        for first in range(0, radio.num_senders, LANES):
            known, true = splat(0j), splat(0j)
            for tap in range(radio.channel.shape[1]):
                combiner = conj(gather(own[tap:], radio.link_beam[ru, first:]))
                known = add_product(known, combiner, load_split(radio.estimate, ru, tap, first))
                true = add_product(true, combiner, load_split(radio.channel, ru, tap, first))
            store_split(known, radio.known_response, member, first)
            store_split(true, radio.true_response, lane, member, first)


@inline
def _blank_systems(radio: WideRadio, first: int, size: int) -> None:
    short_loops()
    for row in range(size):
        store(1.0, radio.floor, row, first)
        store_split(0j, radio.weight, row, first)
        for column in range(row + 1):
            store_split(0j, radio.system, row, column, 0)


@inline
def _pose_system(radio: WideRadio, place: int, lane: int) -> None:
    short_loops()
    response, senders = radio.known_response, radio.num_senders
    for row in range(radio.cluster_size[place]):
        noise = radio.unknown_power[radio.cluster[row, place]] * _combiner_power(radio, place, row)
        radio.floor[row, place] = noise
        for part in (REAL, IMAG):
            radio.weight[row, part, place] = response[row, part, place]
        for column in range(row + 1):
            entry = splat(0j)
            for first in range(0, senders, LANES):
                other = conj(load_split(response, column, first))
                entry = add_product(entry, load_split(response, row, first), other)
            summed = total(entry)
            radio.system[row, column, REAL, lane] = summed.real
            radio.system[row, column, IMAG, lane] = summed.imag


@inline
def _hear(radio: WideRadio, place: int, lane: int) -> None:
    """SINR = |uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|²), over the other senders j."""
    short_loops()
    noise = 0.0
    for member in range(radio.cluster_size[place]):
        noise += link_power(radio, place, member)
    signal = interference = splat(0.0)
    for first in range(0, radio.num_senders, LANES):
        power = heard_power(radio, place, lane, first)
        signal += where(count_from(first) == place, power, 0.0)
        interference += where(count_from(first) == place, 0.0, power)
    add_information(radio, place, total(signal) / (noise + total(interference)))


@inline
def link_power(radio: WideRadio, place: int, member: int) -> Any:
    """‖u[l,k]‖² = |w|²·‖v‖²."""
    weight = conjugate_weight(radio, member, place)
    return (weight.real**2 + weight.imag**2) * _combiner_power(radio, place, member)


@inline
def _combiner_power(radio: WideRadio, place: int, member: int) -> Any:
    return radio.combiner_power[radio.link_number[radio.cluster[member, place], place]]


@inline
def heard_power(radio: WideRadio, place: int, lane: int, first: int) -> Any:
    """|uᴴh[j]|² for the eight senders j from `first` on."""
    short_loops()
    heard = splat(0j)
    for member in range(radio.cluster_size[place]):
        response = load_split(radio.true_response, lane, member, first)
        heard = add_product(heard, conjugate_weight(radio, member, place), response)
    return squared(heard)


# Step 5, local LMMSE: v = (σ²I + Σ ĥĥᴴ)⁻¹ ĥ at each RU
#
# A support is a run of neighbouring beams, so the covariance is a band that wraps around at the
# corners. Eight RUs factorise theirs side by side. Each then solves for its UEs side by side.


@stage
def _combine_locally(radio: WideRadio) -> None:
    """Set `combiner` and its squared norm `combiner_power` for every link that is served."""
    short_loops()
    rus, reach, links = len(radio.serves), radio.channel.shape[1] - 1, 0
    for group in range(0, rus, LANES):
        noise = gather(radio.unknown_power, smaller(count_from(group), rus - 1))
        set_diagonal(radio.covariance, noise, reach)
        for lane in range(min(LANES, rus - group)):
            _add_estimates(radio, group + lane, lane)
        factorise(radio.covariance, noise, reach)
        for lane in range(min(LANES, rus - group)):
            _pose_right_sides(radio, group + lane, lane, links)
            _substitute(radio, lane, reach)
            _keep_combiners(radio, radio.num_served[lane], links)
            links += radio.num_served[lane]


@inline
def _add_estimates(radio: WideRadio, ru: int, lane: int) -> None:
    """List the places that the RU serves, and add their ĥĥᴴ to its `covariance`."""
    short_loops()
    served, count = radio.served[lane], 0
    for place in range(radio.num_senders):
        served[count] = place
        count += radio.serves[ru, place]
    radio.num_served[lane] = count
    for place in served[:count]:
        for tap in range(radio.channel.shape[1]):
            row, estimate = _tap_of(radio, ru, place, tap)
            for other in range(tap + 1):
                column, other_estimate = _tap_of(radio, ru, place, other)
                product = estimate * other_estimate.conjugate()
                entry = radio.covariance[max(row, column), min(row, column)]
                entry[REAL, lane] += product.real
                entry[IMAG, lane] += product.imag if column <= row else -product.imag


@inline
def _tap_of(radio: WideRadio, ru: int, place: Any, tap: int) -> tuple[Any, complex]:
    """A tap's beam, and its estimate."""
    beam, parts = radio.link_beam[ru, place] + tap, radio.estimate[ru, tap]
    wrapped = beam if beam < radio.antennas else beam - radio.antennas
    return np.uint64(wrapped), complex(parts[REAL, place], parts[IMAG, place])


@inline
def _pose_right_sides(radio: WideRadio, ru: int, lane: int, links: int) -> None:
    """Put one estimate into each column of `local_solution`, and number the links."""
    short_loops()
    solution, count = radio.local_solution, radio.num_served[lane]
    for first in range(0, count, LANES):
        for beam in range(len(solution)):
            store_split(0j, solution, beam, first)
    for index in range(count):
        place = radio.served[lane, index]
        radio.link_number[ru, place] = links + index
        for tap in range(radio.channel.shape[1]):
            beam, estimate = _tap_of(radio, ru, place, tap)
            solution[beam, REAL, index], solution[beam, IMAG, index] = estimate.real, estimate.imag


@stage
def _substitute(radio: WideRadio, lane: int, reach: int) -> None:
    """Turn `local_solution` into the combiners, by forward and back substitution."""
    short_loops()
    factor, solution, count = radio.covariance, radio.local_solution, radio.num_served[lane]
    for row in range(len(factor)):
        for column in range(first_column(factor, reach, row), row):
            entry = complex(-factor[row, column, REAL, lane], -factor[row, column, IMAG, lane])
            _add_row(solution[row], entry, solution[column], count)
        _scale_row(solution[row], factor[row, row, REAL, lane], count)
    for row in range(len(factor) - 1, -1, -1):
        _scale_row(solution[row], factor[row, row, REAL, lane], count)
        for column in range(first_column(factor, reach, row), row):
            entry = complex(-factor[row, column, REAL, lane], factor[row, column, IMAG, lane])
            _add_row(solution[column], entry, solution[row], count)


@inline
def _add_row(target: Floats, factor: complex, source: Floats, count: int) -> None:
    if factor:  # Wherever no support spans two beams, the band falls apart.
        for first in range(0, count, LANES):
            summed = add_product(load_split(target, first), factor, load_split(source, first))
            store_split(summed, target, first)


@inline
def _scale_row(row: Floats, factor: float, count: int) -> None:
    for first in range(0, count, LANES):
        store_split(load_split(row, first) * factor, row, first)


@stage
def _keep_combiners(radio: WideRadio, count: int, links: int) -> None:
    """Turn the columns of `local_solution` into rows of `combiner`, from `links` on."""
    short_loops()
    solution, combiners = radio.local_solution, radio.combiner.view(np.float64)
    for first in range(0, count, LANES):
        power = splat(0.0)
        for beam in range(radio.antennas):
            power += squared(load_split(solution[beam], first))
        store(power, radio.combiner_power, links + first)
        rows = solution.reshape(2 * len(solution), solution.shape[2])
        for part in range(0, len(radio.wrapped_rows), LANES):
            transpose(rows, radio.wrapped_rows, combiners[links + first :], first, part)
