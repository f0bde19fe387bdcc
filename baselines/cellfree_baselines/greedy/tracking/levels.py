"""The level that the model gives each UE in the current set, and how much the set has changed."""

import numpy as np

from cellfree_baselines.greedy.model import ChanceModel
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_MARGIN, _LARGEST_SHARE = 1.3, 0.6
"""A level is read where the model's margin t is this, or this share of all that it can reach."""
_NEWTON_STEPS, _LARGEST_STEP = 3, 3.0
_LOWEST, _HIGHEST = -25.0, 28.0
_INERTIA_TURNS = 40
_LARGEST_GAP = 3.0
"""From the usual level to the current one. A UE with a wrong one would never get its turn."""


class Levels:
    """Arrays hold all UEs. An idle UE's numbers are those that it would have as a member."""

    def __init__(self, first: Floats) -> None:
        self.now, self.usual = first.copy(), first.copy()
        """In the current set, and the mean over the UE's last turns."""
        self.joined, self.left = np.zeros((2, len(first)))
        """The share of the UE's load that came and went with the last change of the set."""
        self.members: Bools = np.zeros(len(first), np.bool_)
        self._turns = np.zeros(len(first))

    def adopt(self, model: ChanceModel, covered: Bools) -> None:
        """Go on with a model of the `covered` UEs."""
        self.ues = np.flatnonzero(covered)
        used = model.worth.any(axis=0)
        real = model.neighbours != np.arange(len(self.ues))[:, None]
        self._floor, self._worth = model.floor[:, used], model.worth[:, used]
        self._harm = np.ascontiguousarray(model.harm[..., used] * real[..., None])
        self.neighbours = self.ues[model.neighbours]
        self._margin = np.minimum(_MARGIN, _LARGEST_SHARE * self._worth.sum(axis=1))
        self._is_new = True

    def move_to(self, members: Bools) -> None:
        """Work out the levels for a slot's set."""
        self.joined[:] = self.left[:] = 0
        if self._is_new or (members != self.members).any():
            self._renew(members)
        self.members, self._is_new = members, False
        self._turns += members
        inertia = np.minimum(self._turns + 1, _INERTIA_TURNS)
        self.usual += members * (self.now - self.usual) / inertia

    def _renew(self, members: Bools) -> None:
        groups = np.array([members, members & ~self.members, self.members & ~members], np.float32)
        harms = groups[:, self.neighbours].swapaxes(0, 1) @ self._harm
        loads, levels = self._floor + harms[:, 0], self.now[self.ues]
        for _ in range(_NEWTON_STEPS):
            needs = np.exp(levels)[:, None] * loads
            parts = self._worth / (1 + needs)
            slopes = parts * needs / (1 + needs)
            margin, slope = parts.sum(axis=1), slopes.sum(axis=1)
            step = np.log(margin / self._margin) * margin / slope
            step = np.minimum(np.maximum(step, -_LARGEST_STEP), _LARGEST_STEP)
            levels = np.minimum(np.maximum(levels + step, _LOWEST), _HIGHEST)
        self.now[self.ues] = levels
        self.usual = self.now + np.clip(self.usual - self.now, -_LARGEST_GAP, _LARGEST_GAP)
        self.shares: Floats = slopes / slope[:, None]
        """(covered UE, term): how much of the level rests on each term."""
        self._stakes = self.shares / (loads + harms[:, 2])
        changes = np.vecdot(harms[:, 1:], self._stakes[:, None])
        self.joined[self.ues], self.left[self.ues] = changes.T

    def exposure(self) -> Floats32:
        """(covered UE, neighbour): about what the neighbour's sending takes off the level."""
        exposure: Floats32 = (self._harm @ self._stakes.astype(np.float32)[..., None])[..., 0]
        return exposure
