"""Chooses each slot's action by a few steps up the graph network's gradient.

The settings were chosen on tuning seeds, and all tasks share them.
"""

import copy
import os
from collections.abc import Callable, Collection
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cellfree_agents.distribution import shifted_fields
from cellfree_agents.graph import network
from cellfree_agents.graph.network import (
    Action,
    Embedding,
    Gradients,
    Parameters,
    Prediction,
    sigmoid,
)
from cellfree_agents.layers import Array, dense_shapes, library
from cellfree_agents.weights import (
    SHIPPED,
    TrainedAgent,
    Weights,
    WeightsSource,
    load_weights,
    open_weights,
)
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.extensions.controls import RATE_RANGE
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.graph import Graph, graph_form
from cellfree_gym.interface.objectives import objective_of

_SENDING_STEPS, _MOMENTUM = (4.0, 4.0, 3.0, 3.0, 2.0), 0.5
_POWER_STEP, _LINK_STEP = 0.1, 0.4
_SETS, _BLUR, _JITTER = 256, 0.5, 0.1
"""A search starts from one of so many recent sets, blurred toward all UEs sending a little."""
_FEW_UES = 5
"""About so few UEs need far more jitter, or one of two neighbours never gets a turn."""
_MEMORY = 0.25
"""The step of the running means that each UE keeps of its features."""
_HEAD_START, _HORIZON_SLOTS, _ALPHA_PER_SLOT = 0.05, 2000, 0.5
"""See `_marginal_utility`."""
_SLEEP_PERIODS, _SLEEP_MEMORIES = (2, 10), (0.25, 0.04)
_SLEEP_BANDS = (0.5, 1.0), (0.8, 1.6)
"""For light and for deep sleep. See `_switch_rus`."""
_IMPATIENCE = 5.0
"""A learned value is discounted, so it overrates speed. Against power it is divided by this."""
_RATE_ACTIONS = np.linspace(-1, 1, 33, dtype=np.float32)
_NUDGE = 0.01
_NUDGES = np.array([[0, 0], [_NUDGE, 0], [0, _NUDGE]], np.float32)[:, None, :, None]
"""A gain's slopes by the prediction's two outputs are finite differences."""
_MOST_UES, _TINY = 1000, 1e-9


def distribution(outputs: Array) -> tuple[Array, Array]:
    """The centre and the width of the logistic distribution of √I."""
    xp = library(outputs)
    return 1 + outputs[..., 0, :], 0.1 * xp.exp(outputs[..., 1, :].clip(-4, 3))


def service_value(values: Array, service: Array) -> Array:
    """What a service rate adds to a UE's value: linear at first, and then saturating."""
    xp = library(values)
    slope, limit = (xp.exp(2 * values[:, [row]].clip(-6, 3) + 1) for row in (1, 2))
    return slope * limit * xp.tanh(service / limit)


def has_gradient(config: Config) -> bool:
    """Whether the objective is a smooth function of the throughputs, or a limit of such."""
    return objective_of(config).weights in ("marginal_utility", "virtual_queues")


class Decision(NamedTuple):
    """One slot's choice for a batch of envs, with what training needs to know of it."""

    flat: Floats32
    """The env's actions."""
    action: Action
    ue: Floats32
    context: Floats32
    """The inputs of `read_state` and of `values`."""
    prices: Floats32
    """What each UE costs the others if it transmits, by its interference and its place."""


class GradientSearch:
    """Plays one episode in each of a batch of envs.

    A UE's *gain* is the expected value of its service if it transmits. The search maximises the
    sum of the gains of those who do, less the costs.

    Args:
        controls: those that the weights have learned. The others stay at zero.
        noise: each env's exploration noise, on an action's scale from 0 to 1.
    """

    _allowed: Floats32
    """(env, link, UE): a link may serve if this is above one half."""
    _stays: Any
    """(2, env, RU): whether an RU stays out of light sleep, and whether out of deep sleep."""
    _means: Any

    def __init__(
        self,
        weights: Parameters,
        config: Config,
        controls: Collection[str],
        rng: np.random.Generator,
        noise: Floats32 | None = None,
    ) -> None:
        self._weights, self._config, self._rng, self._noise = weights, config, rng, noise
        self._controls = {*controls, "rate"} & {*config.controls}
        self._learns_values = "value.in.weight" in weights and not has_gradient(config)
        self._links = len(weights["pair.ends.weight"])
        self._scalings = {node: _scaling(weights, node, config) for node in ("ue", "ru")}
        self._link: Floats32 | None = None
        self._slot = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Workers may get the arrays read-only. Their copies are writable."""
        vars(self).update(copy.deepcopy(state))

    def decide(self, view: ObservationView, graph: Graph) -> Decision:
        """Call it once per slot."""
        config, weights = self._config, self._weights
        self._follow_links(graph)
        if self._slot == 0:
            self._begin(view)
        ue, context = self._inputs(graph)
        state = network.read_state(weights, self._embedding, ue)
        gains = self._gain_function(view, context)

        def assess(action: Action) -> tuple[Floats32, Prediction]:
            """Each UE's gain if it transmits, by (nudge, env, rate, UE)."""
            seen = network.predict(weights, self._embedding, state, action)
            return gains(seen.outputs + _NUDGES), seen

        usable = self._present
        if "sleep" in config.controls:
            usable = usable * (view.ru_available & self._stays.all(0)).ravel()[self._link_ru]
        has_data = view.covered & (config.offered_bps is None or view.queue_bits > 0)
        ready = has_data & usable.any(1)
        action, price = self._search(assess, ready, usable)

        by_rate, seen = assess(action)
        gain = by_rate[0].max(1)
        self._keep(action.sends, gain)
        flat = self._flat(action, _RATE_ACTIONS[by_rate[0].argmax(1)])
        if self._learns_values or "sleep" in self._controls:
            self._prices = self._gradients(action, by_rate, seen).sending_cost + price
        if self._controls & {"cluster", "sleep"}:
            # Links and RUs change slowly, so these choices are for the next slot.
            flipped = gains(network.flip_links(weights, state, action, seen)).max(2).swapaxes(0, 1)
            sign = 1 - 2 * action.links
            if "cluster" in self._controls:
                push = _balance(sign * (flipped - gain[:, None]), self._link_costs)
                self._allowed = _within(self._allowed + _LINK_STEP * push)
            if "sleep" in self._controls:
                prices = self._prices[:, None]
                changes = np.maximum(flipped, prices) - np.maximum(gain[:, None], prices)
                self._switch_rus(sign * changes * has_data[:, None] * self._present)
        self._slot += 1
        return Decision(flat, action, ue, context, self._prices)

    def _begin(self, view: ObservationView) -> None:
        envs, ues = view.covered.shape
        self._envs, self._prices = np.arange(envs), np.zeros((envs, ues), np.float32)
        self._power, self._allowed = np.ones_like(self._prices), np.ones_like(self._present)
        self._qualities = np.zeros((envs, _SETS, ues), np.float32)
        self._last_used = np.zeros((envs, _SETS))
        self._stays = np.ones((2, envs, self._config.num_rus), np.bool_)
        self._ru_gains = np.zeros(self._stays.shape)
        first = np.maximum(view.throughput, 1e-3)
        typical = np.exp(np.log(first).mean(1, keepdims=True))
        self._throughput = typical * (first / typical) ** (1 / max(self._config.alpha, 1))

    def _search(
        self, assess: Callable[[Action], Any], ready: Bools, usable: Floats32
    ) -> tuple[Action, Floats32]:
        """Climb from the best of the recent sets. Returns the action, and the price of a place."""
        places, power = self._config.max_active, self._power
        chosen = self._allowed > 0.5
        if self._noise is not None and "cluster" in self._controls:
            chosen ^= self._rng.random(chosen.shape) < 0.5 * self._noise[:, None, None]
        links = chosen * usable
        link_costs = (self._link_costs * links).sum(1)

        # A recent set counts by how well it suits its UEs, times what they would usually gain now.
        num_ready = ready.sum(1, keepdims=True, dtype=np.float32)
        even = ready * np.minimum(places / (num_ready + _TINY), 1)
        self._usual_gains = assess(Action(even, power, links))[0][0].max(1) * ready
        best = (self._qualities @ self._usual_gains[..., None]).argmax(1)[:, 0]
        self._last_used[self._envs, best] = self._slot + 1
        sends = (self._qualities[self._envs, best] > 0) * (1 - _BLUR) + even * _BLUR
        spread = max(_JITTER, (_FEW_UES / even.shape[1]) ** 2)
        jitter = spread * self._rng.standard_normal(even.shape, np.float32)
        sends = sends.astype(np.float32) + jitter

        # Sending is relaxed to a number from 0 to 1, as in a mean-field method, and then rounded.
        push: Any = 0
        for step in _SENDING_STEPS:
            action = Action(ready * _within(sends), power, links)
            by_rate, seen = assess(action)
            found, gain = self._gradients(action, by_rate, seen), by_rate[0].max(1)
            cost = found.sending_cost + link_costs
            if "power" in self._controls:  # Its slope holds only for a UE that really transmits.
                slope = (action.sends > 0.95) * _balance(found.power_gain, found.power_cost)
                power = _within(power + _POWER_STEP * slope)
            price = self._price_of_a_place(ready * (gain - cost))
            push = _MOMENTUM * push + _balance(gain, cost + price)
            sends = action.sends + step * push
            for _ in range(2):  # While places are scarce, keep about so many filled.
                excess = (ready * _within(sends)).sum(1, keepdims=True) - places
                sends -= (price > 0) * excess * np.float32(2 / sends.shape[1])
        self._power = power

        if self._noise is not None:
            noise = self._noise[:, None] * self._rng.standard_normal((2, *sends.shape), np.float32)
            sends = _within(sends) + noise[0]
            power = _within(power + noise[1]) if "power" in self._controls else power
        has_place = (-sends * ready).argsort().argsort() < places
        sends = (ready & has_place & (sends > 0.3)).astype(np.float32)
        return Action(sends, power, links), price

    def _gradients(self, action: Action, by_rate: Floats32, seen: Prediction) -> Gradients:
        gains = by_rate.max(2)
        slopes = ((gains[1:] - gains[0]) / _NUDGE).swapaxes(0, 1)
        return network.gradients(self._weights, self._embedding, action, seen, slopes)

    def _keep(self, sends: Floats32, gains: Floats32) -> None:
        """Note how well a set suits each of its UEs, in place of the least recently used set."""
        place = self._envs, self._last_used.argmin(1)
        self._qualities[place] = sends * ((gains + _TINY) / (self._usual_gains + _TINY)).clip(max=4)
        self._last_used[place] = self._slot + 1

    def _follow_links(self, graph: Graph) -> None:
        """Embed the links at the start, and again when they have changed."""
        if self._link is not None and np.array_equal(self._link, graph["link"]):
            return
        self._link, (link, link_ru) = graph["link"], fit_links(graph, self._links)
        each = [network.embed(self._weights, *own) for own in zip(link, link_ru, strict=True)]
        self._embedding = Embedding._make(map(np.stack, zip(*each, strict=True)))
        self._present = (link_ru >= 0).astype(np.float32).swapaxes(1, 2).copy()
        first_ru = self._config.num_rus * np.arange(len(link))[:, None, None]
        self._link_ru = link_ru.clip(0).swapaxes(1, 2) + first_ru
        self._link_costs = np.float32(self._config.link_cost) * self._embedding.serving

    def _inputs(self, graph: Graph) -> tuple[Floats32, Floats32]:
        """Each UE's features and their running means. Its value also sees the network's means."""
        ue, ru = (
            picks @ graph[node].swapaxes(1, 2) - offsets
            for node, (picks, offsets) in self._scalings.items()
        )
        now = np.concatenate([ue, np.log1p(np.maximum(self._prices, 0))[:, None]], 1)
        self._means = self._means + _MEMORY * (now - self._means) if self._slot else now
        context = own = np.concatenate([ue, self._means[:, :-1]], 1)
        if self._learns_values:
            everyone = np.concatenate([self._means.mean(2), ru.mean(2)], 1)[..., None]
            context = np.concatenate([own, self._means[:, -1:], everyone.repeat(ue.shape[2], 2)], 1)
        return own, context

    def _switch_rus(self, link_gains: Floats32) -> None:
        """Weigh what the UEs gain from each RU, or would, against the cost of its full power.

        Light sleep follows a fast mean of that gain, and deep sleep a slow one. RUs stand in for
        each other, so only one changes at a time: the best above a band, or the worst below it.
        """
        config, envs = self._config, self._envs
        gains = np.bincount(self._link_ru.ravel(), link_gains.ravel(), self._stays[0].size)
        cost = config.power_cost * config.num_ues / config.num_rus
        cost *= _IMPATIENCE if self._learns_values else 1
        for depth, (stays, means) in enumerate(zip(self._stays, self._ru_gains, strict=True)):
            means += _SLEEP_MEMORIES[depth] * (gains.reshape(means.shape) - means)
            if (self._slot + 1) % _SLEEP_PERIODS[depth] == 0:
                low, high = np.multiply(cost, _SLEEP_BANDS[depth])
                free = self._stays[1] | (depth == 1)
                on = np.where(free & stays, means, np.inf)
                off = np.where(free & ~stays, means, -np.inf)
                wakes = (off.max(1) > high) | ~self._stays.all(0).any(1)
                sleeps = ~wakes & (on.min(1) < low) & ((free & stays).sum(1) > 1)
                stays[envs[wakes], off.argmax(1)[wakes]] = True
                stays[envs[sleeps], on.argmin(1)[sleeps]] = False

    def _gain_function(self, view: ObservationView, context: Floats32) -> Callable[..., Any]:
        """Make the function from a prediction's outputs to the expected value, by (rate, UE)."""
        share = np.float32(self._config.data_share)
        if self._learns_values:
            values = network.values(self._weights, context)
        else:
            slope = self._marginal_utility(view)[:, None]

        def value(service: Floats32) -> Any:
            return service_value(values, service) if self._learns_values else slope * service

        if self._config.service == "ergodic":
            return lambda outputs: value(share * distribution(outputs)[0].clip(0)[:, :, None] ** 2)
        rates = view.allocated_rate[:, None]
        if "rate" in self._controls:
            rates = rates * RATE_RANGE ** _RATE_ACTIONS[:, None]
        if_served, needed = value(share * rates), np.sqrt(rates)

        def gains(outputs: Floats32) -> Any:
            centre, width = (part[:, :, None] for part in distribution(outputs))
            return if_served * sigmoid((centre - needed) / width)

        return gains

    def _marginal_utility(self, view: ObservationView) -> Floats32:
        """The slope of an α-fair objective by each UE's throughput so far, times their number.

        A head start keeps the first slots steady. A large α would chase each slot's luck, so it is
        approached slot by slot, which makes the weights integrate each UE's lag.
        """
        config, covered = self._config, view.covered
        slots = min(self._slot + _HEAD_START * config.episode_slots + 1, _HORIZON_SLOTS)
        if self._slot:
            self._throughput += (view.service_rate - self._throughput) / slots
        alpha = min(config.alpha, max(_ALPHA_PER_SLOT * slots, 1))
        logs = np.log(np.maximum(self._throughput, 1e-3))
        logs -= (logs * covered).sum(1, keepdims=True) / (covered.sum(1, keepdims=True) + _TINY)
        slopes: Floats32 = np.exp((-alpha * logs).clip(-20, 20)).astype(np.float32)
        return slopes

    def _price_of_a_place(self, profits: Floats32) -> Floats32:
        """The profit at which just `max_active` UEs want to transmit, or 0."""
        places = self._config.max_active
        if places >= profits.shape[1]:
            return np.zeros_like(profits[:, :1])
        ranked = np.sort(profits)
        price: Floats32 = np.maximum(ranked[:, [-places]] + ranked[:, [-places - 1]], 0) / 2
        return price

    def _flat(self, action: Action, rates: Floats32) -> Floats32:
        rows = action_rows(self._config)
        flat = np.zeros((len(action.sends), rows.size), np.float32)
        rows.column(flat, "schedule")[:] = action.sends
        if "rate" in self._controls:
            rows.column(flat, "rate")[:] = rates
        if "power" in self._controls:
            rows.column(flat, "power")[:] = action.power - 1
        if "cluster" in self._controls:
            columns, shown = rows.column(flat, "cluster"), action.links.swapaxes(1, 2)
            columns[:] = -1
            columns[..., : self._links] += shown[..., : columns.shape[-1]]
        if "sleep" in self._controls:
            rows.column(flat, "sleep")[:] = np.where(self._stays[1], (self._stays[0] - 1) / 2, -1)
        return flat


def _balance(gain: Floats32, cost: Floats32) -> Floats32:
    """The gradient, scaled to within ±1 so that one step size suits all UEs and tasks."""
    balance: Floats32 = (gain - cost) / (abs(gain) + abs(cost) + _TINY)
    return balance


def _within(value: Floats32) -> Floats32:
    """Clip to 0 and 1, several times faster than `clip` does."""
    clipped: Floats32 = np.minimum(np.maximum(value, 0), 1)
    return clipped


def fit_links(graph: Graph, links: int) -> tuple[Any, Any]:
    """A batch's "link" and "link_ru", cut or filled up to so many links."""
    link, link_ru = graph["link"][:, :, :links], graph["link_ru"][:, :, :links]
    missing = [(0, 0), (0, 0), (0, links - link.shape[2])]
    return np.pad(link, [*missing, (0, 0)]), np.pad(link_ru, missing, constant_values=-1)


def _scaling(weights: Parameters, node: str, config: Config) -> tuple[Floats32, Floats32]:
    """The matrix and the offsets that turn a graph's features into standardised inputs.

    The weights hold each input's mean and spread under its name. One that the graph lacks reads 0.
    """
    shown = [f"{node}.{name}" for name in graph_form(config).names[node]]
    known = [name for name in weights if name.startswith(f"{node}.")]
    means, spreads = np.array([weights[name] for name in known]).T[..., None]
    picks = (np.array(known)[:, None] == shown) / spreads
    return picks, picks.sum(1, keepdims=True) * means


def check_graph(config: Config) -> None:
    if config.observed_links == 0:
        raise ValueError("graph reads the links, so it needs observed_links of 1 or more")
    if config.num_ues > _MOST_UES:
        raise ValueError(f"graph embeds every pair of UEs, so num_ues is at most {_MOST_UES:,}")


class GraphScheduler(TrainedAgent):
    """The `graph` agent.

    Args:
        weights: a weights file or a folder of `cellfree-gym train graph`. None: the shipped
            weights of the task that is nearest to the config.
    """

    _ignored = ("reward_window_slots",)

    def __init__(self, weights: WeightsSource | None = None) -> None:
        self._is_shipped = weights is None
        self._weights = _shipped()[0] if weights is None else _checked(weights)

    @staticmethod
    def suits(config: Config) -> bool:
        """Comparisons list it unasked only where no quicker, specialised learner serves."""
        is_covered = (config.radio_model, config.direction) == ("paper", "uplink")
        if is_covered and not {"sleep", "cluster"} & {*config.controls}:
            return False
        return config.observed_links > 0 and config.num_ues <= _MOST_UES

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        check_graph(config)
        if self._is_shipped:
            self._weights = min(
                _shipped(), key=lambda own: len(shifted_fields(own.recipe.config, config, (), {}))
            )
        controls = str(self._weights.recipe.config.get("controls")).split(",")
        rng = np.random.default_rng(seed)
        self._search = GradientSearch(self._weights.arrays, config, controls, rng)
        self._config = config

    def act(self, observation: Floats32) -> Floats32:
        """The env's action. Call it once per slot."""
        if self._config is None:
            raise RuntimeError("call reset(config, seed) first")
        view = ObservationView(np.asarray(observation)[None], self._config)
        action: Floats32 = self._search.decide(view, view.graph()).flat[0]
        return action


@cache
def _shipped() -> list[Weights]:
    """The paper's task comes first, and so wins a tie."""
    return [_checked(path) for path in sorted(SHIPPED.glob("graph*.npz"), key=lambda p: p.stem)]


def _checked(source: WeightsSource) -> Weights:
    """Open weights, whose arrays must fit the numbers of links and features that they name."""
    if not isinstance(source, Weights | str | os.PathLike):
        return open_weights(source, "graph", {})  # It raises, with the reason.
    weights = source if isinstance(source, Weights) else load_weights(source)
    arrays = weights.arrays
    links = len(np.atleast_1d(arrays.get("pair.ends.weight", ())))
    ue, ru = ([name for name in arrays if name.startswith(node)] for node in ("ue.", "ru."))
    shapes = dense_shapes(network.layer_sizes(links, len(ue), len(ru), "value.in.weight" in arrays))
    shapes |= {name: vector.shape for name, vector in network.first_vectors(links).items()}
    return open_weights(weights, "graph", shapes | dict.fromkeys(ue + ru, (2,)))
