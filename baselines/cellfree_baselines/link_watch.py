"""Tells a scheduler when what it has worked out from the links is out of date."""

import numpy as np

from cellfree_gym import Config, ObservationView

_INTERVAL_SLOTS = 25
"""In so many slots of 1 ms, a UE at 8 m/s moves by 20 cm."""


class LinkWatch:
    """Compares the links, the coverage and any lasting pilots with those of the last rebuild."""

    def __init__(self, interval: int = _INTERVAL_SLOTS, pilot_period: int | None = None) -> None:
        """It looks once in `interval` calls, and once in `pilot_period` calls."""
        self._interval, self._pilot_period = interval, pilot_period
        self._known: tuple[np.ndarray, ...] = ()
        self._calls = 0

    @classmethod
    def in_step_with(cls, config: Config) -> "LinkWatch":
        """It looks just as new links or pilots show, if it is called in every slot."""
        period = config.link_period_slots or _INTERVAL_SLOTS
        if config.association != "conflict_graph":  # A stale conflict would cost places.
            period *= max(1, round(_INTERVAL_SLOTS / period))
        return cls(period, config.association_period_slots)

    def needs_rebuild(self, view: ObservationView) -> bool:
        """True at first, and then soon after each change."""
        looks = not (self._calls % self._interval and self._calls % (self._pilot_period or np.inf))
        self._calls += 1
        if not looks:
            return False
        links: tuple[np.ndarray, ...]
        links = (view.covered, view.link_ru, view.link_snr_db, view.link_angle_rad)
        if self._pilot_period:
            links += (view.pilot, view.cluster_ru)
        if self._known and all(map(np.array_equal, links, self._known)):
            return False
        self._known = links
        return True
