"""One figure with a map and charts for each policy."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Floats
from cellfree_gym.config import Config
from cellfree_gym.rendering.panels import (
    FONT_SIZE,
    ChartPanel,
    MapPanel,
    Placement,
    Snapshot,
    legend_entries,
    place,
)
from cellfree_gym.rendering.style import display_name, line_styles, literal

Frame: TypeAlias = NDArray[np.uint8]
"""(height, width, 3) RGB."""

_Box: TypeAlias = tuple[float, float, float, float]
"""Left, bottom, width and height in inches."""

_COLUMN_IN = 4.0
_LONE_COLOUR = "#0072b2"
_LONGEST_NAME = 28
_TOPS = np.outer(10.0 ** np.arange(-2, 14), [1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
"""The heights that a chart's axis may have."""
_HEADROOM = 1.35
"""A new axis leaves room for the summary above the highest value."""
_CHART_GAP_IN = 0.55
_LEGEND_PT_PER_IN = 122
"""The letters that fit an inch of the legend, times their size in points."""


class Scene:
    """A lone policy has its panels side by side; several have a column each, on equal axes.

    Axes, ticks and the legend cost most of a frame, so they are drawn only for a new episode,
    or when a UE leaves the map or outgrows the axis.
    """

    _placement: Placement

    def __init__(self, config: Config, names: Sequence[str] = ("",), dpi: int = 100) -> None:
        self._config, self._names = config, names
        styles = line_styles(names)
        self.colours: list[str] = [styles[n]["color"] if n else _LONE_COLOUR for n in names]
        # Sides that are multiples of 16 pixels suit video encoders.
        size_in = (9.6, 4.8) if len(names) == 1 else (_COLUMN_IN * len(names), 7.2)
        self.figure = Figure(size_in, dpi=dpi, facecolor="white")
        self._canvas = FigureCanvasAgg(self.figure)
        self._episode: object = self
        self._tops: Any = 0.0
        self._columns: list[tuple[Text, MapPanel, list[ChartPanel]]] = []
        self._moving: list[Artist] = []
        self._background: Any = None

    def draw(self, snapshots: Sequence[Snapshot], least_peaks: ArrayLike = 0.0) -> Frame:
        """One slot of each policy, on one layout. The charts have room for `least_peaks`."""
        first, peaks = snapshots[0], np.maximum(least_peaks, peaks_of(snapshots))
        same_episode = first.episode is self._episode and first.slot > 0
        if not (same_episode and self._placement.holds(first.layout)) or any(peaks > self._tops):
            self._episode, self._placement = first.episode, place(first.layout)
            self._tops = _TOPS[np.searchsorted(_TOPS, _HEADROOM * peaks)]
            with matplotlib.style.context("default"):
                self._build(first)
        for name, snapshot, column in zip(self._names, snapshots, self._columns, strict=True):
            title, map_panel, charts = column
            title.set_text(_title(name, snapshot))
            map_panel.show(snapshot)
            for chart, panel in zip(charts, snapshot.panels, strict=True):
                chart.show(panel, snapshot.ue_states)
        canvas: Any = self._canvas  # matplotlib leaves these methods untyped.
        canvas.restore_region(self._background)
        for artist in self._moving:
            self.figure.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()

    def _build(self, snapshot: Snapshot) -> None:
        self.figure.clear()
        self._columns, self._moving = [], []
        lone = len(self._names) == 1
        for column, colour in enumerate(self.colours):
            left = column * _COLUMN_IN + 0.72
            map_axes = self._axes((0.75, 0.88, 3.6, 3.6) if lone else (left, 3.65, 3.15, 3.15))
            box = (5.2, 0.88, 4.2, 3.6) if lone else (left, 0.95, 3.15, 2.1)
            title = map_axes.text(0, 1.025, "", transform=map_axes.transAxes, size=FONT_SIZE + 1)
            map_panel = MapPanel(map_axes, self._placement, snapshot, colour)
            rows = zip(_rows(box, len(self._tops)), snapshot.panels, self._tops, strict=True)
            charts = [ChartPanel(self._axes(row), panel, colour, top) for row, panel, top in rows]
            self._columns.append((title, map_panel, charts))
            self._moving += [title, *map_panel.artists, *(a for c in charts for a in c.artists)]
        entries = legend_entries(
            snapshot,
            self.colours[0] if lone else "0.3",
            links_change=bool(self._config.link_period_slots),
        )
        letters = sum(len(str(entry.get_label())) + 5 for entry in entries)  # With the marks.
        self.figure.legend(
            handles=entries,
            loc="lower center",
            ncols=len(entries),
            frameon=False,
            fontsize=min(FONT_SIZE, _LEGEND_PT_PER_IN * self.figure.get_figwidth() / letters),
            handletextpad=0.3,
            columnspacing=1.0,
        )
        for artist in self._moving:
            artist.set_animated(True)
        canvas: Any = self._canvas
        canvas.draw()
        self._background = canvas.copy_from_bbox(self.figure.bbox)

    def _axes(self, box: _Box) -> Axes:
        width, height = self.figure.get_size_inches()
        left, bottom, wide, high = box
        axes = self.figure.add_axes((left / width, bottom / height, wide / width, high / height))
        axes.tick_params(labelsize=FONT_SIZE - 1)
        return axes


def peaks_of(snapshots: Iterable[Snapshot]) -> Floats:
    """The greatest height in each chart."""
    heights = [[panel.heights.max() for panel in snapshot.panels] for snapshot in snapshots]
    peaks: Floats = np.max(heights, axis=0).astype(float)
    return peaks


def _rows(box: _Box, count: int) -> list[_Box]:
    """The box cut into charts, from the top down."""
    left, bottom, width, height = box
    pitch = (height + _CHART_GAP_IN) / count
    return [(left, bottom + n * pitch, width, pitch - _CHART_GAP_IN) for n in range(count)][::-1]


def _title(name: str, snapshot: Snapshot) -> str:
    name = display_name(name)
    if len(name) > _LONGEST_NAME:
        name = f"…{name[1 - _LONGEST_NAME :]}"
    return f"{literal(name)}, slot {snapshot.slot:,}" if name else f"Slot {snapshot.slot:,}"
