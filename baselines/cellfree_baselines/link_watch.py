"""Tells a scheduler when what it has worked out from the links is out of date."""

import numpy as np

from cellfree_gym import ObservationView


class LinkWatch:
    """Compares the observed links and the coverage with those of the last rebuild."""

    def __init__(self, interval: int = 25) -> None:
        """It looks once in `interval` calls. In 25 slots of 1 ms, a UE at 8 m/s moves by 20 cm."""
        self._interval = interval
        self._known: tuple[np.ndarray, ...] = ()
        self._calls = 0

    def needs_rebuild(self, view: ObservationView) -> bool:
        """True at first, and then soon after each change."""
        looks = self._calls % self._interval == 0
        self._calls += 1
        if not looks:
            return False
        links = (view.covered, view.link_ru, view.link_snr_db, view.link_angle_rad)
        if self._known and all(map(np.array_equal, links, self._known)):
            return False
        self._known = links
        return True
