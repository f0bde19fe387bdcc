"""The downlink's compiled stages. Each radio model measures its receivers, and one stage sends."""

import math
from typing import Annotated, Any

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.config import Config
from cellfree_gym.kernel import narrow, partial_mmse, wide
from cellfree_gym.kernel.compiler import (
    LANES,
    Record,
    count_from,
    gather,
    inline,
    larger,
    load,
    short_loops,
    splat,
    stage,
    store,
    total,
    where,
)
from cellfree_gym.kernel.narrow import TILE, NarrowRadio
from cellfree_gym.kernel.slot import Compiled
from cellfree_gym.kernel.solver import add_information
from cellfree_gym.kernel.state import DOWNLINK_WEIGHT, IMAG, REAL, Radio, radio_axes
from cellfree_gym.kernel.textbook import TextbookRadio
from cellfree_gym.kernel.wide import WideRadio


class Precoders(Record):
    """What the senders' u spend and deliver, at whatever norm the radio model left them."""

    limit: float
    link_power: Annotated[Floats, "ru", "place"]
    """‖u[l,k]‖². It counts only where the RU serves."""
    cross_power: Annotated[Floats, "place", "place_in_tiles"]
    """[j, k] is |u[j]ᴴh[k]|²."""
    power: Annotated[Floats, "place"]
    """q / ‖u‖²."""
    load: Annotated[Floats, "ru"]
    interference: Annotated[Floats, "place"]

    def __init__(self, config: Config, limit: float) -> None:
        axes = radio_axes(config)
        super().__init__(**axes, place_in_tiles=math.ceil(axes["place"] / TILE) * TILE)
        self.limit = limit


@stage
def clear_load(radio: Radio) -> None:
    for ru in range(len(radio.ru_load)):
        radio.ru_load[ru] = 0


@stage
def transmit(precoders: Precoders, radio: Radio) -> None:
    """Step 7: SINR = q[k]·t[k,k] / (1 + Σ q[j]·t[j,k]), over the other senders j."""
    short_loops()
    _share_power(precoders, radio)
    power, cross_power, senders = precoders.power, precoders.cross_power, radio.num_senders
    for first in range(0, senders, LANES):
        store(0.0, precoders.interference, first)
    for place in range(senders):
        for first in range(0, senders, LANES):
            arriving = power[place] * load(cross_power, place, first)
            others = where(count_from(first) == place, 0.0, arriving)
            store(load(precoders.interference, first) + others, precoders.interference, first)
    for place in range(senders):
        signal = power[place] * cross_power[place, place]
        add_information(radio, place, signal / (1 + precoders.interference[place]))


@stage
def _share_power(precoders: Precoders, radio: Radio) -> None:
    """Set q[k] to w[k] over the highest load in k's cluster, and add to `ru_load`."""
    short_loops()
    rus, senders, power = len(radio.serves), radio.num_senders, precoders.power
    for first in range(0, senders, LANES):
        norm = splat(0.0)
        for ru in range(rus):
            norm += _link_power(precoders, radio, ru, first)
        weight = gather(radio.power[DOWNLINK_WEIGHT], radio.sender[first:])
        store(where(norm > 0.0, weight / norm, 0.0), power, first)
    for ru in range(rus):
        precoders.load[ru] = _load_of(precoders, radio, ru)
    for first in range(0, senders, LANES):
        highest = splat(0.0)
        for ru in range(rus):
            highest = larger(highest, where(load(radio.serves, ru, first), precoders.load[ru], 0.0))
        store(where(highest > 0.0, load(power, first) / highest, 0.0), power, first)
    block_share = radio.information_per_nat * math.log(2)
    for ru in range(rus):
        radio.ru_load[ru] += block_share * _load_of(precoders, radio, ru)


@inline
def _link_power(precoders: Precoders, radio: Radio, ru: int, first: int) -> Any:
    return where(load(radio.serves, ru, first), load(precoders.link_power, ru, first), 0.0)


@inline
def _load_of(precoders: Precoders, radio: Radio, ru: int) -> Any:
    """The share of its limit that the RU would spend at the present `power`."""
    spent = splat(0.0)
    for first in range(0, radio.num_senders, LANES):
        spent += _link_power(precoders, radio, ru, first) * load(precoders.power, first)
    return total(spent) / precoders.limit


def measure(precoders: Precoders, radio: Radio) -> Compiled:
    """The radio model's stage that sets `link_power` and `cross_power`."""
    stages = {NarrowRadio: measure_narrow, WideRadio: measure_wide, TextbookRadio: measure_textbook}
    (own,) = (function for model, function in stages.items() if isinstance(radio, model))
    return Compiled(own, precoders, radio)


@stage
def measure_narrow(precoders: Precoders, radio: NarrowRadio) -> None:
    short_loops()
    narrow.set_filters(radio)
    for receiver in range(radio.num_senders):
        place = radio.receiver_place[receiver]
        for member in range(radio.receiver_size[receiver]):
            weight = radio.weight[member]
            power = weight[REAL, receiver] ** 2 + weight[IMAG, receiver] ** 2
            precoders.link_power[radio.member_ru[member, receiver], place] = power
    for tile in range(math.ceil(radio.num_senders / TILE)):
        for receiver in range(radio.num_senders):
            narrow.hear_tile(radio, receiver, radio.tiles[tile], np.int64(0))
            row = precoders.cross_power[radio.receiver_place[receiver]]
            for first in range(0, TILE, LANES):
                store(load(radio.heard_power, first), row, tile * TILE + first)


@stage
def measure_wide(precoders: Precoders, radio: WideRadio) -> None:
    short_loops()
    for group in range(0, radio.num_senders, LANES):
        for lane in range(wide.weigh_clusters(radio, group)):
            place = group + lane
            for member in range(radio.cluster_size[place]):
                ru = radio.cluster[member, place]
                precoders.link_power[ru, place] = wide.link_power(radio, place, member)
            for first in range(0, radio.num_senders, LANES):
                power = wide.heard_power(radio, place, lane, first)
                store(power, precoders.cross_power, place, first)


@stage
def measure_textbook(precoders: Precoders, radio: TextbookRadio) -> None:
    short_loops()
    for place in range(radio.num_senders):
        for member in range(radio.cluster_size[place]):
            power = 0.0
            for value in radio.receiver[place, member]:
                power += value.real**2 + value.imag**2
            precoders.link_power[radio.cluster[member, place], place] = power
    for first in range(0, radio.num_senders, LANES):
        for place in range(radio.num_senders):
            store(
                partial_mmse.heard_power(radio, place, first), precoders.cross_power, place, first
            )
