"""Who would be served in the last slot's set, and what each UE costs the others there.

With θ the SINR that a UE's rate needs, its margin is t = Σ beams / (1 + θ·load) over its links,
and its chance of service t⁴ / (1 + t⁴).
"""

from typing import Any

import numpy as np

from cellfree_gym.envs.per_ue.kernel.board import Board, Links
from cellfree_gym.interface.neighbourhood import LINKS
from cellfree_gym.kernel.compiler import inline, stage

_ZERO, _ONE = np.float32(0), np.float32(1)


@inline
def count_power(links: Links, ue: int, power: np.float32) -> None:
    """Bring the loads up to date with a UE's power, which is 0 if it is idle."""
    change = np.float64(power) - links.counted_power[ue]
    if change != 0:
        links.counted_power[ue] = power
        for pair in range(links.first_victim[ue], links.first_victim[ue + 1]):
            for link in range(LINKS):
                links.loads[links.victims[pair], link] += change * links.caused[pair, link]


@stage
def assess(board: Board, network: int, links: Links) -> None:
    """Set the chances and harms. An idle UE is assessed as if it alone joined, at full power.

    A UE's harm is Σ worth × (chance without it − chance with it) over the other active UEs.
    """
    harm = board.harm[network]
    for ue in range(len(harm)):
        harm[ue] = board.blocking_harm[network, ue]
    for ue in range(len(harm)):
        power = links.counted_power[ue]
        threshold = board.usual_sinr[network, ue] * np.exp(board.error[network, ue])
        threshold /= power if power > 0 else _ONE
        margin = _ZERO
        for link in range(LINKS):
            margin += links.beams[ue, link] / (_ONE + threshold * np.float32(links.loads[ue, link]))
        chance = board.chance[network, ue] = _chance(margin)
        if power > 0:
            _find_losses(links, ue, threshold, chance)
            worth = board.worth[network, ue]
            for place in range(len(links.losses)):
                harm[links.neighbours[ue, place]] += worth * links.losses[place]


@stage
def _find_losses(links: Links, ue: int, threshold: np.float32, chance: np.float32) -> None:
    """The chance that each neighbour takes from one UE, or would take by joining."""
    changes, margins = links.changes, links.losses
    for place in range(len(changes)):
        power = links.counted_power[links.neighbours[ue, place]]
        changes[place] = threshold * ((power == 0) * _ONE - power)
        margins[place] = 0
    for link in range(LINKS):
        beams, added = links.beams[ue, link], links.suffered[ue, link]
        now = _ONE + threshold * np.float32(links.loads[ue, link])
        for place in range(len(changes)):
            margins[place] += beams / max(now + changes[place] * added[place], _ONE)
    for place in range(len(changes)):
        margins[place] = abs(chance - _chance(margins[place]))


@inline
def _chance(margin: Any) -> Any:
    square = margin * margin
    return square * square / (_ONE + square * square)
