"""UEs that walk straight on, and the shadowing and line of sight that change under them."""

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import Drop


class RandomDirection:
    """Moves each UE in its own direction: around the torus, or reflected at a site's edge."""

    def __init__(self, drop: Drop, rng: np.random.Generator) -> None:
        self._drop, self._rng = drop, rng
        self._start = drop.ues[:, :2].copy()
        angle = 2 * np.pi * rng.random(len(self._start))
        self._heading = np.column_stack([np.cos(angle), np.sin(angle)])
        # A site may place UEs outside the rectangle of its RUs.
        self._corner = np.minimum(drop.corner, self._start.min(axis=0))
        self._sides = np.maximum(drop.corner + drop.sides, self._start.max(axis=0)) - self._corner
        self._walked_m = 0.0

    def after(self, walked_m: float) -> Layout:
        """The network once every UE has come this far from its start.

        Over a step d, a link's shadowing keeps the share exp(−d/d0) of itself, and its draw for
        the line of sight stays with the probability exp(−d/d0). Both keep their distributions.
        """
        drop, model, rng = self._drop, self._drop.model, self._rng
        step_m, self._walked_m = walked_m - self._walked_m, walked_m
        drop.ues = np.column_stack([self._positions(walked_m), drop.ues[:, 2]])
        shape = drop.sight_draw.shape
        stays = rng.random(shape) < np.exp(-step_m / model.los_state_m)
        drop.sight_draw = np.where(stays, drop.sight_draw, rng.random(shape))
        if drop.shadow_draw is not None:
            kept = np.exp(-step_m / np.where(drop.in_sight, *model.shadowing_m))
            news = np.sqrt(1 - kept**2) * rng.standard_normal(shape)
            drop.shadow_draw = kept * drop.shadow_draw + news
        return drop.layout(clip=True)

    def _positions(self, walked_m: float) -> Floats:
        free, sides = self._start - self._corner + walked_m * self._heading, self._sides
        on_torus = self._drop.torus_side_m is not None
        inside = free % sides if on_torus else sides - np.abs(free % (2 * sides) - sides)
        return np.asarray(self._corner + inside, dtype=np.float64)
