"""The links that may serve in a slot, where RUs sleep or clusters are chosen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools
from cellfree_gym.interface.interference import LINKS, Neighbourhood, find_neighbourhood

_SLOTS_PER_MODEL, _MOST_SAVED_SLOTS = 10, 40
"""On average, a new model is made at most once in so many slots. It takes as long as some six."""


class ServingLinks:
    """Takes the links that may not serve out of a model. They go on interfering.

    Their branches lose their weight at once. What the smaller clusters can cancel needs a new
    model, which may lag by a few slots while the links change often.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._saved_slots = config, _MOST_SAVED_SLOTS
        self._allowed: Bools | None = None
        # A weak link may take the place of a barred one, so the model must hold it.
        self._unlimited = config.replace(max_cluster_size=max(config.max_cluster_size, LINKS))

    def restrict(self, allowed: Bools) -> None:
        """Note a wrapping part's choice for the coming slot."""
        shape = self._config.num_ues, self._config.observed_links
        if np.shape(allowed) != shape:
            raise ValueError(f"allowed has shape {np.shape(allowed)}, but the links have {shape}")
        self._allowed = np.array(allowed, np.bool_)

    def start(
        self, view: ObservationView, model_of: Callable[[Neighbourhood], SuccessModel]
    ) -> SuccessModel:
        """Read new links, and return the model in which all of them serve."""
        self._around, self.covered = find_neighbourhood(view, self._unlimited), view.covered
        self._model = model_of(self._around)
        self._all_weights = self._model.branch_weights
        self._modelled = self._weighted = self._around.serving > 0
        return self._model

    def follow(
        self, view: ObservationView, model_of: Callable[[Neighbourhood], SuccessModel]
    ) -> SuccessModel | None:
        """Set `usable`, and return the coming slot's model, or None if it is the last one."""
        serves = self._serving(view)
        self.usable: Bools = self.covered.copy()
        self.usable[self.covered] = serves.any(axis=1)
        # A UE without a link gets no place. It keeps its last links, so that its SINR stays finite.
        serves = np.where(self.usable[self.covered, None], serves, self._weighted)
        self._saved_slots = min(self._saved_slots + 1, _MOST_SAVED_SLOTS)
        if self._saved_slots >= _SLOTS_PER_MODEL and not np.array_equal(serves, self._modelled):
            self._saved_slots -= _SLOTS_PER_MODEL
            self._model = model_of(self._around._replace(serving=serves.astype(np.float32)))
            self._modelled = serves
        elif np.array_equal(serves, self._weighted):
            return None
        self._weighted, branches = serves, self._all_weights.shape[1] // LINKS
        weights = self._all_weights * serves.repeat(branches, axis=1)
        return replace(self._model, branch_weights=weights)

    def _serving(self, view: ObservationView) -> Bools:
        """(covered UE, LINKS): the strongest links that the part allows and whose RUs are awake."""
        serves, config = self._around.serving > 0, self._config
        observed = serves[:, : config.observed_links]
        if self._allowed is not None:
            observed &= self._allowed[self.covered, :LINKS]
            self._allowed = None
        if "sleep" in config.controls:
            observed &= view.ru_available[view.link_ru[self.covered, :LINKS]]
        if config.max_cluster_size < LINKS:
            serves &= serves.cumsum(axis=1) <= config.max_cluster_size
        return serves
