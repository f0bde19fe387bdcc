"""The cluster weights w = (diag(σ²‖v‖²) + GGᴴ)⁻¹ a, for eight UEs at a time, one per lane.

A smaller cluster is filled up with noise alone, where w = 0. G keeps the UE's own column a: by the
Sherman-Morrison formula that only scales w, which no SINR notices.

All of it is in 64 bits. Nulling an interferer 80 dB above the noise leaves 32 bits no digit.
"""

import math

from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    count_from,
    inline,
    larger,
    load,
    load_split,
    negative,
    real,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.radio.state import IMAG, REAL, Radio


@inline
def largest_cluster(radio: Radio, first: int) -> int:
    """Among the eight senders from `first` on."""
    short_loops()
    size = 0
    for place in range(first, min(first + LANES, radio.num_senders)):
        size = max(size, radio.cluster_size[place])
    return size


@stage
def solve_systems(radio: Radio, block: int, size: int) -> None:
    """Turn `weight` from a into w, given σ²‖v‖² in `floor` and GGᴴ's lower triangle in `system`.

    The LDLᴴ factorisation leaves −L below the diagonal, DLᴴ above it, and 1/D in `floor`.
    No pivot is truly below its row's noise.
    """
    short_loops()
    system, weight = radio.system[block], radio.weight
    for step in range(size):
        noise = load(radio.floor, step, 0)
        pivot, known = load_split(system, step, step, 0), load_split(weight, step, 0)
        for inner in range(step):
            factor = load_split(system, step, inner, 0)
            pivot = add_product(pivot, factor, load_split(system, inner, step, 0))
            known = add_product(known, factor, load_split(weight, inner, 0))
        scale = 1.0 / larger(real(pivot) + noise, noise)
        store_split(known, weight, step, 0)
        store(scale, radio.floor, step, 0)
        for row in range(step + 1, size):
            entry = load_split(system, row, step, 0)
            for inner in range(step):
                factor = load_split(system, row, inner, 0)
                entry = add_product(entry, factor, load_split(system, inner, step, 0))
            store_split(conj(entry), system, step, row, 0)
            store_split(negative(entry * scale), system, row, step, 0)
    for step in range(size - 1, -1, -1):
        known = load_split(weight, step, 0) * load(radio.floor, step, 0)
        for row in range(size - 1, step, -1):
            factor = conj(load_split(system, row, step, 0))
            known = add_product(known, factor, load_split(weight, row, 0))
        store_split(known, weight, step, 0)


@inline
def conjugate_weight(radio: Radio, member: int, lane: int) -> complex:
    return complex(radio.weight[member, REAL, lane], -radio.weight[member, IMAG, lane])


@inline
def report_information(radio: Radio, place: int, noise: float) -> None:
    """I = log2(1 + |uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|²)), from uᴴh in `heard`, which it clears."""
    short_loops()
    heard, interference = radio.heard, splat(0.0)
    signal = heard[place].real ** 2 + heard[place].imag ** 2
    for first in range(0, radio.num_senders, LANES):
        interference += where(count_from(first) == place, 0.0, squared(load(heard, first)))
        store(0j, heard, first)
    add_information(radio, place, signal / (noise + total(interference)))


@inline
def add_information(radio: Radio, place: int, sinr: float) -> None:
    nats = math.log(1 + sinr) if sinr > 1e-6 else math.log1p(sinr)  # log1p takes thrice as long.
    radio.information[radio.sender[place]] += nats * radio.information_per_nat
