"""Small Hermitian systems, eight side by side: those of eight UEs or of eight RUs, one per lane.

A matrix has the axes (row, column, part, lane), and only its lower triangle is given.
"""

import math
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.kernel.association import BeamRadio
from cellfree_gym.kernel.compiler import (
    add_product,
    conj,
    from_parts,
    inline,
    larger,
    load,
    load_split,
    negative,
    real,
    root,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
)
from cellfree_gym.kernel.state import IMAG, REAL, Radio


@stage
def solve_systems(radio: BeamRadio, first: int, size: int) -> None:
    """Step 6: turn `weight` from a into w, given σ²‖v‖² in `floor` and GGᴴ in `system`.

    A smaller cluster is filled up with noise alone, where w = 0. G keeps the UE's own column a: by
    the Sherman-Morrison formula that only scales w, which no SINR notices.

    The LDLᴴ factorisation leaves −L below the diagonal, DLᴴ above it, and 1/D in `floor`.
    No pivot is truly below its row's noise.
    """
    short_loops()
    system, weight = radio.system, radio.weight
    for step in range(size):
        noise = load(radio.floor, step, first)
        pivot, known = load_split(system, step, step, 0), load_split(weight, step, first)
        for inner in range(step):
            factor = load_split(system, step, inner, 0)
            pivot = add_product(pivot, factor, load_split(system, inner, step, 0))
            known = add_product(known, factor, load_split(weight, inner, first))
        scale = 1.0 / larger(real(pivot) + noise, noise)
        store_split(known, weight, step, first)
        store(scale, radio.floor, step, first)
        for row in range(step + 1, size):
            entry = load_split(system, row, step, 0)
            for inner in range(step):
                factor = load_split(system, row, inner, 0)
                entry = add_product(entry, factor, load_split(system, inner, step, 0))
            store_split(conj(entry), system, step, row, 0)
            store_split(negative(entry * scale), system, row, step, 0)
    for step in range(size - 1, -1, -1):
        known = load_split(weight, step, first) * load(radio.floor, step, first)
        for row in range(size - 1, step, -1):
            factor = conj(load_split(system, row, step, 0))
            known = add_product(known, factor, load_split(weight, row, first))
        store_split(known, weight, step, first)


@inline
def first_column(matrix: Floats, reach: int, row: int) -> int:
    """Where a row begins, in a band of `reach` entries beside the diagonal that wraps around.

    Cholesky's factor keeps to the band, but for the last rows, which the wrap fills.
    """
    return max(row - reach, 0) if row < len(matrix) - reach else 0


@inline
def set_diagonal(matrix: Floats, value: Any, reach: int) -> None:
    """Set a band matrix to `value` times I."""
    for row in range(len(matrix)):
        for column in range(first_column(matrix, reach, row), row):
            store_split(0j, matrix, row, column, 0)
        store_split(from_parts(splat(value), 0.0), matrix, row, row, 0)


@stage
def factorise(matrix: Floats, noise: Any, reach: int) -> None:
    """Turn a band matrix into its Cholesky factor, with the diagonal inverted.

    No pivot is truly below the noise.
    """
    short_loops()
    for row in range(len(matrix)):
        own, start = matrix[row], first_column(matrix, reach, row)
        pivot = load(own, row, REAL, 0)
        for column in range(start, row):
            entry, other = load_split(own, column, 0), matrix[np.uint64(column)]
            for inner in range(max(start, first_column(matrix, reach, column)), column):
                known = negative(load_split(own, inner, 0))
                entry = add_product(entry, known, conj(load_split(other, inner, 0)))
            entry *= load(other, column, REAL, 0)
            store_split(entry, own, column, 0)
            pivot -= squared(entry)
        store(1.0 / root(larger(pivot, noise)), own, row, REAL, 0)


@inline
def conjugate_weight(radio: BeamRadio, member: int, place: int) -> complex:
    return complex(radio.weight[member, REAL, place], -radio.weight[member, IMAG, place])


@inline
def add_information(radio: Radio, place: int, sinr: float) -> None:
    nats = math.log(1 + sinr) if sinr > 1e-6 else math.log1p(sinr)  # log1p takes thrice as long.
    radio.information[radio.sender[place]] += nats * radio.information_per_nat
