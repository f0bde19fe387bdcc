"""Works out who loads whose links, from one observation."""

import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.kernel.board import Links
from cellfree_gym.interface.interference import LINKS, estimate_nulling, find_neighbourhood
from cellfree_gym.interface.view import ObservationView
from cellfree_gym.kernel.compiler import LANES, padded

# Trained agents rest on these, so they stay as they are when `greedy`'s are tuned anew.
_DIVERSITY, _NOISE, _LEAK = 1.2, 2.8, 1.1
_CROWDING, _EFFICIENCY = 0.7, 0.8


def survey(view: ObservationView, config: Config) -> Links:
    """The links of a network in which nobody transmits."""
    ues, num_ues = np.flatnonzero(view.covered), config.num_ues
    sizes = {"ue": num_ues, "ue_and_end": num_ues + 1, "padded_ue": padded(num_ues)}
    sizes |= {"link": LINKS, "lane": LANES, "two": 2}
    if len(ues) == 0:
        return Links(neighbour=0, block=0, effect=0, piece=0, **sizes)
    around = find_neighbourhood(view, config)
    scale = around.serving * around.beams / around.signal
    added = estimate_nulling(around, _CROWDING, _EFFICIENCY).residual * (_LEAK * scale[:, None])

    # Neighbours that load the same links come together, and those that load none come last.
    loaded = (added > 0) @ 2.0 ** -np.arange(LINKS)
    by_links = np.arange(len(ues))[:, None], np.argsort(-loaded, kind="stable")
    added, sources = added[by_links], ues[around.neighbours[by_links]]
    pieces = added.reshape(len(ues), -1, LANES, LINKS).mT
    kept, effects = np.asarray(pieces.any(axis=-1)), added.nonzero()
    sizes |= {"neighbour": sources.shape[1], "block": kept.shape[1]}
    links = Links(effect=len(effects[0]), piece=int(kept.sum()), **sizes)
    links.beams[:, ues] = (_DIVERSITY * around.beams * around.serving).T
    links.loads[:, ues] = ((_NOISE + _LEAK * around.background) * scale).T

    ends = kept.sum(axis=-1).cumsum().reshape(len(ues), -1)
    links.neighbours[ues], links.num_neighbours[ues] = sources, np.count_nonzero(loaded, axis=1)
    links.pieces[ues] = np.stack([ends - kept.sum(axis=-1), ends], axis=-1)
    links.piece_link[:], links.suffered[:] = kept.nonzero()[-1], pieces[kept]

    victim, place, link = effects
    source = sources[victim, place]
    by_source = np.argsort(source, kind="stable")
    links.first_effect[1:] = np.bincount(source, minlength=num_ues).cumsum()
    links.effect_load[:] = (link * padded(num_ues) + ues[victim])[by_source]
    links.caused[:] = added[effects][by_source]
    return links
