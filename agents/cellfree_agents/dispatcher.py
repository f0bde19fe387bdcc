"""The dispatcher's head: a small network, shared by all UEs, for the drops that a slot saves.

That *gain*, at the UE's mean rate, is its *offer* to the set search. Its *price* is the offer at
which it gets a place in half the slots. Stored weights depend on every number in this file.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from cellfree_agents.layers import Array, dense_shapes, perceptron
from cellfree_baselines.greedy.queues import (
    CHECKPOINTS,
    Deadlines,
    QueueState,
    slot_loads,
    with_probes,
)
from cellfree_baselines.scheduler import LinkWatch
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints

CONTEXT_FEATURES = 14
FEATURES = 3 * CHECKPOINTS + 16 + CONTEXT_FEATURES
LAYERS = {"in": (FEATURES, 64), "hidden": (64, 64), "out": (64, 1)}
SHAPES = dense_shapes(LAYERS)
LOG_RANGE = (-12.0, 6.0)

_SPREAD = 0.25
"""Of the ln offer at which a UE gets a place, from slot to slot."""
_FIRST_PRICE, _LEAST_PRICE, _LARGEST_PRICE = np.log([0.2, 0.003, 10.0])
_LARGEST_OWN = 2.0
_FIRST_INFORMATION, _MOST_INFORMATION = 1.0, 25.0
_COMMON_STEP = 0.6

_Ratio = tuple[Floats | float, float, float, float]
"""A feature, its usual value, the most ln that it counts from there, and a scale."""


class SlotState(NamedTuple):
    """Some UEs before a slot. Amounts are in packets."""

    queues: QueueState
    carried: Floats
    """By this slot, if it has no outage."""
    usual: Floats
    """By a slot at the UE's mean rate."""
    context: Floats32
    """(CONTEXT_FEATURES, UE): what does not depend on the UE's own queue."""


class QueueCut(NamedTuple):
    """The difference that it makes if this slot leaves a queue shorter."""

    saved: Floats
    """Packets that would otherwise expire in this slot."""
    longer: Floats
    shorter: Floats
    """The two lengths after the expiry."""
    features: Floats32
    scale: Floats
    """The unit of the network's answer, or 0 where no difference remains."""

    def take(self, indices: Ints) -> "QueueCut":
        columns: tuple[Any, ...] = self
        return QueueCut._make(column[indices] for column in columns)


def describe_cut(now: SlotState, longer: Floats, shorter: Floats) -> QueueCut:
    """The slot's service leaves the length `shorter` in place of `longer`."""
    queues, unexpired = now.queues, now.queues.later[0]
    saved = np.maximum(np.ceil(longer), unexpired) - np.maximum(np.ceil(shorter), unexpired)
    longer, shorter = np.minimum(longer, unexpired), np.minimum(shorter, unexpired)
    work, left = queues._replace(length=longer).checkpoints()
    head, head_left = queues._replace(length=shorter).checkpoints(1)
    left, head_left = np.maximum(left - 1, 1), np.maximum(head_left - 1, 1)
    duty = np.minimum(work / (now.usual * left), 1.5)
    share = (longer - shorter) / now.carried
    rows = [
        *(3 * duty - 1),
        *(3 / np.sqrt(left) - 1),
        *(3 * left / queues.marks[-1] - 1.5),
        *_oldest(work[0], left[0], now.carried),
        *_oldest(head[0], head_left[0], now.carried),
        4 * duty.max(axis=0) - 2,
        np.minimum(np.log1p(longer / now.usual), 6) - 2,
        shorter == 0,
        np.log(share + 0.02),
        *now.context,
    ]
    return QueueCut(saved, longer, shorter, np.array(rows, np.float32).T, now.usual * (share > 0))


def _oldest(work: Floats, left: Any, carried: Floats) -> list[Any]:
    slots = np.maximum(np.ceil(work / carried), 1)
    spare = left - slots
    return [
        2 / slots - 1,
        2 * (slots - work / carried) - 1,
        2 * work - 1,
        2 * np.minimum(slots / left, 1.2) - 1,
        3 / (1 + np.maximum(spare, 0)),
        2.0 * (spare < 0),
    ]


def forward(weights: Mapping[str, Array], features: Array) -> Array:
    """The ln gain in later slots, in units of `QueueCut.scale`."""
    return perceptron(weights, LAYERS, features)[:, 0]


def later_gain(weights: Mapping[str, Floats32], cut: QueueCut) -> Floats:
    """The drops that the cut saves after this slot, among all UEs."""
    gain: Floats = cut.scale * np.exp(forward(weights, cut.features).clip(*LOG_RANGE))
    return gain


def slot_gain(weights: Mapping[str, Floats32], now: SlotState, length: Floats) -> Floats:
    """All the drops that this slot saves if it has no outage, for queues of this length."""
    cut = describe_cut(now, length, np.maximum(length - now.carried, 0))
    return cut.saved + later_gain(weights, cut)


class Prices:
    """Tracks each UE's price: the offer at which it transmits in half the slots.

    Its logarithm has a quick part for all UEs, which follows the congestion, and a slow part
    `own` for each, which follows the interference that it causes. Each is a running logistic
    regression.
    """

    def __init__(self, num_ues: int) -> None:
        self.own, self._common = np.zeros(num_ues), float(_FIRST_PRICE)
        self._information = np.full(num_ues, _FIRST_INFORMATION)

    def of_ues(self) -> Floats:
        """In units of the packets that a typical slot carries."""
        return np.exp(self.own + self._common)

    def record(self, offers: Floats, active: Bools) -> None:
        """The UEs offered so many times their prices, and the `active` ones got places."""
        offered = offers > 0
        expected = expit(np.log(offers + 1e-30) / _SPREAD)
        residual, variance = _SPREAD * (expected - (active & offered)), expected * (1 - expected)
        total = residual.sum()
        self._information = np.minimum(self._information + variance, _MOST_INFORMATION)
        self.own += (residual - offered * total / max(offered.sum(), 1)) / self._information
        self.own = np.minimum(np.maximum(self.own, -_LARGEST_OWN), _LARGEST_OWN)
        common = self._common + _COMMON_STEP * total / (variance.sum() + 1)
        self._common = min(max(common, _LEAST_PRICE), _LARGEST_PRICE)


class Bids(NamedTuple):
    """What the UEs offered for a slot, and why."""

    state: SlotState
    offers: Floats
    prices: Floats
    reliability: Floats
    """The share of a UE's slots that have no outage."""


class LearnedUtility:
    """The set search's `UtilityWeights`: a slot's marginal utility is the drops that it saves."""

    def __init__(
        self, arrays: Mapping[str, Floats32], config: Config, view: ObservationView
    ) -> None:
        assert config.offered_bps is not None
        self._arrays, self._config = arrays, config
        self._arrivals = config.offered_bps * config.slot_seconds / config.packet_bits
        self.deadlines, self._prices = Deadlines(config, view), Prices(config.num_ues)
        self._links = LinkWatch.in_step_with(config)
        self._relative_offers = np.zeros(config.num_ues)
        """The last offers over the prices."""
        self._slot = 0

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """Each UE's offer in packets, at its mean rate, for which the search predicts success."""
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
            (self._nearby(self._relative_offers), 1, 1, 6),
            (self._nearby(np.sqrt(np.minimum(queues.length / usual, 1e3))), 1, 1, 4),
            *self._congestion(view, typical),
        )
        now = SlotState(queues, carried, usual, context)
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
        offers = self.bids.offers / self.bids.prices
        self._relative_offers = np.minimum(offers, 2)
        self._prices.record(offers, view.active)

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
