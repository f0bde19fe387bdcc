"""Clusters as actions: a value for each observed link says whether it may serve. Links cost."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Indices, Ints
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.extension import Extension, Metric, NodeCost, Sums
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.kernel.candidates import keep_candidates, keep_candidates_in_numpy
from cellfree_gym.kernel.compiler import Record, short_loops, stage
from cellfree_gym.kernel.slot import EpisodeState, Phase
from cellfree_gym.kernel.state import Radio, Service


class LinkChoice(Record):
    column: int
    observed_ru: Annotated[Indices, "ue", "link"]
    allowed: Annotated[Bools, "ru"]
    """Scratch for one UE, and all False in between."""


class LinkCount(Record):
    cost: float
    serving_links: Annotated[Ints, "ue"]


class ClusterControl(Extension):
    """The control "cluster"."""

    def is_on(self) -> bool:
        return "cluster" in self.config.controls

    def refusals(self) -> Iterator[str]:
        if self.is_on() and self.config.observed_links == 0:
            yield "the control 'cluster' chooses among the observed links: set observed_links"

    def description(self) -> str:
        return "control of the clusters"

    def action_blocks(self) -> list[Block]:
        return [Block((Column("cluster", -1),), self.config.observed_links)]

    def attach(self, episode: EpisodeState) -> None:
        config = self.config
        links = min(config.observed_links, config.num_rus)
        self._choice = LinkChoice(ue=config.num_ues, ru=config.num_rus, link=links)
        self._choice.column = action_rows(config).places["cluster"].start
        records = self._choice, episode.service, episode.radio
        bar = episode.on_back_end(_bar_links, _bar_links_in_numpy, *records)
        episode.stages[Phase.PREPARE].append(bar)

    def follow_links(self, episode: EpisodeState) -> None:
        self._choice.observed_ru[:] = episode.links.by_strength[: self.config.observed_links].T


class LinkCost(Extension):
    """The info's `serving_links`, the metric `links_per_ue` and its cost."""

    def is_on(self) -> bool:
        return "cluster" in self.config.controls or self.config.link_cost > 0

    def info_keys(self) -> tuple[str, ...]:
        return ("serving_links",)

    def node_costs(self) -> list[NodeCost]:
        return [NodeCost("serving_links", "ue", self.config.link_cost)]

    def attach(self, episode: EpisodeState) -> None:
        episode.info["serving_links"] = count = LinkCount(ue=self.config.num_ues)
        count.cost = self.config.link_cost
        records = count, episode.service, episode.radio
        charge = episode.on_back_end(_charge_links, _charge_links_in_numpy, *records)
        episode.reward_terms["links"] = charge

    def metrics(self) -> dict[str, Metric]:
        return {"links_per_ue": Metric("Links per UE", "", 2, "Costs", of=_links_per_ue)}

    def costs(self) -> dict[str, float]:
        return {"links_per_ue": self.config.link_cost}


def _links_per_ue(sums: Sums) -> float:
    return float(sums.mean("serving_links")[sums.covered].sum() / max(sums.covered.sum(), 1))


def _bar_links_in_numpy(choice: LinkChoice, service: Service, radio: Radio) -> None:
    values = service.ue_action[:, choice.column :][:, : choice.observed_ru.shape[1]]
    allowed = np.zeros(radio.candidates.shape, dtype=bool)
    np.put_along_axis(allowed, choice.observed_ru, values >= 0, axis=1)
    keep_candidates_in_numpy(radio, allowed)


def _charge_links_in_numpy(count: LinkCount, service: Service, radio: Radio) -> None:
    senders = radio.num_senders
    count.serving_links[:] = 0
    count.serving_links[radio.sender[:senders]] = radio.serves[:, :senders].sum(axis=0)
    links = count.serving_links[service.counted]
    service.reward[0] -= count.cost * links.sum() / max(len(links), 1)


@stage
def _bar_links(choice: LinkChoice, service: Service, radio: Radio) -> None:
    """Keep only the observed links with a value of 0 or more."""
    short_loops()
    for ue in range(len(choice.observed_ru)):
        rus, values = choice.observed_ru[ue], service.ue_action[ue, choice.column :]
        for link in range(len(rus)):
            choice.allowed[rus[link]] = values[link] >= 0
        keep_candidates(radio, ue, choice.allowed)
        for link in range(len(rus)):
            choice.allowed[rus[link]] = False


@stage
def _charge_links(count: LinkCount, service: Service, radio: Radio) -> None:
    """Set `serving_links`, and take the cost of their mean over covered UEs off the reward."""
    ues = links = 0
    for ue in range(len(count.serving_links)):
        count.serving_links[ue] = 0
        ues += service.counted[ue]
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        count.serving_links[ue] = radio.cluster_size[place]
        links += service.counted[ue] * radio.cluster_size[place]
    service.reward[0] -= count.cost * links / max(ues, 1)
