"""The textbook's radio model in an episode: its pilots, clusters and correlation matrices.

physics/textbook.py has its steps, and kernel/textbook.py and kernel/partial_mmse.py their twins.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from cellfree_gym.base.arrays import Complexes, Floats, Ints
from cellfree_gym.extensions.lasting import SemiStaticAssociation
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase
from cellfree_gym.kernel.textbook import TextbookLinks, enter_senders, estimate_channels
from cellfree_gym.layout import Layout
from cellfree_gym.network.links import Links
from cellfree_gym.physics.scattering import correlation_by_lag, correlation_root
from cellfree_gym.physics.slot import Assignment, cluster_members, unassociated
from cellfree_gym.physics.textbook import CorrelatedAssociation, Textbook
from cellfree_gym.physics.uplink import NO_PILOT, Association, Uplink

_SWITCH = "radio_model='textbook'"


class TextbookModel(SemiStaticAssociation):
    _layout: Layout | None = None
    """The one that the correlation matrices belong to."""
    _matrices: tuple[Complexes, Complexes]
    """R/g and its Cholesky factor, on the NumPy back end."""

    def is_on(self) -> bool:
        return self.config.radio_model == "textbook"

    def refusals(self) -> Iterator[str]:
        if self.is_on() and self.config.association == "conflict_graph":
            yield (
                f"association='conflict_graph' cannot apply to {_SWITCH}, whose pilots last by "
                "its own rule and never conflict: leave association out"
            )
        if self.is_on() and self.config.pilot_choice == "first_free":
            yield (
                f"pilot_choice='first_free' would give all UEs one pilot under {_SWITCH}, where "
                "every pilot is free"
            )

    def memory(self) -> dict[str, float]:
        config = self.config
        rus, antennas = config.num_rus + 8, config.num_antennas
        active = min(config.max_active, config.num_ues) + 8
        by_sender = 80.0 + 100 * antennas * (config.backend == "numpy")
        return {
            "num_rus × num_ues × num_antennas²": 80.0 * rus * config.num_ues * antennas**2,
            "num_rus × max_active × num_antennas": by_sender * rus * active * antennas,
            "max_active²": 16.0 * (2 * active**2 + min(active, 64) ** 3),
            "max_active × max_cluster_size²": 0.0,  # It has no cluster weights.
        }

    def description(self) -> str:
        return "the textbook's correlated fading and MMSE"

    def attach(self, episode: EpisodeState) -> None:
        stages, radio = episode.stages, episode.radio
        if episode.reference:
            stages[Phase.ASSOCIATE][0] = partial(episode.reference.associate, self._association)
        else:
            self._links = TextbookLinks(self.config)
            stages[Phase.ASSOCIATE][0] = Compiled(enter_senders, self._links, radio)
            stages[Phase.COMBINE].insert(0, Compiled(estimate_channels, self._links, radio))

    def follow_links(self, episode: EpisodeState) -> None:
        super().follow_links(episode)
        if not episode.reference:
            self._links.pilot[:] = self.assignment.pilot.clip(min=0)
        if self._layout is not episode.layout:
            self._layout, links = episode.layout, episode.links
            angles = episode.layout.angles_rad, links.elevations_rad
            correlation = cast(Textbook, episode.uplink).correlation(*angles)
            if episode.reference:
                self._matrices = correlation, correlation_root(correlation)
            else:
                self._links.set_correlation(links.gain, correlation, correlation_root(correlation))

    def _assign(self, uplink: Uplink, links: Links) -> Assignment:
        """Steps 1 and 2: each covered UE in turn takes a pilot at its strongest RU."""
        config, ues = self.config, np.flatnonzero(links.covered)
        pilot, pilots = np.full(config.num_ues, NO_PILOT), np.arange(config.pilot_length)
        holders, serves = np.zeros_like(pilots), np.zeros(links.gain.shape, dtype=bool)
        for ue, ru in zip(ues.tolist(), links.by_strength[0, ues].tolist(), strict=True):
            contamination = np.bincount(pilot + 1, links.gain[ru], len(pilots) + 1)[1:]
            pilot[ue] = uplink.choose_pilot(pilots, contamination.astype(np.float64), holders)
            holders[pilot[ue]] += 1
            serves[ru, ue] = True
        if len(ues):
            leaders = unassociated(links, ues, config.num_antennas)
            serves[:, ues] = uplink.clusters(
                replace(leaders, pilot=pilot[ues], serves=serves[:, ues])
            )
        return Assignment(pilot, cluster_members(serves, config.max_cluster_size))

    def _association(self, uplink: Uplink, links: Links, ues: Ints) -> Association:
        correlation, root = (matrices[:, ues] for matrices in self._matrices)
        plain = vars(super()._association(uplink, links, ues))
        return CorrelatedAssociation(**plain, correlation=correlation, correlation_root=root)


class TextbookView(BaseView):
    __slots__ = ()

    def _meetings(self, ru: Ints, own: Floats, other: Floats) -> sparse.csr_array:
        """Two links overlap by tr(R·R') / (g·g'·M²), at elevation 0: 1 if both are one beam."""
        config, antennas = self._config, self._config.num_antennas
        if config.radio_model != "textbook":
            return super()._meetings(ru, own, other)
        ue, link = np.nonzero(ru >= 0)
        angles, lags = self.link_angle_rad[ue, link].astype(np.float64), np.arange(antennas)
        by_lag = correlation_by_lag(angles, np.zeros(len(ue)), config.angular_std_rad, antennas)
        entries = np.where(lags > 0, 2, 1) * (antennas - lags) / antennas**2
        cells = ue.repeat(antennas), (antennas * ru[ue, link, None] + lags).ravel()
        left, right = (
            sparse.csr_array((values.ravel(), cells), (len(ru), config.num_rus * antennas))
            for values in (own[ue, link, None] * entries * by_lag, other[ue, link, None] * by_lag)
        )
        sums = (left @ right.conj().T).real.tocoo()
        kept = (sums.row != sums.col) & (sums.data > 0)
        return sparse.csr_array((sums.data[kept], (sums.row[kept], sums.col[kept])), sums.shape)
