"""The map: RUs, UEs by their state, and the clusters between them."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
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
            axes.set_xlabel("x (m), wraps around" if placement.wraps else "x (m)", size=FONT_SIZE)
            axes.set_ylabel("y (m)", size=FONT_SIZE)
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
