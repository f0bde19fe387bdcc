"""Fading to mutual information for supports of several beams.

In the beam domain the DFT matrix drops out: a link's channel is one number per beam of its support,
and the subspace projection keeps just those beams of the received pilot.
"""

import math
from typing import Annotated, Any, ClassVar

from cellfree_gym.base.arrays import Complexes, Floats, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.association import BeamRadio
from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    count_from,
    gather,
    greatest,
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
from cellfree_gym.kernel.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.solver import add_information, conjugate_weight, solve_systems
from cellfree_gym.kernel.state import DATA, IMAG, PILOT_AND_DATA, REAL, beam_of


class WideRadio(BeamRadio):
    """The scratch for links of several beams."""

    is_narrow: ClassVar[bool] = False

    data_amplitude: Annotated[Floats, "place"]
    link_beam: Annotated[Indices, "ru", "place"]
    channel: Annotated[Complexes, "ru", "tap", "place"]
    pilot_signal: Annotated[Complexes, "beam", "pilot"]
    estimate: Annotated[Complexes, "ru", "tap", "place"]
    served: Annotated[Indices, "place"]
    covariance: Annotated[Complexes, "beam", "beam"]
    local_solution: Annotated[Complexes, "beam", "place"]
    combiner: Annotated[Complexes, "place", "member", "wrapped_beam"]
    combiner_power: Annotated[Floats, "place", "member"]
    known_response: Annotated[Floats, "member", "part", "place"]
    true_response: Annotated[Floats, "lane", "member", "part", "place"]

    def __init__(self, config: Config, taps: int) -> None:
        super().__init__(config, taps, kind=2, wrapped_beam=config.num_antennas + taps)


@stage
def combine(radio: WideRadio) -> None:
    """Steps 3 to 5: set the true channels, the estimates and the local combiners."""
    _estimate(radio)
    _combine_locally(radio)


@stage
def _estimate(radio: WideRadio) -> None:
    """Set `channel` to √p·h, `estimate` to √p·ĥ, and σ² as `unknown_power`, RU by RU."""
    short_loops()
    signal, channel = radio.pilot_signal, radio.channel
    antennas, senders, noise_std = len(signal), radio.num_senders, radio.pilot_noise_std
    for place in range(senders):
        radio.data_amplitude[place] = math.sqrt(radio.power[DATA, radio.sender[place]])
    for ru in range(len(channel)):
        for beam in range(antennas):
            for first in range(0, signal.shape[1], LANES):
                store(0j, signal, beam, first)
        for tap in range(channel.shape[1]):
            for first in range(0, senders, LANES):
                store(0j, channel, ru, tap, first)
                store(0j, radio.estimate, ru, tap, first)
        unknown = 1.0
        for place in range(senders):
            ue = radio.sender[place]
            gain = radio.gain[ue, ru] * radio.power[PILOT_AND_DATA, ue]
            radio.link_beam[ru, place] = beam_of(radio, ue, ru, 0)
            unknown += gain * radio.power[DATA, ue] * (not radio.serves[ru, place])
            amplitude = math.sqrt(gain * antennas / radio.beam_count[ue, ru])
            for tap in range(radio.beam_count[ue, ru]):
                arriving = amplitude * radio.draws[FADING, ru, tap, place]
                channel[ru, tap, place] = arriving * radio.data_amplitude[place]
                signal[beam_of(radio, ue, ru, tap), radio.pilot[place]] += arriving
        radio.unknown_power[ru] = unknown
        for place in range(senders):
            ue = radio.sender[place]
            for tap in range(radio.beam_count[ue, ru] * radio.serves[ru, place]):
                noise = noise_std * radio.draws[PILOT_NOISE, ru, tap, place]
                heard = signal[beam_of(radio, ue, ru, tap), radio.pilot[place]]
                radio.estimate[ru, tap, place] = (heard + noise) * radio.data_amplitude[place]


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
        for first in range(0, radio.num_senders, LANES):
            known, true = splat(0j), splat(0j)
            for tap in range(radio.channel.shape[1]):
                combiner = conj(
                    gather(radio.combiner[place, member, tap:], radio.link_beam[ru, first:])
                )
                known = add_product(known, combiner, load(radio.estimate, ru, tap, first))
                true = add_product(true, combiner, load(radio.channel, ru, tap, first))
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
        noise = radio.unknown_power[radio.cluster[row, place]] * radio.combiner_power[place, row]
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
    return (weight.real**2 + weight.imag**2) * radio.combiner_power[place, member]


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
# corners. Its LDLᴴ factor keeps to the band, but for the last rows, which the wrap fills.


@stage
def _combine_locally(radio: WideRadio) -> None:
    """Set `combiner` and its squared norm `combiner_power` for every member of every cluster."""
    short_loops()
    for ru in range(len(radio.serves)):
        count = 0
        for place in range(radio.num_senders):
            radio.served[count] = place
            count += radio.serves[ru, place]
        if count:
            _pose_covariance(radio, ru, count)
            _factorise(radio, radio.unknown_power[ru])
            _solve(radio, count)
            _hand_to_clusters(radio, ru, count)


@inline
def _first_column(radio: WideRadio, row: int) -> int:
    reach: int = radio.channel.shape[1] - 1
    return max(row - reach, 0) if row < len(radio.covariance) - reach else 0


@inline
def _pose_covariance(radio: WideRadio, ru: int, count: int) -> None:
    """The covariance's lower triangle, and one estimate per column of `local_solution`."""
    short_loops()
    covariance = radio.covariance
    for row in range(len(covariance)):
        for column in range(_first_column(radio, row), row):
            covariance[row, column] = 0
        covariance[row, row] = radio.unknown_power[ru]
        for first in range(0, count, LANES):
            store(0j, radio.local_solution, row, first)
    for index in range(count):
        place = radio.served[index]
        ue = radio.sender[place]
        for tap in range(radio.beam_count[ue, ru]):
            beam, estimate = beam_of(radio, ue, ru, tap), radio.estimate[ru, tap, place]
            radio.local_solution[beam, index] = estimate
            for other in range(tap + 1):
                other_beam = beam_of(radio, ue, ru, other)
                product = estimate * radio.estimate[ru, other, place].conjugate()
                if other_beam <= beam:
                    covariance[beam, other_beam] += product
                else:
                    covariance[other_beam, beam] += product.conjugate()


@inline
def _factorise(radio: WideRadio, noise: float) -> None:
    """In place: L below the diagonal, and 1/D on it. No pivot is truly below the noise."""
    short_loops()
    matrix = radio.covariance
    for row in range(len(matrix)):
        start = _first_column(radio, row)
        for column in range(start, row):
            entry = matrix[row, column]
            for inner in range(max(start, _first_column(radio, column)), column):
                entry -= matrix[row, inner] * matrix[column, inner].conjugate()
            matrix[row, column] = entry
        pivot = matrix[row, row].real
        for column in range(start, row):
            entry, scale = matrix[row, column], matrix[column, column].real
            pivot -= (entry.real**2 + entry.imag**2) * scale
            matrix[row, column] = complex(entry.real * scale, entry.imag * scale)
        matrix[row, row] = 1 / max(pivot, noise)


@inline
def _solve(radio: WideRadio, count: int) -> None:
    """Forward and back substitution, with the RU's UEs along the lanes."""
    short_loops()
    factor, solution = radio.covariance, radio.local_solution
    for row in range(len(factor)):
        for first in range(0, count, LANES):
            value = load(solution, row, first)
            for column in range(_first_column(radio, row), row):
                value = add_product(value, -factor[row, column], load(solution, column, first))
            store(value, solution, row, first)
    for row in range(len(factor)):
        for first in range(0, count, LANES):
            store(load(solution, row, first) * factor[row, row].real, solution, row, first)
    for row in range(len(factor) - 1, 0, -1):
        for column in range(_first_column(radio, row), row):
            entry = -factor[row, column].conjugate()
            for first in range(0, count, LANES):
                value = load(solution, column, first)
                store(
                    add_product(value, entry, load(solution, row, first)), solution, column, first
                )


@inline
def _hand_to_clusters(radio: WideRadio, ru: int, count: int) -> None:
    """Each combiner is followed by its own start, so that a run of beams need not wrap."""
    short_loops()
    beams = len(radio.covariance)
    for index in range(count):
        place, member = radio.served[index], 0
        while radio.cluster[member, place] != ru:
            member += 1
        combiner, power = radio.combiner[place, member], 0.0
        for beam in range(beams):
            combiner[beam] = value = radio.local_solution[beam, index]
            power += value.real**2 + value.imag**2
        for beam in range(beams, len(combiner)):
            combiner[beam] = combiner[beam - beams]
        radio.combiner_power[place, member] = power
