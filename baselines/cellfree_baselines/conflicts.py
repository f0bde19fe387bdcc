"""Gives a slot's places to UEs that can use them.

The action rule passes over a UE that conflicts with another or has no data. A scheduler that
returns a mask must do so itself, or those places stay empty.
"""

from collections.abc import Iterable

import numpy as np

from cellfree_baselines.best_set import SetDiagram
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Ints


class Conflicts:
    """Follows one episode's conflicts. Call `take` or `best` once per slot."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.lasting = config.association == "conflict_graph"
        self._periods = [
            p for p in (config.link_period_slots, config.association_period_slots) if p
        ]
        self._slot = 0

    def take(self, view: ObservationView, ranked: Ints) -> Ints:
        """The first `max_active` of the ranked UEs that have data and no rival before them."""
        ranked, places = ranked[self._ready(view)[ranked]], self._config.max_active
        if not self.lasting:
            return ranked[:places]
        self._follow(view)
        return np.array(_first_free(ranked.tolist(), self._rivals, places), np.int64)

    def best(self, view: ObservationView, weights: Floats) -> Bools:
        """Of all sets that may transmit, the one with the largest sum of weights."""
        if self._follow(view):
            self._diagram = SetDiagram(self._rivals, self._config.max_active)
        return self._diagram.best(np.where(self._ready(view), weights, -1.0))

    def _ready(self, view: ObservationView) -> Bools:
        if self._config.offered_bps is None:
            return view.covered
        return view.covered & (view.queue_bits > 0)

    def _follow(self, view: ObservationView) -> bool:
        """Read the conflicts in each slot in which they may be new, and say so."""
        is_due = self._slot == 0 or any(self._slot % period == 0 for period in self._periods)
        self._slot += 1
        if is_due:
            self._rivals: list[list[int]] = view.conflicts().tolil().rows.tolist()
        return is_due


def _first_free(ranked: Iterable[int], rivals: list[list[int]], places: int) -> list[int]:
    taken: list[int] = []
    barred: set[int] = set()
    for ue in ranked:
        if ue not in barred:
            taken.append(ue)
            if len(taken) == places:
                break
            barred.update(rivals[ue])
    return taken
