"""Where RUs, UEs and the links between them stand in a picture."""

from dataclasses import dataclass, replace

import numpy as np

from cellfree_gym.base.arrays import Floats, Ints
from cellfree_gym.layout import Layout

_MARGIN = 0.06
_SMALLEST_SIDE_M = 10.0
_RU_RING_RADIUS = 0.5


@dataclass(frozen=True)
class Placement:
    """Points (n, 2) within the square from `corner` to `corner + side`."""

    rus: Floats
    ues: Floats
    corner: Floats
    side: float
    wraps: bool = False
    to_scale: bool = True

    def following(self, layout: Layout) -> "Placement":
        """The same square, with the UEs where they have walked to."""
        if not self.to_scale or layout.ue_positions_m is None:
            return self
        ues = layout.ue_positions_m[:, :2]
        return replace(
            self, ues=self.corner + (ues - self.corner) % self.side if self.wraps else ues
        )

    def holds(self, layout: Layout) -> bool:
        inside = self.following(layout).ues - self.corner
        return bool(((inside >= 0) & (inside <= self.side)).all())

    def segments(self, link_rus: Ints, link_ues: Ints) -> Floats:
        """(n, 2, 2) lines. One that leaves a torus has a copy wherever it comes back in."""
        start, end = self.rus[link_rus], self.ues[link_ues]
        if not self.wraps:
            return np.stack([start, end], axis=1)
        shift = self.side * np.round((end - start) / self.side)
        lines = np.stack([start, end - shift], axis=1)
        copies = [lines]
        for axes in np.array([[True, False], [False, True], [True, True]]):
            crossing = shift[:, axes].all(axis=1)
            copies.append((lines + (shift * axes)[:, None])[crossing])
        return np.concatenate(copies)


def place(layout: Layout) -> Placement:
    """The layout's map, or a diagram if it has no positions."""
    if layout.ru_positions_m is None or layout.ue_positions_m is None:
        return _rings(layout)
    rus, ues = layout.ru_positions_m[:, :2], layout.ue_positions_m[:, :2]
    points = np.concatenate([rus, ues])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    if (side := layout.torus_side_m) is None:
        side = max(float(np.ptp(points, axis=0).max()) * (1 + 2 * _MARGIN), _SMALLEST_SIDE_M)
        return Placement(rus, ues, centre - side / 2, side)
    corner = np.zeros(2) if points.min() >= 0 and points.max() <= side else centre - side / 2
    rus, ues = (corner + (group - corner) % side for group in (rus, ues))
    return Placement(rus, ues, corner, side, wraps=True)


def _rings(layout: Layout) -> Placement:
    """RUs on an inner ring and UEs on an outer one, both in the order of each UE's strongest RU."""
    strongest = layout.snr_db.argmax(axis=0)
    ue_turns = (np.argsort(np.argsort(strongest, kind="stable")) + 0.5) / layout.num_ues
    ru_turns = (np.arange(layout.num_rus) + 0.5) / layout.num_rus
    rus, ues = (
        np.column_stack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
        for turns in (ru_turns, ue_turns)
    )
    reach = 1 + _MARGIN
    return Placement(_RU_RING_RADIUS * rus, ues, np.full(2, -reach), 2 * reach, to_scale=False)
