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

    def after(self, *walked_m: float) -> Layout:
        """The network once every UE has come this far from its start.

        Several distances give one layout, which has all UEs once for each. That spreads the cost of
        each NumPy call.

        Over a step d, a link's shadowing keeps the share exp(−d/d0) of itself, and its draw for
        the line of sight stays with the probability exp(−d/d0). Both keep their distributions.
        """
        drop, model, rng = self._drop, self._drop.model, self._rng
        latest = np.s_[:, -len(self._start) :]
        in_sight, sights = drop.in_sight[latest], [drop.sight_draw[latest]]
        shadows = [] if drop.shadow_draw is None else [drop.shadow_draw[latest]]
        drop.ues = self._positions(np.array(walked_m))
        geometry = drop.geometry()
        chances = np.hsplit(geometry.sight_chance, len(walked_m))
        for now_m, chance in zip(walked_m, chances, strict=True):
            step_m, self._walked_m = now_m - self._walked_m, now_m
            stay, news = rng.random((2, *chance.shape))
            sights.append(np.where(stay < np.exp(-step_m / model.los_state_m), sights[-1], news))
            if shadows:
                kept = np.where(in_sight, *np.exp(-step_m / np.array(model.shadowing_m)))
                news = np.sqrt(1 - kept**2) * rng.standard_normal(chance.shape)
                shadows.append(kept * shadows[-1] + news)
            in_sight = sights[-1] < chance
        drop.sight_draw = np.hstack(sights[1:])
        drop.shadow_draw = np.hstack(shadows[1:]) if shadows else None
        return drop.layout(geometry, clip=True)

    def _positions(self, walked_m: Floats) -> Floats:
        free = self._start - self._corner + walked_m[:, None, None] * self._heading
        sides, on_torus = self._sides, self._drop.torus_side_m is not None
        inside = free % sides if on_torus else sides - np.abs(free % (2 * sides) - sides)
        heights = np.resize(self._drop.ues[:, 2], inside.size // 2)
        return np.column_stack([(self._corner + inside).reshape(-1, 2), heights])
