"""The two records that all stages of a slot share: `Radio` and `Service`. Read this first.

The UEs that transmit in a slot get *places* 0, 1, ... in the slot's random order. Arrays of one
slot have the place as their last axis, so that one vector instruction covers eight UEs. A *port* is
one beam of one RU. A link's *taps* are the beams of its support, from its first on; links with
fewer beams than the widest have zeros in the rest. A *member* is a position in a UE's cluster.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    LANES,
    Record,
    inline,
    padded,
    prefetch,
    short_loops,
)
from cellfree_gym.network.links import Links

REAL, IMAG = 0, 1
"""Along the axis "part". Kept apart, the two load straight into a vector register each."""

PILOT_AND_DATA, DATA, DOWNLINK_WEIGHT = POWER_USES = range(3)
"""Along the axis "use": the factor of g in steps 3 to 7, p for the data alone, and the weight w in
the downlink. The power control sets one of them, and the others stay 1."""

_WORDS_AT_ONCE = 480
_AHEAD = 3
_LINE_BYTES = 64


class Radio(Record):
    """The links, and a slot from its schedule to its mutual informations.

    The subclass of a radio model adds only scratch arrays.
    """

    # The config
    antennas: int
    num_pilots: int
    avoids_contamination: int
    spread_pilots: int
    pilot_noise_std: float
    information_per_nat: float
    draws_fading: int
    """Whether ν is new in each slot. Otherwise an extension puts its own into `draws`."""
    stream: np.uint64

    # The links
    gain: Annotated[Floats, "ue", "padded_ru"]
    first_port: Annotated[Indices, "ue", "padded_ru"]
    beam_count: Annotated[Indices, "ue", "ru"]
    candidates: Annotated[Indices, "ue", "ru"]
    """The RUs that may serve a UE in this slot, the strongest first; or else its cluster, if that
    lasts for many slots. Only `num_candidates` entries count.
    """
    num_candidates: Annotated[Indices, "ue"]

    # The last slot: who was active, who sent and how, and what came of it
    num_active: int
    order: Annotated[Indices, "ue"]
    power: Annotated[Floats, "use", "ue"]
    num_senders: int
    sender: Annotated[Indices, "place"]
    pilot: Annotated[Indices, "place"]
    serves: Annotated[Bools, "ru", "place"]
    noise_start: np.uint64
    information: Annotated[Floats, "ue"]
    ru_load: Annotated[Floats, "ru"]
    """In the downlink, the share of its power limit that each RU spent: the blocks' mean."""

    # From here on it is scratch
    cluster: Annotated[Indices, "member", "place"]
    cluster_size: Annotated[Indices, "place"]
    draws: Annotated[NDArray[np.complex64], "kind", "ru", "tap", "place"]
    random_words: Annotated[Indices, "two", "word"]

    def __init__(self, config: Config, taps: int = 1, **lengths: int) -> None:
        """Make room for links of up to `taps` beams. `set_links` fills it."""
        super().__init__(**radio_axes(config) | {"tap": taps, "kind": 1} | lengths)
        self.antennas = config.num_antennas
        self.pilot_noise_std = config.pilot_length**-0.5
        self.information_per_nat = 1 / math.log(2)
        self.draws_fading = self.power[:] = 1

    def set_links(self, links: Links) -> None:
        rus = len(links.gain)
        self.gain[:, :rus] = links.gain.T
        self.first_port[:, :rus] = links.first_beam.T + self.antennas * np.arange(rus)
        self.beam_count[:] = np.minimum(links.beam_count.T, self.draws.shape[2])
        self.candidates[:] = links.by_strength.T
        self.num_candidates = links.usable.sum(axis=0)

    @classmethod
    def scratch(cls) -> tuple[str, ...]:
        """The arrays that envs which take turns can share, if their shapes and types agree.

        A slot reads stale numbers in these only to mask them, and finds all their indices in range.
        """
        names = tuple(name for name, field in cls.fields.items() if field.axes)
        return names[names.index("cluster") :]


def radio_axes(config: Config) -> dict[str, int]:
    """The lengths of the axes that all radio models have."""
    return {
        "ue": config.num_ues,
        "ru": config.num_rus,
        "padded_ru": padded(config.num_rus),
        "beam": config.num_antennas,
        "port": config.num_rus * config.num_antennas,
        "place": padded(min(config.max_active, config.num_ues)),
        "member": min(config.max_cluster_size, config.num_rus),
        "use": len(POWER_USES),
        "word": _WORDS_AT_ONCE,
    }


class Service(Record):
    """The scheduler's side of a slot: action, rates, throughputs, observation and reward."""

    # The config
    max_active: int
    data_share: float
    window_slots: float
    stream: np.uint64

    # What the scheduler sends and gets back. The info's arrays have the names of its keys.
    action: Annotated[Floats, "action_entry"]
    observation: Annotated[Floats32, "observation_entry"]
    reward: Annotated[Floats, "one"]
    slots: Annotated[Ints, "one"]
    active: Annotated[Bools, "ue"]
    allocated_rates: Annotated[Floats, "ue"]
    mutual_information: Annotated[Floats, "ue"]
    service_rates: Annotated[Floats, "ue"]

    # The memory of the flat action and observation again, as rows
    ue_action: Annotated[Floats, "ue", "ue_action"]
    ru_action: Annotated[Floats, "ru", "ru_action"]
    ue_observation: Annotated[Floats32, "ue", "ue_observation"]
    ru_observation: Annotated[Floats32, "ru", "ru_observation"]

    # The action rule, with its scratch
    covered: Annotated[Bools, "ue"]
    backlogged: Annotated[Bools, "ue"]
    askers: Annotated[Indices, "ue"]
    ranking: Annotated[Floats, "three", "padded_ue"]

    # The rate memory
    history: Annotated[Floats32, "ue", "sample"]
    ranked: Annotated[Floats32, "ue", "ranked_sample"]
    samples_seen: Annotated[Ints, "ue"]
    oldest: Annotated[Indices, "ue"]
    forgotten: Annotated[Floats32, "ue"]
    rate: Annotated[Floats, "ue"]
    expected_rate: Annotated[Floats, "ue"]
    rate_factor: Annotated[Floats, "ue"]

    # The service so far
    counted: Annotated[Bools, "ue"]
    """Covered at the reset."""
    throughput: Annotated[Floats, "ue"]
    wait_slots: Annotated[Floats, "ue"]

    def __init__(
        self, config: Config, action: tuple[int, int], observation: tuple[int, int]
    ) -> None:
        """Start with an empty rate memory. The two pairs are the widths of UE and RU rows."""
        ues, rus = config.num_ues, config.num_rus
        super().__init__(
            ue=ues,
            ru=rus,
            padded_ue=padded(ues),
            action_entry=ues * action[0] + rus * action[1],
            ue_action=action[0],
            ru_action=action[1],
            observation_entry=ues * observation[0] + rus * observation[1],
            ue_observation=observation[0],
            ru_observation=observation[1],
            sample=config.rate_memory,
            ranked_sample=padded(config.rate_memory) + 2 * LANES,
        )
        self.max_active = min(config.max_active, ues)
        self.data_share = config.data_share
        self.window_slots = config.reward_window_slots
        self.ranked[:, :LANES] = np.inf
        self.backlogged[:] = self.rate_factor[:] = 1

    def bind(self, name: str, array: NDArray[Any]) -> None:
        """Keep the rows in the memory of their flat array."""
        super().bind(name, array)
        if name in ("action", "observation"):
            ues, rus = getattr(self, f"ue_{name}"), getattr(self, f"ru_{name}")
            super().bind(f"ue_{name}", array[: ues.size].reshape(ues.shape))
            super().bind(f"ru_{name}", array[ues.size :].reshape(rus.shape))

    def _allocate(self, plan: Any) -> None:
        super()._allocate(plan)
        self.bind("action", self.action)
        self.bind("observation", self.observation)


@inline
def upcoming_ue(radio: Radio, index: int) -> Any:
    """The UE a few places after `index` in the slot's `order`, whose rows a stage can prefetch.

    Many envs, or one large one, do not fit a core's cache, and each row would be waited for.
    """
    return radio.order[np.uint64(min(index + _AHEAD, radio.num_active - 1))]


@inline
def prefetch_row(array: Any, ue: int) -> None:
    short_loops()
    for first in range(0, array.shape[1], _LINE_BYTES // array.itemsize):
        prefetch(array, ue, first)


@inline
def beam_of(radio: Radio, ue: int, ru: int, tap: int) -> np.uint64:
    """The DFT beam of a link's tap."""
    beam, beams = radio.first_port[ue, ru] + tap - ru * radio.antennas, radio.antennas
    return np.uint64(beam if tap == 0 or beam < beams else beam - beams)
