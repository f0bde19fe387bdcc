"""The two panels of a picture: the map, and the chart beside it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.extensions import ObservationView
from cellfree_gym.layout import Layout
from cellfree_gym.simulator import Simulator

_MARGIN = 0.06
_SMALLEST_SIDE_M = 10.0
_RU_RING_RADIUS = 0.5
_MOST_LINKS = 10_000
"""More would only blacken the map. Each UE's strongest link is drawn in any case."""
FONT_SIZE = 9
OUTAGE_COLOUR = "#ffd92f"

_LABELS = {
    "ru": "RU",
    "served": "UE served",
    "outage": "UE in outage",
    "idle": "UE idle",
    "uncovered": "UE uncovered",
}


@dataclass(frozen=True)
class Snapshot:
    layout: Layout
    slot: int
    states: dict[str, Bools]
    """Each UE is in one of "served", "outage", "idle" and "uncovered"."""
    throughputs: Floats32
    """The moving averages, in bit/s/Hz."""
    link_rus: Ints
    link_ues: Ints
    """The two ends of each link in a cluster."""
    queues: Floats32 | None = None
    """In packets, where there is traffic."""
    oldest_slots: int = 0
    episode: object = None
    """The same in all snapshots of one episode, whose layout may change."""

    @property
    def heights(self) -> Floats32:
        """What the second panel ranks the UEs by."""
        return self.throughputs if self.queues is None else self.queues

    @classmethod
    def of(cls, simulator: Simulator, config: Config) -> Self:
        view = ObservationView(simulator.observation(), config)
        served = view.service_rate > 0
        states = {
            "served": served,
            "outage": view.active & ~served,
            "idle": view.covered & ~view.active,
            "uncovered": ~view.covered,
        }
        rus, ues = np.nonzero(simulator.clusters())
        queues, oldest = None, 0
        if config.offered_bps is not None:
            queues, oldest = (
                view.queue_bits / np.float32(config.packet_bits),
                int(view.head_age_slots.max()),
            )
        scene = simulator.layout, simulator.slots, states, view.throughput, rus, ues
        return cls(*scene, queues, oldest, simulator._current())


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


class MapPanel:
    def __init__(self, axes: Axes, placement: Placement, colour: str) -> None:
        self._placement = placement
        left, bottom = placement.corner
        axes.set(xlim=(left, left + placement.side), ylim=(bottom, bottom + placement.side))
        if placement.to_scale:
            _label(axes.xaxis, "x", left, placement.side, ", wraps around" * placement.wraps)
            _label(axes.yaxis, "y", bottom, placement.side)
            axes.locator_params(nbins=5)
        else:
            axes.set(xticks=[], yticks=[])
            axes.set_xlabel("No positions: UEs in the order of their strongest RU", size=FONT_SIZE)

        scale = mark_scale(len(placement.ues))
        self._others = LineCollection([], **link_style(colour, scale, strongest=False))
        self._strongest = LineCollection([], **link_style(colour, scale, strongest=True))
        for lines in (self._others, self._strongest):
            axes.add_collection(lines, autolim=False)
        (rus,) = axes.plot(*placement.rus.T, clip_on=False, **mark("ru", colour, scale**0.8))
        self._ues = {
            state: axes.plot([], [], clip_on=False, **mark(state, colour, scale))[0]
            for state in ("uncovered", "idle", "served", "outage")
        }
        self.artists: list[Artist] = [self._others, self._strongest, rus, *self._ues.values()]
        """What is drawn anew for each slot, from the back to the front."""

    def show(self, snapshot: Snapshot) -> None:
        self._placement = self._placement.following(snapshot.layout)
        for state, line in self._ues.items():
            line.set_data(*self._placement.ues[snapshot.states[state]].T)
        rus, ues = snapshot.link_rus, snapshot.link_ues
        by_gain = np.argsort(-snapshot.layout.snr_db[rus, ues], kind="stable")
        _, firsts = np.unique(ues[by_gain], return_index=True)
        for lines, links in (
            (self._strongest, by_gain[firsts]),
            (self._others, np.delete(by_gain, firsts)[:_MOST_LINKS]),
        ):
            lines.set_segments(list(self._placement.segments(rus[links], ues[links])))


def _label(axis: Axis, name: str, start_m: float, side_m: float, note: str = "") -> None:
    """Map coordinates such as UTM's are too long for ticks, so the label takes a round part."""
    unit = 10.0 ** math.ceil(math.log10(side_m))
    origin = round(start_m / unit) * unit if abs(start_m) > 1e4 else 0
    shift = f" {'−' if origin > 0 else '+'} {abs(origin):,.10g}" if origin else ""
    axis.set_label_text(f"{name}{shift} (m){note}", size=FONT_SIZE)
    axis.set_major_formatter(lambda value, _: f"{round(value - origin, 6):g}".replace("-", "−"))


class ThroughputPanel:
    def __init__(self, axes: Axes, config: Config, colour: str, top: float) -> None:
        axes.set(xlim=(0.5, config.num_ues + 0.5), ylim=(0, top))
        rank, height = "queues", "Queue (packets)"
        if config.offered_bps is None:
            rank = f"{config.reward_window_slots:,}-slot moving average"
            height = "Throughput (bit/s/Hz)"
        axes.set_xlabel(f"UEs, ranked by their {rank}", size=FONT_SIZE)
        axes.set_ylabel(height, size=FONT_SIZE)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)

        self._area = Polygon([(0, 0)], facecolor=colour, alpha=0.25)
        axes.add_artist(self._area)
        scale = 0.75 * mark_scale(config.num_ues)
        self._ues = {
            state: axes.plot([], [], clip_on=False, **mark(state, colour, scale))[0]
            for state in ("uncovered", "idle", "served", "outage")
        }
        self._summary = axes.text(
            0.03, 0.97, "", transform=axes.transAxes, va="top", size=FONT_SIZE, linespacing=1.4
        )
        self.artists: list[Artist] = [self._area, *self._ues.values(), self._summary]
        """What is drawn anew for each slot, from the back to the front."""

    def show(self, snapshot: Snapshot) -> None:
        order = np.argsort(snapshot.heights, kind="stable")
        heights, ranks = snapshot.heights[order], np.arange(1, len(order) + 1)
        edges = np.arange(len(order) + 1) + 0.5
        self._area.set_xy(np.column_stack([edges.repeat(2), np.pad(heights.repeat(2), 1)]))
        for state, line in self._ues.items():
            chosen = snapshot.states[state][order]
            line.set_data(ranks[chosen], heights[chosen])
        self._summary.set_text(summary(snapshot))


def summary(snapshot: Snapshot) -> str:
    """Like the metrics of a comparison, it leaves uncovered UEs out and counts them."""
    uncovered = snapshot.states["uncovered"]
    throughputs = snapshot.throughputs[~uncovered].astype(float)
    if not len(throughputs):
        return "No UE is covered"
    if snapshot.queues is not None:
        return (
            f"Queued {snapshot.queues.sum():,.1f} packets\n"
            f"Oldest {snapshot.oldest_slots:,} slots\nSum throughput {throughputs.sum():,.1f}"
        )
    geometric = np.exp(np.log(throughputs).mean()) if throughputs.all() else 0
    lines = [
        f"Sum {throughputs.sum():,.1f}",
        f"Geometric mean {geometric:.3f}",
        f"Minimum {throughputs.min():.3f}",
    ]
    return "\n".join([*lines, f"{uncovered.sum():,} uncovered"] if uncovered.any() else lines)


def mark(kind: str, colour: str, scale: float = 1.0) -> dict[str, Any]:
    """Keywords of `plot` for an RU or for a UE's state. Served UEs take the scheduler's colour."""
    shape, size, face, edge, width = {
        "ru": ("^", 10, "black", "white", 0.8),
        "served": ("o", 6.5, colour, "white", 0.5),
        "outage": ("X", 8.5, OUTAGE_COLOUR, "black", 0.8),
        "idle": ("o", 4.5, "white", "0.4", 0.8),
        "uncovered": ("x", 4.5, "0.4", "0.4", 0.9),
    }[kind]
    return {
        "linestyle": "none",
        "marker": shape,
        "markersize": size * scale,
        "markerfacecolor": face,
        "markeredgecolor": edge,
        "markeredgewidth": width * scale,
    }


def link_style(colour: str, scale: float = 1.0, *, strongest: bool) -> dict[str, Any]:
    """A cluster's strongest link stands out from its others."""
    width, alpha = (1.1, 0.8) if strongest else (0.6, 0.22)
    return {"color": colour, "linewidth": width * scale, "alpha": alpha}


def mark_scale(num_ues: int) -> float:
    """Marks shrink in a crowd."""
    return min(1.0, max(0.15, math.sqrt(150 / num_ues)))


def legend_entries(colour: str, *, any_uncovered: bool) -> list[Line2D]:
    kinds = [kind for kind in _LABELS if any_uncovered or kind != "uncovered"]
    return [
        *(Line2D([], [], label=_LABELS[kind], **mark(kind, colour)) for kind in kinds),
        Line2D([], [], label="Cluster link", **link_style(colour, strongest=False)),
        Line2D([], [], label="Strongest link", **link_style(colour, strongest=True)),
    ]
