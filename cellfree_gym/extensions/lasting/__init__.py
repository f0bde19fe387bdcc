"""Semi-static pilot assignment: pilots and clusters last, and UEs that conflict take turns."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.extensions.lasting.assignment import associate_all
from cellfree_gym.extensions.lasting.conflicts import ConflictGraph, choose_without_conflicts
from cellfree_gym.interface.extension import Extension
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase, seeds_for
from cellfree_gym.network.beams import Beams
from cellfree_gym.network.links import Links
from cellfree_gym.physics.slot import Assignment
from cellfree_gym.physics.uplink import NO_PILOT, Association, Uplink

_SWITCH = "association='conflict_graph'"
_MEMBER = Column("cluster_ru", -1), Column("cluster_first_beam"), Column("cluster_beam_count")


class SemiStaticAssociation(Extension):
    """Forms pilots and clusters for all covered UEs at the reset, and after each period."""

    assignment: Assignment
    _is_due = True

    def follow_links(self, episode: EpisodeState) -> None:
        if self._is_due:
            self.assignment = self._assign(episode.uplink, episode.links)
            self._is_due = False
        pilot, cluster = self.assignment
        episode.radio.candidates[:, : cluster.shape[1]] = cluster.clip(min=0)
        episode.radio.num_candidates = (cluster >= 0).sum(axis=1)
        episode.service.covered &= pilot != NO_PILOT

    def period_slots(self) -> int | None:
        return self.config.association_period_slots

    def renew(self, episode: EpisodeState) -> None:
        self._is_due = True

    def _assign(self, uplink: Uplink, links: Links) -> Assignment:
        raise NotImplementedError

    def _association(self, uplink: Uplink, links: Links, ues: Ints) -> Association:
        """A slot's, for the NumPy back end."""
        return self.assignment.of(uplink, links, ues)


class LastingPilots(SemiStaticAssociation):
    def is_on(self) -> bool:
        return self.config.association == "conflict_graph"

    def refusals(self) -> Iterator[str]:
        lasts = self.is_on() or self.config.radio_model == "textbook"
        if self.config.association_period_slots is not None and not lasts:
            yield f"association_period_slots needs {_SWITCH} or radio_model='textbook'"
        if self.config.pilot_choice == "first_free" and self.is_on():
            yield (
                f"pilot_choice='first_free' would give all UEs one pilot under {_SWITCH}, where "
                "every pilot is free"
            )

    def memory(self) -> dict[str, float]:
        links, antennas = self.config.num_rus * self.config.num_ues, self.config.num_antennas
        return {"num_rus × num_ues × num_antennas": (5.0 * antennas + 100) * links}

    def description(self) -> str:
        return "semi-static pilots"

    def observation_blocks(self) -> list[Block]:
        size = min(self.config.max_cluster_size, self.config.num_rus)
        return [Block((Column("pilot", -1),)), Block(_MEMBER, size)]

    def attach(self, episode: EpisodeState) -> None:
        self._rng = np.random.default_rng(seeds_for("pilot order", episode.entropy))
        self._graph = ConflictGraph(self.config)
        stages, reference = episode.stages, episode.reference
        records = self._graph, episode.service, episode.radio
        stages[Phase.SELECT][0] = Compiled(choose_without_conflicts, *records)
        if reference:
            stages[Phase.ASSOCIATE][0] = partial(reference.associate, self._association)
        else:
            del stages[Phase.ASSOCIATE][0]  # Its action rule enters the pilots and clusters.

    def follow_links(self, episode: EpisodeState) -> None:
        super().follow_links(episode)
        self._graph.assign(self.assignment, episode.radio)
        self._show(episode.service.ue_observation, episode.links)

    def _assign(self, uplink: Uplink, links: Links) -> Assignment:
        return associate_all(uplink, links, self._rng)

    def _show(self, rows: Floats32, links: Links) -> None:
        """Write the pilots and clusters into the observation, with their supports as of now."""
        config, (pilot, cluster) = self.config, self.assignment
        places, ues = observation_rows(config).places, np.arange(config.num_ues)[:, None]
        rows[:, places["pilot"]] = np.where(pilot < 0, -1, pilot / config.pilot_length)
        rows[:, places["cluster_ru"]] = np.where(cluster < 0, -1, cluster / config.num_rus)
        for name, beams in (("first_beam", links.first_beam), ("beam_count", links.beam_count)):
            shown = (cluster >= 0) * beams[cluster, ues] / config.num_antennas
            rows[:, places[f"cluster_{name}"]] = shown


class PilotView(BaseView):
    __slots__ = ()

    @property
    def pilot(self) -> Ints:
        """With semi-static pilots: the UE's, or −1."""
        return self._index("pilot", self._config.pilot_length, _SWITCH)

    @property
    def cluster_ru(self) -> Ints:
        """With semi-static pilots: the RUs of the UE's cluster, filled up with −1."""
        return self._index("cluster_ru", self._config.num_rus, _SWITCH)

    def conflicts(self) -> csr_array:
        """With semi-static pilots: sparse (K, K) booleans for the pairs that cannot both transmit.

        They hold one pilot, and share a beam at an RU that serves both.
        """
        config, ru = self._config, self._single(self.cluster_ru, "conflicts")
        first = self._index("cluster_first_beam", config.num_antennas)
        count = self._index("cluster_beam_count", config.num_antennas)
        # An RU counts as another one for each pilot.
        _, site = np.unique(ru * config.pilot_length + self.pilot[:, None], return_inverse=True)
        beams = Beams(
            np.where(ru < 0, -1, site.reshape(ru.shape)), first, count, config.num_antennas
        )
        pairs: csr_array = beams.meetings(np.ones(ru.shape), np.ones(ru.shape)).astype(np.bool_)
        return pairs
