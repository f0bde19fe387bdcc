"""The set search's values, from the network. Stored weights depend on every number here."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cellfree_agents.dispatcher.gains import Situation, slot_gain
from cellfree_agents.dispatcher.prices import Prices
from cellfree_baselines.greedy.queues import Deadlines, slot_loads, with_probes
from cellfree_baselines.scheduler import LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32

_Ratio = tuple[Floats | float, float, float, float]
"""A feature, its usual value, the most ln that it counts from there, and a scale."""


class Bids(NamedTuple):
    """What the UEs offered for a slot, and why."""

    situation: Situation
    offers: Floats
    prices: Floats
    reliability: Floats
    """The share of a UE's slots that have no outage."""


class LearnedWeights:
    """A slot is worth the drops that it saves."""

    def __init__(
        self, arrays: Mapping[str, Floats32], config: Config, view: ObservationView
    ) -> None:
        assert config.offered_bps is not None
        self._arrays, self._config = arrays, config
        self._arrivals = config.offered_bps * config.slot_seconds / config.packet_bits
        self.deadlines, self._prices = Deadlines(config, view), Prices(config.num_ues)
        self._links = LinkWatch.in_step_with(config)
        self._eagerness = np.zeros(config.num_ues)
        """The last offers over the prices."""
        self._slot = 0

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """In packets. The chances are read at the usual rates, so luck is taken out."""
        config, queues = self._config, self.deadlines.queues
        if self._links.needs_rebuild(view):
            self._neighbours, self._covered = _neighbours(view), view.covered
            self._count = max(int(self._covered.sum()), 1)
        carried, usual = slot_loads(config, view, rates)
        typical = float(usual @ self._covered) / self._count or 1.0
        reliability = np.minimum(np.maximum(view.expected_rate / rates, 0.3), 1)
        context = _bounded_logs(
            len(usual),
            (usual, 0.5, 3, 1),
            (carried / usual, 1, 1, 4),
            (self._arrivals / usual, 0.3, 2, 2),
            (usual / typical, 1, 1.5, 3),
            (reliability, 0.75, 0.5, 6),
            (np.exp(self._prices.own), 1, 2, 2),
            (self._nearby(self._eagerness), 1, 1, 6),
            (self._nearby(np.sqrt(np.minimum(queues.length / usual, 1e3))), 1, 1, 4),
            *self._congestion(view, typical),
        )
        now = Situation(queues, carried, usual, context)
        offers = slot_gain(self._arrays, now, queues.length) * usual / carried
        self.bids = Bids(now, offers, typical * self._prices.of_ues(), reliability)
        return with_probes(offers, usual, config, view)

    def _nearby(self, amounts: Floats) -> Floats:
        """The mean of each UE's neighbours, over the mean of all UEs."""
        ratios: Floats = (self._neighbours @ amounts + 0.05) / (amounts.sum() / self._count + 0.05)
        return ratios

    def _congestion(self, view: ObservationView, typical: float) -> list[_Ratio]:
        """What all UEs share. The common price is left out, as it would feed on itself."""
        deadline, lengths = self._config.deadline_slots, self.deadlines.queues.length
        places = min(self._config.max_active, self._count)
        return [
            (deadline, 25, 2, 1),
            (self._arrivals * self._count / (places * typical), 0.85, 1, 4),
            (float(view.head_age_slots.sum()) / (self._count * deadline), 0.35, 1.5, 2),
            (int(np.count_nonzero(lengths)) / places, 2, 1.5, 3),
            (lengths.sum() / (typical * places * deadline), 0.3, 2, 1.5),
            (self._slot, 200, 1, 1),  # In the first slots, the rates are still rising.
        ]

    def record(self, view: ObservationView) -> None:
        self._slot += 1
        self.deadlines.record(view)
        self._eagerness = np.minimum(self.bids.offers / self.bids.prices, 2)
        self._prices.record(self.bids.offers / self.bids.prices, view.active)

    def forget(self, share: float) -> None:
        """The prices forget by themselves."""


def _bounded_logs(num_ues: int, *ratios: _Ratio) -> Floats32:
    rows = np.empty((len(ratios), num_ues), np.float32)
    for row, ratio in enumerate(ratios):
        rows[row] = ratio[0]
    middle, most, scale = np.array([ratio[1:] for ratio in ratios], np.float32).T[..., None]
    logs: Floats32 = scale * np.minimum(np.maximum(np.log(rows / middle + 1e-9), -most), most)
    return logs


def _neighbours(view: ObservationView) -> sparse.csr_array:
    """Each row averages over the UEs that interfere with this one, or that it interferes with."""
    strengths = view.coupling().sqrt()
    strengths = strengths + strengths.T
    return sparse.csr_array(sparse.diags_array(1 / (strengths.sum(axis=1) + 1e-9)) @ strengths)
