"""Between the env and its agents: their observations and credits, and the env's action.

It reads nothing but the env's observations and the config, and draws nothing. So the same code
serves training, and runs a trained model as an ordinary policy. Arrays are (network, UE).
"""

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue import interference
from cellfree_gym.envs.per_ue.experience import Experience, bounded
from cellfree_gym.envs.per_ue.interference import CHANCE, HARM, POWER, THRESHOLD, WORTH
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS, checked_actions
from cellfree_gym.envs.per_ue.weights import FairWeights
from cellfree_gym.interface.view import ObservationView

_ROUND_SLOTS, _ROUNDS = 4, 16
"""In each round an active UE has one turn, and an idle one two. The turns repeat after that."""
_REBATE_STEP, _LARGEST_REBATE = 0.1, 0.5
_LEAST_LOG_WORTH = -30.0
_LARGEST_GAIN = 16.0
"""Times the usual rate. It bounds the credit of a UE whose rate is not yet known."""


def check_config(config: Config) -> None:
    if config.observed_links == 0:
        raise ValueError(
            "per-UE agents see the interference that the observed links predict, but "
            "observed_links=0 hides them: set observed_links to 1 or more"
        )


class Agents:
    """One episode of some networks, from their first (network, entry) observations on."""

    def __init__(self, config: Config, observations: Floats32) -> None:
        view = ObservationView(observations, config)
        self._config, self.slot = config, 0
        self._shape = networks, ues = view.active.shape
        self._places = min(config.max_active, ues)
        self._links = [
            interference.survey(ObservationView(o, config), config) for o in observations
        ]
        self._table = np.zeros((networks, HARM + 1, ues), np.float32)
        self._columns = np.zeros((len(COLUMNS), networks, ues), np.float32)
        self._experience = Experience(view.allocated_rate)
        share = config.data_share * self._places / ues
        self._weights = FairWeights(config, share * bounded(view.expected_rate))
        rounds = np.broadcast_to(np.arange(_ROUND_SLOTS)[:, None], (_ROUNDS, _ROUND_SLOTS, ues))
        self._ranks = np.random.default_rng(0).permuted(rounds, axis=1).reshape(-1, ues)
        self._rebate = np.zeros((networks, 1), np.float32)
        self._assess(view)
        self._show(view)

    def rows(self) -> Floats32:
        """The (agent, column) observations, as a new array."""
        rows = self._columns.reshape(len(COLUMNS), -1).T.copy()
        return rows.clip(-BOUND, BOUND, out=rows)

    def act(self, actions: ArrayLike) -> Floats32:
        """The env's actions. UEs that are active keep their places, and others get what is left."""
        wishes = checked_actions(actions, self._active.size, self._config).reshape(self._shape)
        asks = np.where(self._turn, wishes > 0, self._active)
        rebate = self._rebate + _REBATE_STEP * (1 - _by_network(asks) / self._places)
        self._rebate = np.minimum(np.maximum(rebate, 0), _LARGEST_REBATE)
        return (asks * (1 + self._active) / 2).astype(np.float32)

    def observe(self, observations: Floats32) -> Floats32:
        """Take in the slot that followed `act`, and return the agents' credits for it."""
        view = ObservationView(observations, self._config)
        self.slot += 1
        active, service, rates = view.active, view.service_rate, self._rates
        gain = service / (self._config.data_share * self._experience.usual_rates)
        earned = self._table[:, WORTH] * np.minimum(gain, _LARGEST_GAIN) - self._price
        self._experience.follow(view.allocated_rate, active)
        self._assess(view)
        self._experience.correct(self._table[:, CHANCE], active & (rates > 0), rates, service > 0)
        self._show(view)
        credits: Floats32 = np.where(active, earned - self._table[:, HARM], np.float32(0))
        return credits

    def _assess(self, view: ObservationView) -> None:
        """Fill the table, for the set of the last slot."""
        self._active, self._eligible = view.active, view.covered
        self._rates = view.allocated_rate.copy()
        logs = self._weights.update(view, self.slot) + np.log(self._experience.usual_rates)
        logs = np.where(self._eligible, logs, np.finfo(np.float32).min)
        worth = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG_WORTH))
        table = self._table
        table[:, WORTH] = worth * (np.maximum(_by_network(self._eligible), 1) / _by_network(worth))
        table[:, POWER], table[:, THRESHOLD] = self._active, self._experience.thresholds()
        for links, own in zip(self._links, table, strict=True):
            interference.assess.compiled(*links, own)

    def _show(self, view: ObservationView) -> None:
        """Set the coming slot's price, turns and columns."""
        active, eligible = self._active, self._eligible
        worth, chance, harm = (self._table[:, row] for row in (WORTH, CHANCE, HARM))
        self._price = np.maximum(self._bar((worth * chance - harm) * eligible) - self._rebate, 0)
        self._turn = eligible & (self._ranks[self.slot % len(self._ranks)] + active < 2)
        shown = {
            "turn": self._turn,
            "active": active,
            "worth": np.log(worth),
            "chance": chance,
            "harm": harm / worth,
            "price": self._price / worth,
            "rate": np.log(self._experience.usual_rates),
        }
        for name, values in shown.items():
            self._columns[COLUMNS.index(name)] = values

    def _bar(self, profits: Floats32) -> Floats32:
        """(network, 1): the profit between the last UE that has a place and the next one."""
        left_out = profits.shape[1] - self._places
        if left_out == 0:
            return np.zeros_like(self._rebate)
        return _by_network(np.sort(profits)[:, left_out - 1 : left_out + 1] / np.float32(2))


def _by_network(values: Floats32 | Bools) -> Floats32:
    sums: Floats32 = np.add.reduce(values, axis=1, dtype=np.float32, keepdims=True)
    return sums
