"""The map: RUs, UEs by their state, and the clusters between them."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection

from cellfree_gym.rendering.marks import FONT_SIZE, link_style, mark, mark_scale
from cellfree_gym.rendering.placement import Placement
from cellfree_gym.rendering.snapshot import Snapshot

_MOST_LINKS = 10_000
"""More would only blacken the map. Each UE's strongest link is drawn in any case."""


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
