"""Everything that a compiled slot reads and writes.

The UEs that transmit in a slot get *places* 0, 1, ... in the slot's random order. Arrays of one
slot have the place as their last axis, so that one vector instruction covers eight UEs. A link's
*taps* are the beams of its support, from its first beam on; links with fewer beams than the widest
have zeros in the rest. A *member* is a position in a UE's cluster.
"""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.interface.observation import row_width
from cellfree_gym.kernel.compiler import LANES, Record, padded
from cellfree_gym.network.links import Links

# Numba tests each signed index for being negative, and spares unsigned ones.
Indices: TypeAlias = NDArray[np.uint32]

REAL, IMAG = 0, 1
"""Along the axis "part". Kept apart, the two load straight into a vector register each."""

_MOST_DIRECT_CELLS = 2**14


class State(Record):
    # The config
    max_active: int
    num_pilots: int
    contamination_weight: float
    spread_pilots: int
    pilot_noise_std: float
    data_share: float
    window_slots: float
    alpha: float

    # The episode
    covered: Annotated[Bools, "ue"]
    gain: Annotated[Floats, "ue", "ru"]
    first_beam: Annotated[Indices, "ue", "ru"]
    beam_count: Annotated[Indices, "ue", "ru"]
    by_strength: Annotated[Indices, "ue", "ru"]
    usable_count: Annotated[Indices, "ue"]
    streams: Annotated[NDArray[np.uint64], "pair"]

    # The last slot's schedule
    scores: Annotated[Floats, "ue"]
    num_active: int
    order: Annotated[Indices, "ue"]
    num_senders: int
    sender: Annotated[Indices, "place"]
    pilot: Annotated[Indices, "place"]
    serves: Annotated[Indices, "ru", "place"]

    # The rate memory
    history: Annotated[Floats32, "ue", "sample"]
    ranked: Annotated[Floats32, "ue", "ranked_sample"]
    samples_seen: Annotated[NDArray[np.int64], "ue"]
    oldest: Annotated[Indices, "ue"]
    rate: Annotated[Floats, "ue"]
    expected_rate: Annotated[Floats, "ue"]

    # What a slot reports
    active: Annotated[Bools, "ue"]
    allocated_rates: Annotated[Floats, "ue"]
    mutual_information: Annotated[Floats, "ue"]
    service_rates: Annotated[Floats, "ue"]
    throughput: Annotated[Floats, "ue"]
    wait_slots: Annotated[Floats, "ue"]
    slots: Annotated[NDArray[np.int64], "one"]
    utility: float
    reward: Annotated[Floats, "one"]
    observation: Annotated[Floats32, "ue", "column"]

    # From here on it is `SCRATCH`. First, for the choice of UEs, pilots and clusters
    askers: Annotated[Indices, "ue"]
    ranking: Annotated[Floats, "pair", "ue"]
    contamination: Annotated[Floats, "port", "pilot"]
    pilot_rank: Annotated[Floats, "pilot"]
    leader_rank: Annotated[Indices, "place"]
    cluster: Annotated[Indices, "place", "member_and_spare"]
    cluster_size: Annotated[Indices, "place"]
    link_gain: Annotated[Floats, "ru", "place"]
    link_beam: Annotated[Indices, "ru", "place"]

    # Reception
    draws: Annotated[NDArray[np.complex64], "pair", "ru", "tap", "place"]
    pilot_signal: Annotated[Complexes, "beam", "pilot"]
    unknown_power: Annotated[Floats, "ru"]
    system: Annotated[Floats, "block", "member", "member", "part", "lane"]
    floor: Annotated[Floats, "member", "lane"]
    weight: Annotated[Floats, "member", "part", "lane"]
    heard: Annotated[Floats, "part", "place"]

    # Reception when every support is one beam; empty otherwise
    port_channel: Annotated[Floats, "ru", "part", "narrow_place"]
    member_port: Annotated[Indices, "narrow_place", "member_and_spare"]
    member_estimate: Annotated[Floats, "member_and_spare", "part", "narrow_place"]
    member_noise: Annotated[Floats, "member_and_spare", "narrow_place"]
    pair_last: Annotated[Indices, "cell"]
    pair_key: Annotated[NDArray[np.uint64], "hashed_cell"]
    chain: Annotated[Indices, "pair", "entry"]

    # Reception for supports of several beams; empty otherwise
    channel: Annotated[Complexes, "ru", "tap", "wide_place"]
    estimate: Annotated[Complexes, "ru", "tap", "wide_place"]
    served: Annotated[Indices, "wide_place"]
    covariance: Annotated[Complexes, "wide_beam", "wide_beam"]
    local_solution: Annotated[Complexes, "beam", "wide_place"]
    combiner: Annotated[Complexes, "wide_place", "member", "wrapped_beam"]
    combiner_power: Annotated[Floats, "wide_place", "member"]
    known_response: Annotated[Floats, "member", "part", "wide_place"]
    true_response: Annotated[Floats, "lane", "member", "part", "wide_place"]


SCRATCH = tuple(State.fields)[tuple(State.fields).index("askers") :]
"""No result depends on what a slot leaves in these, so envs that take turns can share them."""


def new_state(config: Config, links: Links) -> State:
    """The state at the start of an episode, with an empty rate memory."""
    max_active = min(config.max_active, config.num_ues)
    # An unused pilot is free and clean, so n UEs never get beyond the first n pilots.
    num_pilots = min(config.pilot_length, max_active)
    taps = int(links.beam_count.max())
    narrow, wide = taps == 1, taps > 1
    places, members = padded(max_active), min(config.max_cluster_size, config.num_rus)
    ports, entries = config.num_rus * config.num_antennas, max_active * members * (members + 1) // 2
    hashed_cells = 1 << (3 * entries).bit_length()
    hashed = ports**2 > max(4 * hashed_cells, _MOST_DIRECT_CELLS)
    state = State(
        ue=config.num_ues,
        ru=config.num_rus,
        beam=config.num_antennas,
        port=ports,
        tap=taps,
        place=places,
        pilot=padded(num_pilots),
        member=members,
        member_and_spare=members + 1,
        block=places // LANES if narrow else 1,
        narrow_place=narrow * places,
        entry=narrow * entries,
        cell=narrow * (hashed_cells if hashed else ports**2),
        hashed_cell=narrow * hashed * hashed_cells,
        wide_place=wide * places,
        wide_beam=wide * config.num_antennas,
        wrapped_beam=config.num_antennas + taps,
        part=2,
        sample=config.rate_memory,
        ranked_sample=padded(config.rate_memory) + 2 * LANES,
        column=row_width(config),
        lane=LANES,
        pair=2,
        one=1,
    )
    state.max_active = max_active
    state.num_pilots = num_pilots
    state.contamination_weight = config.pilot_choice == "least_contaminated"
    state.spread_pilots = config.pilot_choice != "first_free"
    state.pilot_noise_std = config.pilot_length**-0.5
    state.data_share = config.data_share
    state.window_slots = config.reward_window_slots
    state.alpha = config.alpha
    state.covered = links.covered
    state.gain = links.gain.T
    state.first_beam[:] = links.first_beam.T
    state.beam_count[:] = links.beam_count.T
    state.by_strength[:] = links.by_strength.T
    state.usable_count = links.usable.sum(axis=0)
    state.ranked[:, :LANES] = np.inf
    return state
