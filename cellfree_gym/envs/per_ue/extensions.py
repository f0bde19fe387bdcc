"""All that the per-UE view knows of the extensions: their columns, turns and weights.

Arrays are (network, UE).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.kernel import LEAST_RATE
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.envs.per_ue.state import BatchState
from cellfree_gym.extensions import ObservationView
from cellfree_gym.extensions.controls import POWER_RANGE_DB, RATE_RANGE
from cellfree_gym.extensions.mobility.fading import doppler_phase
from cellfree_gym.interface.action import action_column
from cellfree_gym.interface.metrics import fair_mean
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.rewards import THROUGHPUT_FLOOR

# Chosen on tuning seeds.
_RECENT_SLOTS = 4
_BLOCKING_SHARE = 0.3
"""Of the profit that a blocked UE misses. With all of it, the two keep ousting each other."""
_HOPELESS_SHARE, _HOPELESS_POWER = 0.7, 4
_ADMITTED_LOAD, _DEFICIT_SLOTS, _LOG_REJECTED = 0.95, 50, -10.0


class Briefing(NamedTuple):
    """What is known between the env's slot and its assessment."""

    slot: int
    observations: Floats32
    view: ObservationView
    usual_service: Floats32
    """What a slot without outage brings each UE, in bit/s/Hz."""


class ViewPart(ABC):
    """What one extension or objective adds to an episode of the agents."""

    def __init__(self, config: Config, batch: BatchState) -> None:
        self._config, self._batch = config, batch

    @abstractmethod
    def update(self, now: Briefing) -> None:
        """Write into the batch's state, before each slot is assessed."""


def view_parts(config: Config, batch: BatchState) -> list[ViewPart]:
    """Those that the config turns on, the objective's first."""
    weights = _WEIGHTS[objective_of(config).weights]
    batch.is_fair = weights is None
    kinds = [
        weights,
        _FadingColumns if config.speed_mps is not None else None,
        _QueueColumns if config.offered_bps is not None else None,
        _ConflictTurns if config.association == "conflict_graph" else None,
    ]
    return [kind(config, batch) for kind in kinds if kind]


def note_controls(config: Config, batch: BatchState, rows: Floats32) -> None:
    """Note the rates and powers in the UEs' rows of the coming action."""
    if column := action_column(config, "rate"):
        batch.rate_factor = RATE_RANGE ** rows[..., column]
    if column := action_column(config, "power"):
        cuts = np.minimum(rows[..., column], 0)
        batch.power[:] = 10 ** (POWER_RANGE_DB / 10 * cuts)
        _show(batch, "power", cuts * (rows[..., 0] > 0))


def check_credit(config: Config) -> None:
    """Refuse a config whose costs the credit cannot express."""
    if config.link_cost and _WEIGHTS[objective_of(config).weights]:
        raise ValueError(
            f"the agents' credit cannot weigh link_cost against objective={config.objective!r}: "
            "use team_reward=True, or an α-fair objective"
        )


def link_price(config: Config, batch: BatchState, view: ObservationView) -> Floats:
    """(network, 1): `link_cost` in the unit of the credit.

    The objective U is a power mean of the throughputs x, so U = Σ x·∂U/∂x. A credit of 1 is
    therefore U / Σ (u·x / D) of it, with the marginal utilities u and the usual services D.
    """
    throughput, covered = np.maximum(view.throughput, THROUGHPUT_FLOOR), view.covered
    utility = np.exp(batch.rows[..., COLUMNS.index("marginal_utility")])
    shares = utility * throughput / (config.data_share * batch.usual_rate)
    prices = [
        config.link_cost * share[own].mean() / fair_mean(x[own], config.alpha) if own.any() else 0
        for share, x, own in zip(shares, throughput, covered, strict=True)
    ]
    return np.array(prices)[:, None]


class _OnTimeWeights(ViewPart):
    """A weight grows as the oldest packet's time runs out, and falls once that is hopeless."""

    def update(self, now: Briefing) -> None:
        config = self._config
        bits = now.usual_service * (config.bandwidth_hz * config.slot_seconds)
        head = np.maximum(now.view.head_bits, bits)
        share = np.ceil(head / bits) / (config.deadline_slots - now.view.head_age_slots)
        weights = np.sqrt(share / head) / (1 + (share / _HOPELESS_SHARE) ** _HOPELESS_POWER)
        self._batch.log_weights = np.log(weights, dtype=np.float32)


class _AdmittedWeights(ViewPart):
    """Admits the UEs that need the fewest slots to reach the target, while the places last.

    Their weights grow with their deficits.
    """

    def __init__(self, config: Config, batch: BatchState) -> None:
        super().__init__(config, batch)
        self._owed = np.full(batch.turn.shape, config.target_throughput * config.episode_slots)

    def update(self, now: Briefing) -> None:
        config = self._config
        self._owed -= now.view.service_rate
        left = max(config.episode_slots - now.slot, 1)
        expected = config.data_share * np.maximum(now.view.expected_rate, LEAST_RATE)
        shares = np.maximum(self._owed, 0) / (left * expected)
        ranked = np.sort(shares)
        reach = 1 + left / config.episode_slots  # Rates rise in good sets, given time.
        fits = (ranked.cumsum(axis=1) <= _ADMITTED_LOAD * config.max_active) & (ranked <= reach)
        admitted = (shares <= (ranked * fits).max(axis=1, keepdims=True)) & (self._owed > 0)
        deficits = (self._owed / config.target_throughput - left) / _DEFICIT_SLOTS
        logs = np.where(admitted, deficits.clip(_LOG_REJECTED / 2, -_LOG_REJECTED), _LOG_REJECTED)
        self._batch.log_weights = logs - np.log(now.usual_service)


_WEIGHTS: dict[str, type[ViewPart] | None] = {
    "marginal_utility": None,
    "virtual_queues": None,
    "admission": _AdmittedWeights,
    "urgency": _OnTimeWeights,
}
"""By the rule that the objectives' table names. The kernel has those of the α-fair objectives."""


class _FadingColumns(ViewPart):
    """Shows what a UE's own transmissions say of time-correlated fading."""

    def __init__(self, config: Config, batch: BatchState) -> None:
        super().__init__(config, batch)
        self._ageing = doppler_phase(config)
        batch.information_column = observation_rows(config).places["last_information"]

    def update(self, now: Briefing) -> None:
        batch, view, active = self._batch, now.view, now.view.active
        last, rate = np.log(np.maximum([view.last_information, view.allocated_rate], LEAST_RATE))
        if now.slot == 0:
            self._active, self._last, self._recent = active, last, last
        held = active & self._active
        self._recent = last + (1 - 1 / _RECENT_SLOTS) * (self._recent - last) * held
        _show(batch, "freshness", np.exp(-self._ageing * (view.idle_slots + 1)))
        _show(batch, "last_information", last - rate)
        _show(batch, "recent_information", self._recent - rate)
        _show(batch, "trend", (last - self._last) * held)
        self._active, self._last = active, last


class _QueueColumns(ViewPart):
    """Shows the queues. An idle UE has a turn in every slot, unless its queue is empty."""

    def __init__(self, config: Config, batch: BatchState) -> None:
        super().__init__(config, batch)
        batch.turns[:, 0] = True

    def update(self, now: Briefing) -> None:
        batch, config, view = self._batch, self._config, now.view
        symbols = config.bandwidth_hz * config.slot_seconds
        batch.demand = waiting = view.queue_bits / symbols
        _show(batch, "head_work", np.log1p(view.head_bits / (symbols * now.usual_service)))
        _show(batch, "backlog", np.log1p(waiting / now.usual_service))
        _show(batch, "time_left", np.log(config.deadline_slots - view.head_age_slots))


class _ConflictTurns(ViewPart):
    """A UE has no turn while one that it conflicts with transmits, and that one pays for it."""

    def update(self, now: Briefing) -> None:
        batch, config = self._batch, self._config
        periods = config.link_period_slots, config.association_period_slots
        if now.slot == 0 or any(period and now.slot % period == 0 for period in periods):
            graphs = (ObservationView(one, config).conflicts() for one in now.observations)
            pairs = [np.add(graph.nonzero(), n * config.num_ues) for n, graph in enumerate(graphs)]
            self._ues, self._others = np.concatenate(pairs, axis=1)
        holds = (now.view.active & now.view.covered & (batch.demand > 0)).ravel()
        in_the_way = holds[self._others] & ~holds[self._ues]
        blocked, blocking = self._ues[in_the_way], self._others[in_the_way]
        missed = np.maximum(batch.profit - batch.price[:, None], 0).ravel()[blocked]
        batch.blocked[:] = False
        batch.blocked.flat[blocked] = True
        batch.blocking_cost.ravel()[:] = np.bincount(blocking, _BLOCKING_SHARE * missed, holds.size)


def _show(batch: BatchState, column: str, values: Floats32) -> None:
    """Write one column of the agents' observations."""
    batch.rows[..., COLUMNS.index(column)] = np.minimum(np.maximum(values, -BOUND), BOUND)
