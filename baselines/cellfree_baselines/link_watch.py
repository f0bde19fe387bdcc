"""Tells a scheduler when what it has worked out from the links is out of date."""

import numpy as np

from cellfree_gym import ObservationView

_INTERVAL_SLOTS = 25
"""Between two looks at the links. In 25 ms, a UE at 8 m/s moves by 20 cm."""


class LinkWatch:
    """Compares the observed links and the coverage with those of the last rebuild."""

    def __init__(self) -> None:
        self._known: tuple[np.ndarray, ...] = ()
        self._slots = 0

    def needs_rebuild(self, view: ObservationView) -> bool:
        """Call it once per slot. It is true at first, and then soon after each change."""
        looks = self._slots % _INTERVAL_SLOTS == 0
        self._slots += 1
        if not looks:
            return False
        links = (view.covered, view.link_ru, view.link_snr_db, view.link_angle_rad)
        if self._known and all(map(np.array_equal, links, self._known)):
            return False
        self._known = links
        return True
