"""Works out who loads whose links, from one observation."""

import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.kernel.board import Links
from cellfree_gym.interface.neighbourhood import LINKS, find_neighbourhood
from cellfree_gym.interface.nulling import estimate_nulling
from cellfree_gym.interface.view import ObservationView

# Trained agents rest on these, so they stay as they are when `greedy`'s are tuned anew.
_DIVERSITY, _NOISE, _LEAK = 1.2, 2.8, 1.1
_CROWDING, _EFFICIENCY = 0.7, 0.8


def survey(view: ObservationView, config: Config) -> Links:
    """The links of a network in which nobody transmits."""
    ues = np.flatnonzero(view.covered)
    sizes = {"ue": config.num_ues, "ue_and_end": config.num_ues + 1, "link": LINKS}
    if len(ues) == 0:
        return Links(neighbour=0, pair=0, **sizes)
    around = find_neighbourhood(view, config)
    scale = around.serving * around.beams / around.signal
    added = estimate_nulling(around, _CROWDING, _EFFICIENCY).residual * (_LEAK * scale[:, None])
    sources = ues[around.neighbours]
    links = Links(neighbour=sources.shape[1], pair=sources.size, **sizes)
    links.beams[ues] = _DIVERSITY * around.beams * around.serving
    links.loads[ues] = (_NOISE + _LEAK * around.background) * scale
    links.neighbours[ues], links.suffered[ues] = sources, added.mT
    by_source = np.argsort(sources, axis=None, kind="stable")
    links.first_victim[1:] = np.bincount(sources.ravel(), minlength=config.num_ues).cumsum()
    links.victims[:] = ues[by_source // sources.shape[1]]
    links.caused[:] = added.reshape(-1, LINKS)[by_source]
    return links
