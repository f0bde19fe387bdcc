"""Who would be served in the last slot's set, and what each UE costs the others there.

With θ the SINR that a UE's rate needs, a link's burden is 1 + θ·load, and its share is its beams
over its burden. The UE's margin t is the sum of these shares, and its chance of service
t⁴ / (1 + t⁴).
"""

import numpy as np

from cellfree_gym.envs.per_ue.kernel.board import Links, Sheet
from cellfree_gym.interface.interference import LINKS
from cellfree_gym.kernel.compiler import (
    LANES,
    Lanes,
    exp,
    flat,
    gather,
    inline,
    larger,
    load,
    negative,
    short_loops,
    splat,
    stage,
    store,
    where,
)


@inline
def count_power(links: Links, ue: int, power: np.float32) -> None:
    """Bring the loads up to date with a UE's power, which is 0 if it is idle."""
    change = np.float64(power) - links.counted_power[ue]
    if change != 0:
        links.counted_power[ue], loads = power, flat(links.loads)
        for effect in range(links.first_effect[ue], links.first_effect[ue + 1]):
            loads[links.effect_load[effect]] += change * links.caused[effect]


@stage
def set_chances(sheet: Sheet, links: Links) -> None:
    """An idle UE is assessed as if it alone joined, at full power."""
    short_loops()
    for ue in range(0, len(sheet.chance), LANES):
        power = load(links.counted_power, ue)
        threshold = load(sheet.usual_sinr, ue) * exp(load(sheet.error, ue))
        threshold = threshold / where(power > 0, power, 1.0)
        margin = splat(np.float32(0))
        for link in range(LINKS):
            store(1 + threshold * load(links.loads, link, ue), sheet.burden, link, ue)
            share = load(links.beams, link, ue) / load(sheet.burden, link, ue)
            store(share, sheet.share, link, ue)
            margin += share
        store(where(power > 0, negative(power), 1.0), sheet.flip, ue)
        store(threshold, sheet.threshold, ue)
        store(margin, sheet.margin, ue)
        store(_chance(margin), sheet.chance, ue)


@stage
def add_harms(sheet: Sheet, links: Links) -> None:
    """A UE's harm is Σ worth × (chance without it − chance with it) over the other active UEs.

    For each of those, this finds the margin if one neighbour flips: if it leaves, or joins.
    """
    short_loops()
    for ue in range(len(links.neighbours)):
        if links.counted_power[ue] == 0:
            continue
        count = links.num_neighbours[ue]
        for block in range((count + LANES - 1) // LANES):
            flips = gather(sheet.flip, load(links.neighbours, ue, block * LANES))
            changes, margins = sheet.threshold[ue] * flips, splat(sheet.margin[ue])
            for piece in range(links.pieces[ue, block, 0], links.pieces[ue, block, 1]):
                link = links.piece_link[piece]
                burden = sheet.burden[link, ue] + changes * load(links.suffered, piece, 0)
                margins += links.beams[link, ue] / larger(burden, 1.0) - sheet.share[link, ue]
            loss = sheet.chance[ue] - _chance(margins)
            store(sheet.worth[ue] * larger(loss, negative(loss)), links.losses, block * LANES)
        for place in range(count):
            sheet.harm[links.neighbours[ue, place]] += links.losses[place]


@inline
def _chance(margin: Lanes) -> Lanes:
    square = margin * margin
    return square * square / (1 + square * square)
