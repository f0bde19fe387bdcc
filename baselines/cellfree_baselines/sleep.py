"""`SleepThreshold`: a rule for sleeping RUs, as a part for any scheduler."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cellfree_baselines.part import Part
from cellfree_baselines.scheduler import LinkWatch, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.extensions.sleep.states import (
    AWAKE,
    DEEP,
    LIGHT,
    REQUESTS,
    RuStates,
    transition_slots,
)
from cellfree_gym.extensions.traffic.by_ru import ARRIVALS_WINDOW_SLOTS, leaving_probabilities
from cellfree_gym.extensions.traffic.queues import BURST_LOADS, mean_arrivals
from cellfree_gym.interface.action import action_rows

# Chosen on tuning seeds.
_TUNED_LOAD, _MOST_LIGHT = 0.156, 3.0
"""Both thresholds are 1 at this load, in bit/s/Hz for each antenna, and fall as it rises."""
_DEEP_HYSTERESIS, _LIGHT_HYSTERESIS = 1.85, 1.25
_FORECAST_SLOTS, _QUEUE_WEIGHT = 15, 1.5
_NEEDED_SHARE, _STEEPNESS, _LEAK = 0.72, 2.6, 1.1
_USUAL_RATE, _URGENCY_POWER, _WAITING_ACTIVITY = 1.5, 1.9, 0.55
_USUAL_LOAD = 0.25
"""The share of its power limit at which an RU transmits in the downlink."""

_PERIOD_SLOTS = 3
_RUS_PER_CHANGE = 12
"""A decision changes one RU in so many for deep sleep, and `_LIGHT_CHANGES` for light sleep."""
_LIGHT_CHANGES = 3
_MOST_ACTIVITY, _LEAST_RATE, _LARGEST_ALPHA = 1.5, 0.01, 8.0

Utility = Callable[[Floats], Floats]
"""From rates (UE, any) in bit/s/Hz to what each adds to the objective."""


class SleepThreshold(Part):
    """Lets an RU sleep while it adds less to the objective than its power costs.

    What it adds is estimated from the observed links, given the other RUs. It is in deep sleep
    unless the forecast load needs it. The others are in light sleep unless packets are urgent.

    Args:
        policy: Chooses who transmits, and may set other controls. An object, or a name with
            `parameters` for it. By default `greedy`.
        deep: The threshold for deep sleep, as a multiple of an RU's cost. With 0 there is none.
            By default 1, and less at a high load.
        light: The same for light sleep, which needs traffic. By default 1 on the energy task,
            and in inverse proportion to the load, up to 3.
    """

    _control = "sleep"
    _grid = (("deep", (0.4, 1.0, 2.0)), ("light", (0.4, 1.0, 3.0)))

    def __init__(
        self,
        policy: Policy | str | None = None,
        deep: float | None = None,
        light: float | None = None,
        **parameters: Any,
    ) -> None:
        deep, light = checked_number("deep", deep, 0, 1e6), checked_number("light", light, 0, 1e6)
        super().__init__(policy, parameters, deep=deep, light=light)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        self._slot, self._links = 0, LinkWatch.in_step_with(config)
        rus = RuStates(config)
        self._cost = rus.cost * (rus.serving_power + rus.load_power * _USUAL_LOAD) / config.num_rus
        self._demand = None if config.offered_bps is None else Demand(config)
        self._needed, self._awake = np.ones((2, config.num_rus), np.bool_)
        """The RUs that are not to be in deep sleep, and those that are not to sleep at all."""

    def _defaults(self, config: Config) -> dict[str, float]:
        if config.offered_bps is None:
            return {"deep": 1.0}
        antennas = config.num_rus * config.num_antennas
        load = config.num_ues * config.offered_bps / (config.bandwidth_hz * antennas)
        threshold = float(f"{_TUNED_LOAD / load:.2g}")
        return {"deep": min(threshold, 1.0), "light": min(threshold, _MOST_LIGHT)}

    def _default_policy(self, config: Config) -> str:
        return "greedy"

    def _act(self, observation: Floats32, config: Config) -> Floats:
        view = ObservationView(observation, config)
        if self._links.needs_rebuild(view):
            self._model = RuValues(view, config)
        if self._demand:
            self._demand.record(view, self._model)
        if self._slot % _PERIOD_SLOTS == 0 and view.covered.any():
            self._decide(view, config)
        self._slot += 1
        action = self._ask(observation, config, (self._awake & view.ru_available)[self._model.ru])
        states = np.where(self._awake, AWAKE, np.where(self._needed, LIGHT, DEEP))
        action_rows(config).column(action, "sleep")[:] = np.take(REQUESTS, states)
        return action

    def _decide(self, view: ObservationView, config: Config) -> None:
        model, demand, cost = self._model, self._demand, self._cost
        changes = math.ceil(config.num_rus / _RUS_PER_CHANGE)
        is_free, is_deep = view.ru_transition_slots == 0, view.ru_state == DEEP
        load = demand.forecast(view, model) if demand else full_buffers(view, config)
        _settle(
            self._needed,
            model.values(*load, self._allowed),
            is_free | ~is_deep,
            _band(cost * self._values["deep"], _DEEP_HYSTERESIS),
            changes if self._slot else config.num_rus,
        )
        if not (demand and demand.can_wait):
            self._awake[:] = self._needed
            return
        self._awake = self._needed & (self._awake | is_deep)
        _settle(
            self._awake,
            model.values(*demand.urgency(view), self._allowed),
            is_free & self._needed,
            _band(cost * self._values["light"], _LIGHT_HYSTERESIS),
            changes * _LIGHT_CHANGES,
        )


def _band(threshold: float, hysteresis: float) -> tuple[float, float]:
    return threshold / hysteresis, threshold * hysteresis


def _settle(
    on: Bools,
    values_in: Callable[[Bools], Floats],
    may_change: Bools,
    band: tuple[float, float],
    changes: int,
) -> None:
    """Switch on the best RU above the band, or else off the worst below it, so many times."""
    for _ in range(changes):
        values = values_in(on)
        gains = np.where(may_change & ~on, values, -np.inf)
        losses = np.where(may_change & on, values, np.inf)
        if gains.max() > band[1]:
            on[gains.argmax()] = True
        elif losses.min() < band[0]:
            on[losses.argmin()] = False
        else:
            return


class RuValues:
    """Estimates what each RU adds to a sum of the UEs' utilities.

    A UE's rate is log2(1 + Σ SINR) over its links to RUs that are on. A link's interference is
    that of the UEs in the same beam, each weighted by its activity.
    """

    def __init__(self, view: ObservationView, config: Config) -> None:
        self.ru, self._num_rus = view.link_ru.clip(0), config.num_rus
        self._gains = config.num_antennas * 10 ** (view.link_snr_db.astype(np.float64) / 10)
        self._beams = self.ru * config.num_antennas + view.link_first_beam
        self._serves = (self._gains >= config.snr_threshold) & view.covered[:, None]
        if config.association == "conflict_graph":
            self._serves[:, config.max_cluster_size :] = False

    def values(
        self, activity: Floats, utility: Utility, allowed: Bools | None
    ) -> Callable[[Bools], Floats]:
        """A function of the RUs that are on: each RU's sum of utilities with it, less without."""
        powers = activity[:, None] * self._gains
        others = np.bincount(self._beams.ravel(), powers.ravel())[self._beams] - powers
        sinrs = self._gains / (1 + others) * self._serves * (True if allowed is None else allowed)

        def values_in(on: Bools) -> Floats:
            is_on = on[self.ru]
            total, sign = (sinrs * is_on).sum(axis=1, keepdims=True), 1.0 - 2 * is_on
            now, switched = np.log2(1 + total), np.log2(1 + np.maximum(total + sign * sinrs, 0))
            changes = np.maximum(sign * (utility(switched) - utility(now)), 0)
            return np.bincount(self.ru.ravel(), changes.ravel(), self._num_rus).astype(np.float64)

        return values_in


def full_buffers(view: ObservationView, config: Config) -> tuple[Floats, Utility]:
    """The UEs' activity, and the α-fair utility scaled to the objective at their recent rates."""
    covered, alpha = view.covered, min(config.alpha, _LARGEST_ALPHA)
    share = min(1, config.max_active / covered.sum())
    recent = np.maximum(view.expected_rate[covered].astype(np.float64), _LEAST_RATE)
    level = np.exp(np.log(recent).mean()) if alpha == 1 else _power_mean(recent, 1 - alpha)
    scale = config.data_share * share * level / covered.sum()

    def utility(rates: Floats) -> Floats:
        ratios = np.maximum(rates, _LEAST_RATE) / level
        values: Floats = np.log(ratios) if alpha == 1 else ratios ** (1 - alpha) / (1 - alpha)
        return float(scale) * values

    return np.where(covered, share, 0.0), utility


def _power_mean(values: Floats, order: float) -> float:
    return float(np.mean(values**order) ** (1 / order))


def _missed_share(supply: Floats) -> Floats:
    """By a rate over its need. It is a line below 1, so that an RU also counts in an overload."""
    line = _STEEPNESS / 4 * (1 - supply).clip(0)
    shares: Floats = 1 / (1 + np.maximum(supply, 1) ** _STEEPNESS) + line
    return shares


class Demand:
    """What the packets ask of the RUs: from the coming arrivals, and from the queues as they are.

    With bursts, it keeps the probability that each RU's UEs are busy, by the forward algorithm of
    a hidden Markov model (Rabiner, Proc. IEEE 77(2), 1989).
    """

    def __init__(self, config: Config) -> None:
        self._config, self._mean = config, mean_arrivals(config)
        symbols = config.data_share * config.bandwidth_hz * config.slot_seconds
        self._packet = config.packet_bits / symbols
        """The rate in bit/s/Hz that carries one in a slot."""
        self._waking_slots = transition_slots(config)[LIGHT] + _PERIOD_SLOTS
        self.can_wait = 2 * self._waking_slots <= config.deadline_slots
        """Whether the deadline leaves time for light sleep."""
        self._leaving = leaving_probabilities(config)
        self._usual = self._leaving[0] / self._leaving.sum()
        self._busy, self._average = np.full(config.num_rus, self._usual), np.zeros(config.num_rus)

    def record(self, view: ObservationView, model: RuValues) -> None:
        """Update the probabilities by the last slot's arrivals, which the averages give away."""
        if self._config.burst_slots is None:
            return
        window, average = ARRIVALS_WINDOW_SLOTS, view.ru_arrivals.astype(np.float64)
        arrived, self._average = window * average - (window - 1) * self._average, average
        expected = self._mean * np.bincount(model.ru[:, 0], view.covered, len(average))
        quiet, busy = BURST_LOADS
        evidence = arrived * math.log(busy / quiet) - expected * (busy - quiet)
        prior = self._ahead(1).clip(1e-9, 1 - 1e-9)
        weight = prior * np.exp(evidence.clip(-50, 50))
        self._busy = weight / (weight + 1 - prior)

    def forecast(self, view: ObservationView, model: RuValues) -> tuple[Floats, Utility]:
        """The activity that the load means, and a utility: minus the packets that would miss."""
        config, arrivals = self._config, self._mean * view.covered
        if config.burst_slots is not None:
            loads = np.interp(self._ahead(_FORECAST_SLOTS), (0, 1), BURST_LOADS)
            arrivals = arrivals * loads[model.ru[:, 0]]
        queues = view.queue_bits / config.packet_bits
        flows = arrivals + _QUEUE_WEIGHT * queues / config.deadline_slots
        needs = _NEEDED_SHARE * self._packet * (flows + 1 / config.deadline_slots)[:, None]
        stakes = self._packet_value(view) * flows[:, None]
        activity = np.minimum(_LEAK * self._packet * flows, _MOST_ACTIVITY)
        return activity, lambda rates: -stakes * _missed_share(rates / needs)

    def urgency(self, view: ObservationView) -> tuple[Floats, Utility]:
        """The UEs that wait, and a utility: the packets that a slot carries, by their urgency."""
        work = view.queue_bits / self._config.packet_bits * self._packet
        slots = view.head_age_slots + self._waking_slots + work / _USUAL_RATE
        urgency = (work > 0) * np.minimum(slots / self._config.deadline_slots, 1) ** _URGENCY_POWER
        weights = self._packet_value(view) / self._packet * urgency[:, None]
        return np.where(work > 0, _WAITING_ACTIVITY, 0.0), lambda rates: weights * rates

    def _ahead(self, slots: int) -> Floats:
        memory = max(1 - self._leaving.sum(), 0) ** slots
        probabilities: Floats = self._usual + memory * (self._busy - self._usual)
        return probabilities

    def _packet_value(self, view: ObservationView) -> float:
        """What one more packet in each slot adds to the objective: a share, or a throughput."""
        config, ues = self._config, np.count_nonzero(view.covered)
        if config.objective in ("on_time", "admission"):
            return 1 / (self._mean * ues)
        return config.data_share * self._packet / ues
