"""What a picture shows of one slot, and its panels: the map, and the charts beside it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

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
from cellfree_gym.interface.extension import Panel
from cellfree_gym.layout import Layout
from cellfree_gym.simulator import Simulator

_MARGIN = 0.06
_SMALLEST_SIDE_M = 10.0
_RU_RING_RADIUS = 0.5
_MOST_LINKS = 10_000
"""More would only blacken the map. Each UE's strongest link is drawn in any case."""
FONT_SIZE = 9
OUTAGE_COLOUR = "#ffd92f"

Mark: TypeAlias = dict[str, Any]
"""Keywords of `plot`."""


@dataclass(frozen=True)
class Snapshot:
    """What a picture shows of one slot."""

    layout: Layout
    slot: int
    ue_states: dict[str, Bools]
    """Each UE is in one of "served", "outage", "idle" and "uncovered"."""
    ru_states: dict[str, Bools]
    """By their legend's words: first the RUs in no other state, then the extensions' states."""
    links: tuple[Ints, ...]
    """The RU and the UE of each link in a cluster."""
    panels: list[Panel]
    episode: object
    """The same in all snapshots of one episode, whose layout may change."""

    @classmethod
    def of(cls, simulator: Simulator, config: Config) -> Self:
        episode, view = simulator._current(), ObservationView(simulator.observation(), config)
        served = view.service_rate > 0
        ues = {
            "served": served,
            "outage": view.active & ~served,
            "idle": view.covered & ~view.active,
            "uncovered": ~view.covered,
        }
        rus = {k: mask for each in episode.extensions for k, mask in each.ru_states().items()}
        rus = {"RU": ~np.any([np.zeros(config.num_rus, bool), *rus.values()], axis=0), **rus}
        panels = [panel for each in episode.extensions for panel in each.panels(episode)]
        if not any(panel.ranked_by for panel in panels):
            panels.insert(0, throughput_panel(view.throughput, view.covered, config))
        links = np.nonzero(simulator.clusters())
        return cls(simulator.layout, simulator.slots, ues, rus, links, panels, episode)


def throughput_panel(throughputs: Floats32, covered: Bools, config: Config) -> Panel:
    """The moving averages. Like a comparison's metrics, the summary leaves uncovered UEs out."""
    counted, summary = throughputs[covered].astype(float), ["No UE is covered"]
    if len(counted):
        geometric = np.exp(np.log(counted).mean()) if counted.all() else 0
        summary = [
            f"Sum {counted.sum():,.1f}",
            f"Geometric mean {geometric:.3f}",
            f"Minimum {counted.min():.3f}",
            *([] if covered.all() else [f"{np.sum(~covered):,} uncovered"]),
        ]
    window = f"{config.reward_window_slots:,}-slot moving average"
    return Panel(throughputs, "Throughput (bit/s/Hz)", summary, ranked_by=window)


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
    """Draws the RUs and UEs by their states, and the clusters between them."""

    def __init__(self, axes: Axes, placement: Placement, first: Snapshot, colour: str) -> None:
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

        scale = _mark_scale(len(placement.ues))
        self._others = LineCollection([], **_link_style(colour, scale, strongest=False))
        self._strongest = LineCollection([], **_link_style(colour, scale, strongest=True))
        for lines in (self._others, self._strongest):
            axes.add_collection(lines, autolim=False)
        self._rus = _empty_lines(axes, _ru_marks(first, scale**0.8))
        self._ues = _empty_lines(axes, _ue_marks(colour, scale))
        marks = [*self._rus.values(), *self._ues.values()]
        self.artists: list[Artist] = [self._others, self._strongest, *marks]
        """What is drawn anew for each slot, from the back to the front."""

    def show(self, snapshot: Snapshot) -> None:
        self._placement = self._placement.following(snapshot.layout)
        for state, line in self._rus.items():
            line.set_data(*self._placement.rus[snapshot.ru_states[state]].T)
        for state, line in self._ues.items():
            line.set_data(*self._placement.ues[snapshot.ue_states[state]].T)
        rus, ues = snapshot.links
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


class ChartPanel:
    """Draws a `Panel` up to the height `top`: UEs in rising order, or a course over the slots."""

    def __init__(self, axes: Axes, first: Panel, colour: str, top: float) -> None:
        count = len(first.heights)
        self._x = np.arange(1, count + 1) - (0 if first.ranked_by else count)
        self._edges = np.append(self._x - 0.5, self._x[-1] + 0.5)
        axes.set(xlim=self._edges[[0, -1]], ylim=(0, top))
        x_label = f"UEs, ranked by their {first.ranked_by}" if first.ranked_by else "Slots from now"
        axes.set_xlabel(x_label, size=FONT_SIZE)
        axes.set_ylabel(first.y_label, size=FONT_SIZE)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)

        self._area = Polygon([(0, 0)], facecolor=colour, alpha=0.25 if first.ranked_by else 0.5)
        axes.add_artist(self._area)
        marks = _ue_marks(colour, 0.75 * _mark_scale(count)) if first.ranked_by else {}
        self._ues = _empty_lines(axes, marks)
        self._summary = axes.text(
            0.03, 0.97, "", transform=axes.transAxes, va="top", size=FONT_SIZE, linespacing=1.4
        )
        self.artists: list[Artist] = [self._area, *self._ues.values(), self._summary]
        """What is drawn anew for each slot, from the back to the front."""

    def show(self, panel: Panel, ue_states: dict[str, Bools]) -> None:
        order = np.argsort(panel.heights, kind="stable") if panel.ranked_by else slice(None)
        heights = panel.heights[order]
        self._area.set_xy(np.column_stack([self._edges.repeat(2), np.pad(heights.repeat(2), 1)]))
        for state, line in self._ues.items():
            chosen = ue_states[state][order]
            line.set_data(self._x[chosen], heights[chosen])
        self._summary.set_text("\n".join(panel.summary))


def _empty_lines(axes: Axes, marks: dict[str, Mark]) -> dict[str, Line2D]:
    return {state: axes.plot([], [], clip_on=False, **mark)[0] for state, mark in marks.items()}


def _ue_marks(colour: str, scale: float = 1.0) -> dict[str, Mark]:
    """They differ in shape, so they stay apart in grey. Served UEs take the scheduler's colour."""
    looks = {
        "uncovered": ("x", 4.5, "0.4", "0.4", 0.9),
        "idle": ("o", 4.5, "white", "0.4", 0.8),
        "served": ("o", 6.5, colour, "white", 0.5),
        "outage": ("X", 8.5, OUTAGE_COLOUR, "black", 0.8),
    }
    return {state: _mark(*look, scale) for state, look in looks.items()}


def _ru_marks(snapshot: Snapshot, scale: float = 1.0) -> dict[str, Mark]:
    """Triangles from black to white."""
    greys = np.linspace(0, 1, len(snapshot.ru_states)) ** 0.6
    return {
        state: _mark("^", 10, f"{grey:.2f}", "black" if grey else "white", 0.8, scale)
        for state, grey in zip(snapshot.ru_states, greys, strict=True)
    }


def _mark(shape: str, size: float, face: str, edge: str, width: float, scale: float) -> Mark:
    return {
        "linestyle": "none",
        "marker": shape,
        "markersize": size * scale,
        "markerfacecolor": face,
        "markeredgecolor": edge,
        "markeredgewidth": width * scale,
    }


def _link_style(colour: str, scale: float = 1.0, *, strongest: bool) -> dict[str, Any]:
    """A cluster's strongest link stands out from its others."""
    width, alpha = (1.1, 0.8) if strongest else (0.6, 0.22)
    return {"color": colour, "linewidth": width * scale, "alpha": alpha}


def _mark_scale(num_ues: int) -> float:
    """Marks shrink in a crowd."""
    return min(1.0, max(0.15, math.sqrt(150 / num_ues)))


def legend_entries(first: Snapshot, colour: str, *, links_change: bool) -> list[Line2D]:
    marks, states = _ue_marks(colour), ["served", "outage", "idle"]
    if links_change or first.ue_states["uncovered"].any():
        states.append("uncovered")
    return [
        *(Line2D([], [], label=state, **mark) for state, mark in _ru_marks(first).items()),
        *(
            Line2D([], [], label="UE in outage" if s == "outage" else f"UE {s}", **marks[s])
            for s in states
        ),
        Line2D([], [], label="Cluster link", **_link_style(colour, strongest=False)),
        Line2D([], [], label="Strongest link", **_link_style(colour, strongest=True)),
    ]
