"""Local LMMSE for supports of several beams: v = (σ²I + Σ ĥĥᴴ)⁻¹ ĥ at each RU.

A support is a run of neighbouring beams, so the covariance is a band that wraps around at the
corners. Its LDLᴴ factor keeps to the band, but for the last rows, which the wrap fills.
"""

from cellfree_gym.kernel.compiler import LANES, add_product, inline, load, short_loops, stage, store
from cellfree_gym.kernel.radio.association import beam_of
from cellfree_gym.kernel.radio.state import Radio


@stage
def combine_locally(radio: Radio) -> None:
    """Set `combiner` and its squared norm `combiner_power` for every member of every cluster."""
    short_loops()
    for ru in range(len(radio.serves)):
        count = 0
        for place in range(radio.num_senders):
            radio.served[count] = place
            count += radio.serves[ru, place]
        if count:
            _pose_system(radio, ru, count)
            _factorise(radio, radio.unknown_power[ru])
            _solve(radio, count)
            _hand_to_clusters(radio, ru, count)


@inline
def _first_column(radio: Radio, row: int) -> int:
    reach: int = radio.channel.shape[1] - 1
    return max(row - reach, 0) if row < len(radio.covariance) - reach else 0


@inline
def _pose_system(radio: Radio, ru: int, count: int) -> None:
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
def _factorise(radio: Radio, noise: float) -> None:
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
def _solve(radio: Radio, count: int) -> None:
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
def _hand_to_clusters(radio: Radio, ru: int, count: int) -> None:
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
