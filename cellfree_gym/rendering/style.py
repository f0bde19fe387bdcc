"""One look for all figures: each scheduler keeps its colour, and its dashes for print in grey."""

import io
import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.interface.extension import EXTENSIONS, Look

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_SCHEDULERS: dict[str, Look] = {
    "random": ("Random", "#7f7f7f", (0, (1, 1.5)), "x"),
    "round-robin": ("Round-robin", "#56b4e9", (0, (3, 3)), "+"),
    "max-sum-rate": ("Max-sum-rate", "#e69f00", (0, (5, 1.5, 1, 1.5, 1, 1.5)), "v"),
    "pfs": ("PFS", "#0072b2", "solid", "o"),
    "hfs": ("HFS", "#d55e00", (0, (5, 1.5)), "s"),
    "greedy": ("Greedy", "#009e73", (0, (5, 1.5, 1, 1.5)), "^"),
    "ppo": ("PPO", "#cc79a7", (0, (2, 1)), "D"),
    "planner": ("Planner", "#000000", (0, (10, 1.5)), "*"),
    # Beyond their eight, dashes and markers must do more of the work.
    "per-ue": ("Per-UE", "#7b3fe4", (0, (4, 1)), "H"),
    "pfs-olla": ("PFS-OLLA", "#17becf", (0, (7, 1, 2, 1)), ">"),
    "graph": ("Graph", "#800040", (0, (12, 1, 3, 1)), "X"),
    "tracker": ("Tracker", "#004d40", (0, (6, 1, 1, 1, 3, 1)), "|"),
    "admission": ("Admission", "#a50f15", (0, (7, 3)), "<"),
    "outer-loop": ("Outer loop", "#6baed6", (0, (4, 1, 1, 1)), "d"),
    "fractional-power": ("Fractional power", "#b15928", (0, (3, 2)), "v"),
    "max-min-power": ("Max-min power", "#54278f", (0, (9, 1, 1, 1)), "h"),
    "wmmse": ("WMMSE", "#fb6a4a", (0, (6, 1, 1, 1, 1, 1, 1, 1)), "X"),
    "strongest-rus": ("Strongest RUs", "#41ab5d", (0, (8, 2, 3, 2)), "8"),
} | {name: look for extension in EXTENSIONS for name, look in extension.looks.items()}
_OTHER_COLOURS = ("#e6001a", "#c400c4", "#2030ff", "#00b000", "#8c510a", "#ff8c69", "#999933")
_OTHER_DASHES = ("solid", (0, (4, 1)), (0, (1, 0.7)), (0, (3, 1, 1, 1)), (0, (2, 2)))
_OTHER_MARKERS = "PXphd8"
_USERS = {"linewidth": 2.7, "zorder": 3}
"""A user's policy is drawn thick and on top, so that it stands out also in grey."""
_CDF_POINTS = 2000


def display_name(name: str) -> str:
    """A scheduler's name as a legend spells it."""
    return _SCHEDULERS[name][0] if name in _SCHEDULERS else name


def literal(text: str) -> str:
    """Text that matplotlib draws as it stands: no mathematics, and not hidden from a legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def line_style(name: str) -> dict[str, Any]:
    """Keywords of `plot` for a policy that is alone in a figure; `pfs:v=10` looks like `pfs`."""
    return line_styles([name])[name]


def line_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Keywords of `plot` for each policy in a figure.

    Our schedulers keep their looks. A second one of a kind, and each user's policy, gets the spare
    colour that lies farthest from those in use.
    """
    styles: dict[str, dict[str, Any]] = {}
    spare = zip(itertools.cycle(_OTHER_DASHES), itertools.cycle(_OTHER_MARKERS))
    for name in sorted(names, key=lambda name: (not _ours(name), name not in _SCHEDULERS)):
        taken = [style["color"] for style in styles.values()]
        if (ours := _ours(name)) and ours[1] not in taken:
            _, colour, dashes, marker = ours
        else:
            colour, (dashes, marker) = _farthest_colour(taken), next(spare)
        styles[name] = {"color": colour, "linestyle": dashes, "marker": marker}
        styles[name] |= {} if ours else _USERS
    return styles


def _ours(name: str) -> Look | None:
    return _SCHEDULERS.get(name.partition(":")[0])


def _farthest_colour(taken: list[str]) -> str:
    def merit(colour: str) -> tuple[int, float]:
        distances = (math.dist(to_rgb(colour), to_rgb(other)) for other in taken)
        return -taken.count(colour), min(distances, default=0)

    return max(_OTHER_COLOURS, key=merit)


def new_figure(width_in: float = 5.0, height_in: float = 3.4) -> Figure:
    """A figure that needs no display and leaves pyplot's state alone."""
    return _Figure(figsize=(width_in, height_in), layout="constrained")


def plot_cdf(axes: Axes, values: ArrayLike, **style: Any) -> Line2D:
    """Draw the empirical CDF of `values`, through at most 2,000 of its steps."""
    ordered = np.sort(np.ravel(values))
    count = len(ordered)
    kept = np.linspace(0, count - 1, min(count, _CDF_POINTS)).round().astype(int)
    x = np.concatenate([ordered[:1], ordered[kept]])
    y = np.concatenate([np.zeros(min(count, 1)), (kept + 1) / max(count, 1)])
    style = {"drawstyle": "steps-post", "markevery": max(1, len(x) // 8), "markersize": 4, **style}
    (line,) = axes.plot(x, y, **style)
    axes.set_ylim(0, 1)
    axes.grid(True, alpha=0.3)
    return line


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf. The PDF has no date, and fonts that publishers accept."""
    formats: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}}
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for suffix, metadata in formats.items():
            with atomic_write(stem.with_name(f"{stem.name}.{suffix}")) as file:
                figure.savefig(file, format=suffix, dpi=200, metadata=metadata)


class _Figure(Figure):
    """A notebook shows matplotlib's own only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()
