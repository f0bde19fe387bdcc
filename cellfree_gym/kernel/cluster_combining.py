"""Cluster weights and the mutual information that they achieve.

Each UE has a small Hermitian system, w = (diag(σ²‖v‖²) + GGᴴ)⁻¹ a. Eight UEs solve theirs together,
one per lane, and a smaller cluster is filled up with rows of the identity. Here G keeps the UE's
own column a: by the Sherman-Morrison formula that only scales w, which no SINR notices.

All of it is in 64 bits. Nulling an interferer 80 dB above the noise leaves 32 bits no digit.
"""

import math

import numpy as np

from cellfree_gym.arrays import Complexes
from cellfree_gym.kernel.association import single_beam
from cellfree_gym.kernel.jit import inline, stage
from cellfree_gym.kernel.lanes import (
    LANES,
    add_product,
    conj,
    count_from,
    larger,
    load,
    negative,
    real,
    splat,
    squared,
    store,
    total,
    where,
)
from cellfree_gym.kernel.state import State


@stage
def combine_clusters(state: State) -> None:
    """Set `mutual_information` for the senders."""
    for first in range(0, state.num_senders, LANES):
        lanes = min(LANES, state.num_senders - first)
        size = 0
        for lane in range(lanes):
            size = max(size, state.cluster_size[first + lane])
        _blank_systems(state, size)
        for lane in range(lanes):
            _pose_system(state, first + lane, lane)
        _solve_systems(state, size)
        for lane in range(lanes):
            sinr = _true_sinr(state, first + lane, lane)
            state.mutual_information[state.sender[first + lane]] = math.log1p(sinr) / math.log(2)


@stage
def _respond(state: State, place: int, channels: Complexes) -> None:
    """`response[member, j]` = vᴴ·channels[j], for this UE's local combiner v at each member."""
    senders = state.num_senders
    for member in range(state.cluster_size[place]):
        ru = state.cluster[place, member]
        if single_beam(state):
            beam = state.link_beam[ru, place]
            for first in range(0, senders, LANES):
                in_beam = load(state.link_beam, ru, first) == beam
                store(
                    where(in_beam, load(channels, ru, 0, first), 0j), state.response, member, first
                )
        else:
            combiner = state.combiner[place, member]
            for other in range((senders + LANES - 1) // LANES * LANES):
                start, value = np.uint64(state.link_beam[ru, other]), 0j
                for tap in range(channels.shape[1]):
                    value += combiner[start + np.uint64(tap)].conjugate() * channels[ru, tap, other]
                state.response[member, other] = value


@inline
def _combiner_power(state: State, place: int, member: int) -> float:
    return 1.0 if single_beam(state) else state.combiner_power[place, member]


@inline
def _blank_systems(state: State, size: int) -> None:
    for row in range(size):
        store(1.0, state.floor, row, 0)
        store(0j, state.weight, row, 0)
        for column in range(row + 1):
            store(0j, state.system, row, column, 0)


@stage
def _pose_system(state: State, place: int, lane: int) -> None:
    """The lower triangle of GGᴴ, the noise on its diagonal as `floor`, and a as `weight`."""
    _respond(state, place, state.estimate)
    response, senders = state.response, state.num_senders
    for row in range(state.cluster_size[place]):
        noise = state.unknown_power[state.cluster[place, row]]
        state.floor[row, lane] = noise * _combiner_power(state, place, row)
        state.weight[row, lane] = response[row, place]
        for column in range(row + 1):
            entry = splat(0j)
            for first in range(0, senders, LANES):
                entry = add_product(
                    entry, load(response, row, first), conj(load(response, column, first))
                )
            state.system[row, column, lane] = total(entry)


@stage
def _solve_systems(state: State, size: int) -> None:
    """LDLᴴ in place, and substitution. No pivot is truly below its row's noise."""
    system, weight, floor = state.system, state.weight, state.floor
    for step in range(size):
        noise = load(floor, step, 0)
        scale = 1.0 / larger(real(load(system, step, step, 0)) + noise, noise)
        known = load(weight, step, 0)
        store(known * scale, weight, step, 0)
        # Upwards, so that the rows above still hold their column unscaled.
        for row in range(size - 1, step, -1):
            factor = negative(load(system, row, step, 0) * scale)
            for column in range(step + 1, row + 1):
                above = conj(load(system, column, step, 0))
                store(
                    add_product(load(system, row, column, 0), factor, above), system, row, column, 0
                )
            store(add_product(load(weight, row, 0), factor, known), weight, row, 0)
            store(factor, system, row, step, 0)
    for step in range(size - 1, 0, -1):
        known = load(weight, step, 0)
        for row in range(step):
            factor = conj(load(system, step, row, 0))
            store(add_product(load(weight, row, 0), factor, known), weight, row, 0)


@stage
def _true_sinr(state: State, place: int, lane: int) -> float:
    """|uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|²), on the true channels of all senders."""
    _respond(state, place, state.channel)
    size, noise = state.cluster_size[place], 0.0
    for member in range(size):
        weight = state.weight[member, lane]
        noise += (weight.real**2 + weight.imag**2) * _combiner_power(state, place, member)
    signal, interference = splat(0.0), splat(0.0)
    for first in range(0, state.num_senders, LANES):
        heard = splat(0j)
        for member in range(size):
            weight = state.weight[member, lane].conjugate()
            heard = add_product(heard, weight, load(state.response, member, first))
        own = count_from(first) == place
        signal += where(own, squared(heard), 0.0)
        interference += where(own, 0.0, squared(heard))
    return total(signal) / (noise + total(interference))  # type: ignore[no-any-return]
