"""The UEs ranked by their throughputs, or by their queues where there is traffic."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from cellfree_gym.config import Config
from cellfree_gym.rendering.marks import FONT_SIZE, mark, mark_scale
from cellfree_gym.rendering.snapshot import Snapshot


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
