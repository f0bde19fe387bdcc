"""The cluster weights w = (diag(σ²‖v‖²) + GGᴴ)⁻¹ a, for eight UEs at a time, one per lane.

A smaller cluster is filled up with noise alone, where w = 0. G keeps the UE's own column a: by the
Sherman-Morrison formula that only scales w, which no SINR notices.
"""

import math

from cellfree_gym.kernel.association import BeamRadio
from cellfree_gym.kernel.compiler import (
    add_product,
    conj,
    inline,
    larger,
    load,
    load_split,
    negative,
    real,
    short_loops,
    stage,
    store,
    store_split,
)
from cellfree_gym.kernel.state import IMAG, REAL, Radio


@stage
def solve_systems(radio: BeamRadio, first: int, size: int) -> None:
    """Turn `weight` from a into w, given σ²‖v‖² in `floor` and GGᴴ's lower triangle in `system`.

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
def conjugate_weight(radio: BeamRadio, member: int, place: int) -> complex:
    return complex(radio.weight[member, REAL, place], -radio.weight[member, IMAG, place])


@inline
def add_information(radio: Radio, place: int, sinr: float) -> None:
    nats = math.log(1 + sinr) if sinr > 1e-6 else math.log1p(sinr)  # log1p takes thrice as long.
    radio.information[radio.sender[place]] += nats * radio.information_per_nat
