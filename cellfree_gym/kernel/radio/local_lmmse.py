"""Local LMMSE for supports of several beams: v = (σ²I + Σ ĥĥᴴ)⁻¹ ĥ at each RU.

A support is a run of neighbouring beams, so the covariance is a band that wraps around at the
corners. Its LDLᴴ factor keeps to the band, but for the last rows, which the wrap fills.
"""

from cellfree_gym.kernel.compiler import LANES, add_product, inline, load, short_loops, stage, store
from cellfree_gym.kernel.radio.association import beam_of
from cellfree_gym.kernel.state import State


@stage
def combine_locally(state: State) -> None:
    """Set `combiner` and its squared norm `combiner_power` for every member of every cluster."""
    short_loops()
    for ru in range(len(state.serves)):
        count = 0
        for place in range(state.num_senders):
            state.served[count] = place
            count += state.serves[ru, place] > 0
        if count:
            _pose_system(state, ru, count)
            _factorise(state, state.unknown_power[ru])
            _solve(state, count)
            _hand_to_clusters(state, ru, count)


@inline
def _first_column(state: State, row: int) -> int:
    reach: int = state.channel.shape[1] - 1
    return max(row - reach, 0) if row < len(state.covariance) - reach else 0


@inline
def _pose_system(state: State, ru: int, count: int) -> None:
    """The covariance's lower triangle, and one estimate per column of `local_solution`."""
    short_loops()
    covariance = state.covariance
    for row in range(len(covariance)):
        for column in range(_first_column(state, row), row):
            covariance[row, column] = 0
        covariance[row, row] = state.unknown_power[ru]
        for first in range(0, count, LANES):
            store(0j, state.local_solution, row, first)
    for index in range(count):
        place = state.served[index]
        ue = state.sender[place]
        for tap in range(state.beam_count[ue, ru]):
            beam, estimate = beam_of(state, ue, ru, tap), state.estimate[ru, tap, place]
            state.local_solution[beam, index] = estimate
            for other in range(tap + 1):
                other_beam = beam_of(state, ue, ru, other)
                product = estimate * state.estimate[ru, other, place].conjugate()
                if other_beam <= beam:
                    covariance[beam, other_beam] += product
                else:
                    covariance[other_beam, beam] += product.conjugate()


@inline
def _factorise(state: State, noise: float) -> None:
    """In place: L below the diagonal, and 1/D on it. No pivot is truly below the noise."""
    short_loops()
    matrix = state.covariance
    for row in range(len(matrix)):
        start = _first_column(state, row)
        for column in range(start, row):
            entry = matrix[row, column]
            for inner in range(max(start, _first_column(state, column)), column):
                entry -= matrix[row, inner] * matrix[column, inner].conjugate()
            matrix[row, column] = entry
        pivot = matrix[row, row].real
        for column in range(start, row):
            entry, scale = matrix[row, column], matrix[column, column].real
            pivot -= (entry.real**2 + entry.imag**2) * scale
            matrix[row, column] = complex(entry.real * scale, entry.imag * scale)
        matrix[row, row] = 1 / max(pivot, noise)


@inline
def _solve(state: State, count: int) -> None:
    """Forward and back substitution, with the RU's UEs along the lanes."""
    short_loops()
    factor, solution = state.covariance, state.local_solution
    for row in range(len(factor)):
        for first in range(0, count, LANES):
            value = load(solution, row, first)
            for column in range(_first_column(state, row), row):
                value = add_product(value, -factor[row, column], load(solution, column, first))
            store(value, solution, row, first)
    for row in range(len(factor)):
        for first in range(0, count, LANES):
            store(load(solution, row, first) * factor[row, row].real, solution, row, first)
    for row in range(len(factor) - 1, 0, -1):
        for column in range(_first_column(state, row), row):
            entry = -factor[row, column].conjugate()
            for first in range(0, count, LANES):
                value = load(solution, column, first)
                store(
                    add_product(value, entry, load(solution, row, first)), solution, column, first
                )


@inline
def _hand_to_clusters(state: State, ru: int, count: int) -> None:
    """Each combiner is followed by its own start, so that a run of beams need not wrap."""
    short_loops()
    beams = len(state.covariance)
    for index in range(count):
        place, member = state.served[index], 0
        while state.cluster[place, member] != ru:
            member += 1
        combiner, power = state.combiner[place, member], 0.0
        for beam in range(beams):
            combiner[beam] = value = state.local_solution[beam, index]
            power += value.real**2 + value.imag**2
        for beam in range(beams, len(combiner)):
            combiner[beam] = combiner[beam - beams]
        state.combiner_power[place, member] = power
