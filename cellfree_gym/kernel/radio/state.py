"""Everything that the radio stages read and write.

The UEs that transmit in a slot get *places* 0, 1, ... in the slot's random order. Arrays of one
slot have the place as their last axis, so that one vector instruction covers eight UEs. A *port* is
one beam of one RU. A link's *taps* are the beams of its support, from its first on; links with
fewer beams than the widest have zeros in the rest. A *member* is a position in a UE's cluster.
"""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Floats32, Indices, Ints
from cellfree_gym.kernel.compiler import LANES, Record

REAL, IMAG = 0, 1
"""Along the axis "part". Kept apart, the two load straight into a vector register each."""

TILE = 5 * LANES
"""So many complex numbers of 32 bits fit the 16 registers of AVX2, beside their operands."""

Reals: TypeAlias = NDArray[np.floating]
ComplexReals: TypeAlias = NDArray[np.complexfloating]
"""In the precision of the record's class."""


class Radio(Record):
    # The config
    antennas: int
    num_pilots: int
    avoids_contamination: int
    spread_pilots: int
    pilot_noise_std: float
    blocks: int
    information_per_nat: float
    """In bits, and for the mean over the blocks."""
    stream: np.uint64

    # The links
    gain: Annotated[Floats, "ue", "padded_ru"]
    first_port: Annotated[Indices, "ue", "padded_ru"]
    beam_count: Annotated[Indices, "ue", "ru"]
    by_strength: Annotated[Indices, "ue", "ru"]
    usable_count: Annotated[Indices, "ue"]
    row_start: Annotated[Indices, "small_port"]
    """In a small network, the first cell of each port's pairs."""

    # Pilots and clusters that last; empty otherwise
    lasting_pilot: Annotated[Indices, "lasting_ue"]
    lasting_cluster: Annotated[Indices, "lasting_ue", "member"]
    lasting_size: Annotated[Indices, "lasting_ue"]
    has_rival: Annotated[Bools, "lasting_ue"]

    # Fading with a past; empty otherwise
    clock: int
    knots_per_slot: float
    fading_key: np.uint64
    doppler_filter: Annotated[Floats, "phase", "knot"]
    knot_weights: Annotated[Floats32, "knot"]
    knots: Annotated[Floats32, "fading_ue", "resource_block", "ru", "tap", "part", "knot"]
    knots_drawn: Annotated[Ints, "fading_ue"]

    # The last slot: who was active, who sent and how, and what came of it
    num_active: int
    order: Annotated[Indices, "ue"]
    power: Annotated[Floats, "ue"]
    num_senders: int
    sender: Annotated[Indices, "place"]
    pilot: Annotated[Indices, "place"]
    serves: Annotated[Bools, "ru", "place"]
    num_member_links: int
    noise_start: np.uint64
    information: Annotated[Floats, "ue"]

    # From here on it is `SCRATCH`. First, for the choice of pilots and clusters
    contamination: Annotated[Floats, "port", "pilot"]
    pilot_rank: Annotated[Floats, "pilot"]
    last_holder: Annotated[Indices, "pilot"]
    earlier_holder: Annotated[Indices, "place"]
    leader_rank: Annotated[Indices, "place"]
    cluster: Annotated[Indices, "member", "place"]
    cluster_size: Annotated[Indices, "place"]

    # Reception
    draws: Annotated[NDArray[np.complex64], "kind", "ru", "tap", "place"]
    pilot_signal: Annotated[ComplexReals, "signal_beam", "pilot"]
    random_words: Annotated[Indices, "pair", "word"]
    unknown_power: Annotated[Floats, "ru"]
    system: Annotated[Floats, "member", "member", "part", "lane"]
    floor: Annotated[Floats, "member", "place"]
    weight: Annotated[Floats, "member", "part", "place"]

    # Reception when every support is one beam; empty otherwise
    sender_power: Annotated[Reals, "narrow_place"]
    link_gain: Annotated[Reals, "lane", "narrow_place"]
    link_port: Annotated[Indices, "lane", "narrow_place"]
    tiles: Annotated[Reals, "narrow_tile", "ru", "three_tiles"]

    # The same by receiver. Then `floor` and `weight` are in that order too.
    size_start: Annotated[Indices, "member_and_spare"]
    receiver_place: Annotated[Indices, "narrow_place"]
    receiver_size: Annotated[Indices, "narrow_place"]
    member_ru: Annotated[Indices, "member", "narrow_place"]
    member_port: Annotated[Indices, "member", "narrow_place"]
    member_link: Annotated[Indices, "member_link"]
    member_noise: Annotated[NDArray[np.complex64], "member_link"]
    cells: Annotated[Indices, "narrow_block", "member", "member", "lane"]
    pair_sums: Annotated[Complexes, "cell"]
    filters: Annotated[Reals, "member", "three", "narrow_place"]
    heard_power: Annotated[Reals, "tile"]
    wanted_power: Annotated[Floats, "narrow_place"]
    unwanted_power: Annotated[Floats, "narrow_place"]

    # The same in a large network; empty otherwise
    port_edge: Annotated[Indices, "large_port"]
    last_cell: Annotated[Indices, "large_port"]
    by_port: Annotated[Indices, "served_link", "pair"]

    # Reception for supports of several beams; empty otherwise
    link_beam: Annotated[Indices, "ru", "wide_place"]
    channel: Annotated[Complexes, "ru", "tap", "wide_place"]
    estimate: Annotated[Complexes, "ru", "tap", "wide_place"]
    served: Annotated[Indices, "wide_place"]
    covariance: Annotated[Complexes, "wide_beam", "wide_beam"]
    local_solution: Annotated[Complexes, "beam", "wide_place"]
    combiner: Annotated[Complexes, "wide_place", "member", "wrapped_beam"]
    combiner_power: Annotated[Floats, "wide_place", "member"]
    known_response: Annotated[Floats, "member", "part", "wide_place"]
    true_response: Annotated[Floats, "lane", "member", "part", "wide_place"]


class SingleRadio(Radio, real=np.float32):
    """For links of one beam and ordinary strength: twice as many channels fit a register.

    The cluster weights keep 64 bits, since a Gram matrix squares the range of the channels.
    """


SCRATCH = tuple(Radio.fields)[tuple(Radio.fields).index("contamination") :]
"""A slot reads stale numbers in these only to mask them, and finds all their indices in range.
So envs that take turns can share these, if all their shapes and types agree."""
