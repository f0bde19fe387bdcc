"""What the extensions add to the agents' view. Each is told of every slot before it is assessed."""

from typing import Protocol

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.kernel.board import Board
from cellfree_gym.envs.per_ue.kernel.experience import LEAST_RATE
from cellfree_gym.envs.per_ue.spaces import BOUND, COLUMNS
from cellfree_gym.interface.view import ObservationView
from cellfree_gym.physics.doppler import doppler_phase

_RECENT_SLOTS = 4
_BLOCKING_SHARE = 0.3
"""Of the profit that a blocked UE misses. With all of it, the two keep ousting each other."""


class Extension(Protocol):
    def update(self, board: Board, view: ObservationView, usual_service: Floats32) -> None: ...


class Past:
    """What a UE's own transmissions say of a channel that fades slowly."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._ageing = doppler_phase(config)
        self._active = view.active
        self._last = self._recent = _log(view.last_information)

    def update(self, board: Board, view: ObservationView, usual_service: Floats32) -> None:
        last, rate, active = _log(view.last_information), _log(view.allocated_rate), view.active
        held = active & self._active
        self._recent = last + (1 - 1 / _RECENT_SLOTS) * (self._recent - last) * held
        show(board, "freshness", np.exp(-self._ageing * (view.idle_slots + 1)))
        show(board, "last_information", last - rate)
        show(board, "recent_information", self._recent - rate)
        show(board, "trend", (last - self._last) * held)
        self._active, self._last = active, last


class Queues:
    """A UE with an empty queue has no turn."""

    def __init__(self, config: Config) -> None:
        self._deadline_slots = config.deadline_slots
        self._symbols = config.bandwidth_hz * config.slot_seconds

    def update(self, board: Board, view: ObservationView, usual_service: Floats32) -> None:
        board.queued = waiting = view.queue_bits / self._symbols
        show(board, "head_work", np.log1p(view.head_bits / (self._symbols * usual_service)))
        show(board, "backlog", np.log1p(waiting / usual_service))
        show(board, "time_left", np.log(self._deadline_slots - view.head_age_slots))


class Conflicts:
    """A UE has no turn while one that it conflicts with transmits, and that one pays for it."""

    def __init__(self, views: list[ObservationView]) -> None:
        pairs = [np.add(v.conflicts().nonzero(), n * len(v.active)) for n, v in enumerate(views)]
        self._ues, self._others = np.concatenate(pairs, axis=1)

    def update(self, board: Board, view: ObservationView, usual_service: Floats32) -> None:
        holds = view.active & view.covered & (board.queued > 0)
        in_the_way = holds.ravel()[self._others] & ~holds.ravel()[self._ues]
        blocked, blocking = self._ues[in_the_way], self._others[in_the_way]
        missed = np.maximum(board.profit - board.price[:, None], 0).ravel()[blocked]
        board.blocked[:] = False
        board.blocked.flat[blocked] = True
        board.blocking_harm.ravel()[:] = np.bincount(blocking, _BLOCKING_SHARE * missed, holds.size)


def show(board: Board, column: str, values: Floats32) -> None:
    board.rows[..., COLUMNS.index(column)] = np.minimum(np.maximum(values, -BOUND), BOUND)


def _log(rates: Floats32) -> Floats32:
    return np.log(np.maximum(rates, LEAST_RATE))
