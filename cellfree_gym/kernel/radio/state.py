"""Everything that the radio stages read and write.

The UEs that transmit in a slot get *places* 0, 1, ... in the slot's random order. Arrays of one
slot have the place as their last axis, so that one vector instruction covers eight UEs. A link's
*taps* are the beams of its support, from its first beam on; links with fewer beams than the widest
have zeros in the rest. A *member* is a position in a UE's cluster.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Complexes, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import LANES, Record, padded
from cellfree_gym.network.links import Links
from cellfree_gym.physics.doppler import KNOTS, PHASES, doppler_filter, knots_per_slot

REAL, IMAG = 0, 1
"""Along the axis "part". Kept apart, the two load straight into a vector register each."""

PLACE, MEMBER = 0, 1
"""The rows of `served_links`."""

_WORDS_AT_ONCE = 480
_MOST_SMALL_PORTS, _MOST_SMALL_LINKS = 256, 1200
_PILOT_RULES = {"least_contaminated": (1, 1), "least_used": (0, 1), "first_free": (0, 0)}
"""Whether a rule looks at the contamination, and at the number of holders."""


class Radio(Record):
    # The config
    antennas: int
    num_pilots: int
    contamination_weight: float
    spread_pilots: int
    pilot_noise_std: float
    blocks: int
    information_per_nat: float
    """In bits, and for the mean over the blocks."""
    stream: np.uint64

    # The links
    gain: Annotated[Floats, "ue", "ru"]
    first_beam: Annotated[Indices, "ue", "ru"]
    beam_count: Annotated[Indices, "ue", "ru"]
    by_strength: Annotated[Indices, "ue", "ru"]
    usable_count: Annotated[Indices, "ue"]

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
    knot_weights: Annotated[Floats, "knot"]
    knots: Annotated[Floats32, "fading_ue", "resource_block", "ru", "tap", "part", "knot"]
    knots_drawn: Annotated[Ints, "fading_ue"]

    # The last slot: who was active, who sent and how, and what came of it
    num_active: int
    order: Annotated[Indices, "ue"]
    power: Annotated[Floats, "ue"]
    num_senders: int
    sender: Annotated[Indices, "place"]
    pilot: Annotated[Indices, "place"]
    serves: Annotated[Indices, "ru", "place"]
    num_served: int
    noise_start: np.uint64
    information: Annotated[Floats, "ue"]

    # From here on it is `SCRATCH`. First, for the choice of pilots and clusters
    contamination: Annotated[Floats, "port", "pilot"]
    pilot_rank: Annotated[Floats, "pilot"]
    last_holder: Annotated[Indices, "pilot"]
    earlier_holder: Annotated[Indices, "place"]
    leader_rank: Annotated[Indices, "place"]
    cluster: Annotated[Indices, "place", "member_and_spare"]
    cluster_size: Annotated[Indices, "place"]

    # Reception
    draws: Annotated[NDArray[np.complex64], "pair", "ru", "tap", "place"]
    pilot_signal: Annotated[Complexes, "beam", "pilot"]
    random_words: Annotated[Indices, "pair", "word"]
    unknown_power: Annotated[Floats, "ru"]
    system: Annotated[Floats, "block", "member", "member", "part", "lane"]
    floor: Annotated[Floats, "member", "lane"]
    weight: Annotated[Floats, "member", "part", "lane"]
    heard: Annotated[Complexes, "place"]

    # Reception when every support is one beam; empty otherwise
    gains: Annotated[Floats, "narrow_place"]
    link_port: Annotated[Indices, "kept_ru", "narrow_place"]
    link_channel: Annotated[Floats, "kept_ru", "part", "narrow_place"]
    member_port: Annotated[Indices, "narrow_place", "member_and_spare"]
    member_estimate: Annotated[Floats, "member_and_spare", "part", "narrow_place"]
    member_noise: Annotated[Floats, "member_and_spare", "narrow_place"]
    chain: Annotated[Indices, "pair", "entry"]

    # The same in a small network; empty otherwise
    pair_last: Annotated[Indices, "pair_of_ports"]
    own_weight: Annotated[Complexes, "member"]

    # The same in a large one; empty otherwise
    edges: Annotated[Indices, "edge"]
    run_place: Annotated[Indices, "run_link"]
    run_channel: Annotated[Floats, "part", "run_link"]
    run_pilot: Annotated[Indices, "padded_place"]
    served_links: Annotated[Indices, "pair", "served_link"]
    served_noise: Annotated[NDArray[np.complex64], "padded_place"]
    port_last: Annotated[NDArray[np.uint64], "edge"]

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


SCRATCH = tuple(Radio.fields)[tuple(Radio.fields).index("contamination") :]
"""A slot leaves only zeros in `heard`, and elsewhere stale numbers that are finite and in range.
So envs that take turns can share these, if all their shapes agree."""


def new_radio(config: Config, taps: int) -> Radio:
    """Room for links whose supports have up to `taps` beams. `set_links` fills it."""
    max_active = min(config.max_active, config.num_ues)
    lasts, has_past = config.association == "conflict_graph", config.speed_mps is not None
    # An unused pilot is free and clean, so n UEs never get beyond the first n pilots.
    num_pilots = config.pilot_length if lasts else min(config.pilot_length, max_active)
    narrow, wide = taps == 1, taps > 1
    places, members = padded(max_active), min(config.max_cluster_size, config.num_rus)
    ports, entries = config.num_rus * config.num_antennas, max_active * members * (members + 1) // 2
    small = narrow and ports <= _MOST_SMALL_PORTS and config.num_rus * places <= _MOST_SMALL_LINKS
    large = narrow and not small
    radio = Radio(
        ue=config.num_ues,
        ru=config.num_rus,
        beam=config.num_antennas,
        port=ports,
        tap=taps,
        place=places,
        pilot=padded(num_pilots),
        member=members,
        block=places // LANES if narrow else 1,
        narrow_place=narrow * places,
        entry=narrow * entries,
        member_and_spare=members + 1,
        kept_ru=config.num_rus if small else 1,
        pair_of_ports=small * ports**2,
        edge=large * (ports + 1),
        run_link=large * (config.num_rus * max_active + LANES),
        padded_place=large * (max_active + LANES),
        served_link=large * (max_active * members + 1),
        wide_place=wide * places,
        wide_beam=wide * config.num_antennas,
        wrapped_beam=config.num_antennas + taps,
        lasting_ue=lasts * config.num_ues,
        fading_ue=has_past * config.num_ues,
        resource_block=config.resource_blocks,
        phase=has_past * (PHASES + 1),
        knot=KNOTS,
        part=2,
        lane=LANES,
        word=_WORDS_AT_ONCE,
        pair=2,
    )
    radio.antennas = config.num_antennas
    radio.num_pilots = num_pilots
    radio.pilot_noise_std = config.pilot_length**-0.5
    radio.blocks = config.resource_blocks
    radio.information_per_nat = 1 / math.log(2) / config.resource_blocks
    radio.power[:] = 1
    if has_past:
        radio.knots_per_slot, radio.doppler_filter = knots_per_slot(config), doppler_filter()
    return radio


def set_pilot_rule(radio: Radio, name: str) -> None:
    if name not in _PILOT_RULES:
        raise ValueError(f"the compiled path lacks pilot_choice={name!r}: pass backend='numpy'")
    radio.contamination_weight, radio.spread_pilots = _PILOT_RULES[name]


def set_links(radio: Radio, links: Links) -> None:
    if len(radio.knots):  # A tap that moves to another beam needs that beam's knots.
        radio.knots_drawn[(radio.first_beam != links.first_beam.T).any(axis=1)] = 0
    radio.gain = links.gain.T
    radio.first_beam[:] = links.first_beam.T
    radio.beam_count[:] = np.minimum(links.beam_count.T, radio.draws.shape[2])
    radio.by_strength[:] = links.by_strength.T
    radio.usable_count = links.usable.sum(axis=0)


def set_lasting(radio: Radio, pilot: Ints, cluster: Ints) -> None:
    """After `set_links`, since who conflicts follows the beams."""
    radio.lasting_pilot[:] = np.maximum(pilot, 0)
    radio.lasting_cluster[:] = np.maximum(cluster, 0)
    radio.lasting_size = (cluster >= 0).sum(axis=1)
    taps = np.take_along_axis(radio.beam_count, radio.lasting_cluster, axis=1) * (cluster >= 0)
    ue, member, tap = np.nonzero(np.arange(radio.draws.shape[2]) < taps[..., None])
    ru = cluster[ue, member]
    port = ru * radio.antennas + (radio.first_beam[ue, ru] + tap) % radio.antennas
    claims = port * radio.num_pilots + pilot[ue]
    _, claim, claimants = np.unique(claims, return_inverse=True, return_counts=True)
    radio.has_rival = np.bincount(ue, claimants[claim] > 1, len(pilot)) > 0
