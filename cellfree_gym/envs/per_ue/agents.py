"""Between the env and its agents: their observations and credits, and the env's action.

It reads nothing but the env's observations and the config, and has no random state. So the same
code serves training, and runs a trained model as an ordinary policy. Arrays are (network, UE).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.extensions import Conflicts, Extension, Past, Queues, show
from cellfree_gym.envs.per_ue.kernel.board import Board, Links, Sheet
from cellfree_gym.envs.per_ue.kernel.experience import LEAST_RATE
from cellfree_gym.envs.per_ue.kernel.slot import hand_in, take_in
from cellfree_gym.envs.per_ue.kernel.worth import start_fair_weights
from cellfree_gym.envs.per_ue.spaces import COLUMNS, checked_actions
from cellfree_gym.envs.per_ue.survey import survey
from cellfree_gym.envs.per_ue.weights import weights_for
from cellfree_gym.interface.action import POWER_RANGE_DB, RATE_RANGE, action_column
from cellfree_gym.interface.interference import LINKS
from cellfree_gym.interface.observation import row_of
from cellfree_gym.interface.view import ObservationView
from cellfree_gym.kernel.compiler import padded

_ROUND_SLOTS, _ROUNDS = 4, 16
_SLOTS_PER_SURVEY, _LINK_STEPS_PER_SURVEY = 50, 2
"""At least. A survey takes as long as some 70 slots."""


def check_config(config: Config) -> None:
    if config.observed_links == 0:
        raise ValueError(
            "per-UE agents see the interference that the observed links predict, but "
            "observed_links=0 hides them: set observed_links to 1 or more"
        )


class Agents:
    """One episode of some networks. Observations are the env's, as (network, entry) arrays."""

    def __init__(self, config: Config, observations: Floats32) -> None:
        view = ObservationView(observations, config)
        self._config, self.slot = config, 0
        self._weights = weights_for(config, view)
        self.board = board = _new_board(config, len(observations))
        sizes = {"ue": config.num_ues, "padded_ue": padded(config.num_ues), "link": LINKS, "two": 2}
        self._sheets = [Sheet(**sizes) for _ in observations]
        if self._weights is None:
            board.is_fair, board.alpha = True, config.alpha
            for start in zip(self._sheets, view.throughput, view.covered, strict=True):
                start_fair_weights(board, *start)
        self._extensions: dict[str, Extension] = {}
        if config.speed_mps is not None:
            self._extensions["past"] = Past(config, view)
        if config.offered_bps is not None:
            self._extensions["queues"] = Queues(config)
        self.observe(observations)

    @property
    def needs_briefing(self) -> bool:
        """Whether `brief` has work to do between the env's slot and `take_in`."""
        return bool(self._weights or self._extensions)

    def rows(self) -> Floats32:
        """The (agent, column) observations, as a new array."""
        return self.board.rows.reshape(-1, len(COLUMNS)).copy()

    def act(self, actions: ArrayLike) -> Floats32:
        """The env's actions for the next slot. UEs that hold a place keep it, if they wish."""
        board, config = self.board, self._config
        chosen = checked_actions(actions, board.turn.size, config).reshape(*board.turn.shape, -1)
        self.slot += 1
        scores = np.empty(board.turn.shape, np.float32)
        hand_in.compiled(board.address, np.greater(chosen[..., 0], 0, order="C"), scores)
        if len(config.controls) == 1:
            return scores
        rows = chosen.clip(-1, 1).astype(np.float32)
        rows[..., 0] = scores
        if column := action_column(config, "rate"):
            board.rate_factor = RATE_RANGE ** rows[..., column]
        if column := action_column(config, "power"):
            levels = np.minimum(rows[..., column], 0)
            board.power[:] = 10 ** (POWER_RANGE_DB / 10 * levels)
            show(board, "power", levels * (scores > 0))
        return rows.reshape(len(rows), -1)

    def observe(self, observations: Floats32) -> None:
        """Take in the slot that followed `act`. The engine does the same on its threads."""
        if self.slot == 0 or self.needs_briefing:
            self.brief(observations)
        for network, rows in enumerate(observations.reshape(*self.board.turn.shape, -1)):
            take_in.compiled(self.board.address, network, rows)

    def brief(self, observations: Floats32) -> None:
        """Put on the board what the compiled stages do not find themselves."""
        board, view = self.board, ObservationView(observations, self._config)
        self._follow_links(observations)
        usual = board.usual_rate if self.slot else np.maximum(view.allocated_rate, LEAST_RATE)
        usual_service: Floats32 = np.multiply(self._config.data_share, usual, dtype=np.float32)
        if self._weights:
            board.log_weights = self._weights.update(view, self.slot, usual_service)
        for extension in self._extensions.values():
            extension.update(board, view, usual_service)

    def _follow_links(self, observations: Floats32) -> None:
        config = self._config
        walk, period = config.link_period_slots, config.association_period_slots
        moved = self.slot == 0 or (
            walk and self.slot % max(_SLOTS_PER_SURVEY, _LINK_STEPS_PER_SURVEY * walk) == 0
        )
        if moved:
            self._use([survey(ObservationView(one, config), config) for one in observations])
        if config.association == "conflict_graph" and (
            moved or any(slots and self.slot % slots == 0 for slots in (walk, period))
        ):
            views = [ObservationView(one, config) for one in observations]
            self._extensions["conflicts"] = Conflicts(views)

    def _use(self, surveys: list[Links]) -> None:
        pairs = zip(self._sheets, surveys, strict=True)
        addresses = [(sheet.address, links.address) for sheet, links in pairs]
        self._links, self.board.records[:] = surveys, addresses

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._use(self._links)


def _new_board(config: Config, networks: int) -> Board:
    turns = _turns(config)
    board = Board(network=networks, ue=config.num_ues, column=len(COLUMNS), slot=len(turns), two=2)
    board.places, board.data_share = min(config.max_active, config.num_ues), config.data_share
    board.turns, board.episode_slots = turns, config.episode_slots
    column = row_of(config).places.get("last_information", 0)
    assert isinstance(column, int)
    board.information_column = column
    board.power[:] = board.rate_factor[:] = 1
    board.queued[:] = np.inf
    return board


def _turns(config: Config) -> Bools:
    """(slot, whether it holds a place, UE), in a pattern that repeats.

    If all UEs chose at once, they would rush into the same gap. So in each round of four slots a
    UE that holds a place has one turn, and an idle one two, or four if packets may be waiting.
    """
    slots = np.arange(_ROUND_SLOTS, dtype=np.uint8)[:, None]
    rounds = np.broadcast_to(slots, (_ROUNDS, _ROUND_SLOTS, config.num_ues))
    ranks = np.random.default_rng(0).permuted(rounds, axis=1).reshape(-1, 1, config.num_ues)
    return np.asarray(ranks < [[2 if config.offered_bps is None else 4], [1]])
