"""The marks of RUs and UEs. They differ in shape, so they stay apart in grey."""

import math
from typing import Any

from matplotlib.lines import Line2D

FONT_SIZE = 9
OUTAGE_COLOUR = "#ffd92f"

_LABELS = {
    "ru": "RU",
    "served": "UE served",
    "outage": "UE in outage",
    "idle": "UE idle",
    "uncovered": "UE uncovered",
}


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
