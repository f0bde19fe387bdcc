"""The set search's values, from the network."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cellfree_agents.dispatcher.gains import Situation, slot_gain
from cellfree_agents.dispatcher.prices import Prices
from cellfree_baselines.greedy.weights.deadlines import Deadlines, slot_loads
from cellfree_baselines.greedy.weights.queues import with_probes
from cellfree_baselines.link_watch import LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.internal import Floats, Floats32

_CONTEXT = np.array(
    [  # Each ratio's usual value, the most ln that it counts from there, and its scale
        (0.5, 3, 1),  # packets in a slot
        (1.0, 1, 4),  # the coming rate over the usual one
        (0.3, 2, 2),  # the share of slots that the UE's arrivals need
        (1.0, 1.5, 3),  # the UE's rate over the typical one
        (0.75, 0.5, 6),  # its share of slots without outage
        (1.0, 2, 2),  # its price over the typical one
        (1.0, 1, 6),  # its neighbours' offers over all UEs'
        (1.0, 1, 4),  # its neighbours' backlog over all UEs'
        (25.0, 2, 1),  # the deadline in slots
        (0.85, 1, 4),  # the places that all arrivals need, over those that there are
        (0.35, 1.5, 2),  # the mean age of the oldest packets, in deadlines
        (2.0, 1.5, 3),  # waiting UEs for each place
        (0.3, 2, 1.5),  # the time that the whole backlog needs, in deadlines
        (200.0, 1, 1),  # the slots so far, as the rates are still rising in the first ones
    ],
    np.float32,
).T[..., None]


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
        self._slot = 0

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """In packets. The chances are read at the usual rates, so luck is taken out."""
        config, queues = self._config, self.deadlines.queues
        if self._links.needs_rebuild(view):
            self._neighbours, self._covered = _neighbours(view), view.covered
            self._count = max(np.count_nonzero(self._covered), 1)
        carried, usual = slot_loads(config, view, rates)
        typical = self._typical = usual @ self._covered / self._count or 1.0
        places = min(config.max_active, self._count)
        reliability = np.minimum(np.maximum(view.expected_rate / rates, 0.3), 1)
        pressures = np.array([self._eagerness, np.sqrt(np.minimum(queues.length / usual, 1e3))]).T
        ratios = np.empty((_CONTEXT.shape[1], len(usual)), np.float32)
        ratios[:6] = [
            *(usual, carried / usual, self._arrivals / usual, usual / typical),
            *(reliability, np.exp(self._prices.own)),
        ]
        ratios[6:8] = (
            (self._neighbours @ pressures + 0.05) / (pressures.sum(0) / self._count + 0.05)
        ).T
        ratios[8:, 0] = [
            config.deadline_slots,
            self._arrivals * self._count / (places * typical),
            view.head_age_slots.sum() / (self._count * config.deadline_slots),
            np.count_nonzero(queues.length) / places,
            queues.length.sum() / (typical * places * config.deadline_slots),
            self._slot,
        ]
        ratios[8:] = ratios[8:, :1]
        middle, most, scale = _CONTEXT
        context = scale * np.minimum(np.maximum(np.log(ratios / middle + 1e-9), -most), most)

        now = Situation(queues, carried, usual, context)
        offers = slot_gain(self._arrays, now, queues.length) * usual / carried
        self.bids = Bids(now, offers, typical * self._prices.of_ues(), reliability)
        return with_probes(offers, usual, config, view)

    def record(self, view: ObservationView) -> None:
        self._slot += 1
        self.deadlines.record(view)
        self._eagerness = np.minimum(self.bids.offers / self.bids.prices, 2)
        self._prices.record(self.bids.offers / self.bids.prices, view.active)

    def forget(self, share: float) -> None:
        """The prices forget by themselves."""


def _neighbours(view: ObservationView) -> sparse.csr_array:
    """Each row averages over the UEs that interfere with this one, or that it interferes with."""
    strengths = view.coupling().sqrt()
    strengths = strengths + strengths.T
    return sparse.csr_array(sparse.diags_array(1 / (strengths.sum(axis=1) + 1e-9)) @ strengths)
