"""The figures of a comparison, for papers. Importing this module loads matplotlib."""

import math
import os
import textwrap
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cellfree_gym.base.arrays import Floats
from cellfree_gym.base.text import printable
from cellfree_gym.evaluation.results import Results
from cellfree_gym.interface.extension import Chart, extensions_of
from cellfree_gym.interface.metrics import headline_metric
from cellfree_gym.rendering.style import (
    display_name,
    line_styles,
    literal,
    new_figure,
    plot_cdf,
    save_figure,
)
from cellfree_gym.report.tables import decimals_for, format_estimate

__all__ = ["plot_delay_cdf", "plot_differences", "plot_throughput_cdf", "save_figures"]

_LABEL_WIDTH = 28
_OFF_SCALE = 3.0


def save_figures(results: Results, folder: str | os.PathLike[str]) -> None:
    """Write as PNG and PDF the figures that the results have."""
    figures = {"throughput_cdf": plot_throughput_cdf(results)}
    with suppress(ValueError):  # An older file may lack them.
        figures["spectral_efficiency_cdf"] = plot_throughput_cdf(results, ergodic=True)
    if len(results.names) > 1:
        figures["paired_differences"] = plot_differences(results)
    figures |= {stem: _plot_chart(chart) for stem, chart in _charts(results).items()}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for stem, figure in figures.items():
        save_figure(figure, Path(folder, stem))


def plot_throughput_cdf(results: Results, ergodic: bool = False) -> Figure:
    """The throughputs of the covered UEs of all episodes, or their ergodic spectral efficiency."""
    figure = new_figure(height_in=max(3.4, 0.8 + 0.22 * len(results.names)))
    axes = figure.subplots()
    styles, covered = line_styles(results.names), results.covered
    curves = {name: results.throughputs(name, ergodic)[:, covered] for name in results.names}
    for name, throughputs in curves.items():
        plot_cdf(axes, throughputs, label=_label(name), **{"linewidth": 1.3} | styles[name])
    quantity = "Spectral efficiency per UE" if ergodic else "UE throughput"
    axes.set(xlabel=f"{quantity} (bit/s/Hz)", ylabel="Empirical CDF")
    _show_tails(axes, [values for values in curves.values() if values.size])
    for extension in extensions_of(results.config):
        for label, place in extension.throughput_marks().items():
            axes.axvline(place, color="black", linewidth=0.8, label=label)
    axes.legend(loc="lower right", fontsize="small", handlelength=3.5)
    return figure


def plot_delay_cdf(results: Results) -> Figure:
    """The share of packets delivered within a delay. What a curve lacks at its end was dropped."""
    if (chart := _charts(results).get("delay_cdf")) is None:
        raise ValueError("delays need a task with traffic, such as CellFreeUL-Traffic-v0")
    return _plot_chart(chart)


def plot_differences(results: Results, metric: str | None = None) -> Figure:
    """Each policy less the reference: a dot for each seed, and the mean with its 95% interval.

    By default the metric is the objective's. A mean far beyond all others is an arrow at the edge.
    """
    metric = metric or headline_metric(results.config)
    names = [name for name in results.names if name != results.reference]
    if not names:
        raise ValueError("differences need two policies or more")
    reference = results.values(results.reference, metric).mean(axis=0)
    dots = [results.values(name, metric).mean(axis=0) - reference for name in names]
    estimates = [results.difference(name, metric) for name in names]
    widths = [e.half_width if math.isfinite(e.half_width) else 0.0 for e in estimates]
    spans = [
        (min(seeds.min(), e.mean - width), max(seeds.max(), e.mean + width))
        for seeds, e, width in zip(dots, estimates, widths, strict=True)
    ]
    left, right = _limits(spans)

    figure = new_figure(5.6, 1.1 + 0.36 * len(names))
    axes = figure.subplots()
    styles = line_styles(results.names)
    for row, name in enumerate(names):
        colour, mean = styles[name]["color"], estimates[row].mean
        rows = row + np.linspace(-0.2, 0.2, len(dots[row]) + 2)[1:-1]
        axes.plot(dots[row], rows, ".", color=colour, alpha=0.35, markersize=4, markeredgewidth=0)
        if left <= mean <= right:
            marker = styles[name]["marker"]
            axes.errorbar(mean, row, xerr=widths[row], color=colour, marker=marker, capsize=4)
        else:
            edge, arrow = (left, "<") if mean < left else (right, ">")
            axes.plot(edge, row, arrow, color=colour, markersize=8, clip_on=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), [_label(name) for name in names])
    axes.set(xlim=(left, right), ylim=(len(names) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=6)
    axes.grid(True, axis="x", alpha=0.3)
    shown, decimals = results.definitions[metric], decimals_for(results, metric)
    axes.set_xlabel(
        f"{literal(shown.title or shown.heading)}, difference from {_label(results.reference)}"
        + (shown.unit and f" ({shown.unit})")
    )
    numbers = axes.secondary_yaxis("right")
    numbers.set_yticks(range(len(names)), [format_estimate(e, decimals, "+") for e in estimates])
    numbers.tick_params(length=0, labelsize="small", pad=8)
    return figure


def _charts(results: Results) -> dict[str, Chart]:
    makers = (item for each in extensions_of(results.config) for item in each.charts.items())
    return {stem: make(results.stored(), results.config) for stem, make in makers}


def _plot_chart(chart: Chart) -> Figure:
    figure = new_figure(6.4, max(3.4, 0.8 + 0.22 * len(chart.curves)))
    axes = figure.subplots()
    styles, end = line_styles(chart.curves), chart.end
    for name, shares in chart.curves.items():
        axes.plot(
            np.append(np.arange(len(shares)), end),
            np.append(shares, shares[-1]),
            label=f"{_label(name)}: {1 - shares[-1]:.1%}",
            **{"drawstyle": "steps-post", "linewidth": 1.3, "markersize": 4, **styles[name]},
            markevery=[len(shares)],
        )
    axes.axvspan(end, 1.1 * end, color="0.92", linewidth=0)
    axes.text(1.06 * end, 0.03, chart.beyond, rotation=90, ha="center", fontsize="small")
    axes.set(xlim=(0, 1.1 * end), ylim=(0, 1), xlabel=chart.x_label, ylabel=chart.y_label)
    axes.grid(True, alpha=0.3)
    figure.legend(
        title=chart.remainder, loc="outside right upper", fontsize="small", handlelength=3.5
    )
    return figure


def _show_tails(axes: Axes, curves: list[Floats]) -> None:
    """Extend the x axis to the highest value, logarithmically where a tail would crowd the rest."""
    highest = max((values.max() for values in curves), default=0.0) or 1.0
    usual = np.median([np.quantile(values, 0.95) for values in curves]) if curves else 0.0
    if not highest > _OFF_SCALE * usual > 0:
        axes.set_xlim(-0.02 * highest, 1.03 * highest)
        return
    ticks = [*MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, usual)]
    knee, decades = ticks[-1], max(math.log10(highest / ticks[-1]), 0.3)
    axes.set_xscale("symlog", linthresh=knee, linscale=2.5 * decades)
    ticks += [float(f"{x:.2g}") for x in np.geomspace(knee, highest, 3)[1:] if x > 1.3 * knee]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlim(-0.02 * knee, max(knee, highest) * 10 ** (0.1 * decades))
    axes.axvspan(knee, axes.get_xlim()[1], color="0.95", linewidth=0, zorder=0)
    axes.set_xlabel(f"{axes.get_xlabel()}, logarithmic beyond {knee:g}")


def _limits(spans: list[tuple[float, float]]) -> tuple[float, float]:
    *others, farthest = sorted(spans, key=lambda span: max(map(abs, span)))
    reach = max((abs(end) for span in others for end in span), default=0.0)
    off_scale = len(others) > 1 and max(farthest[0], -farthest[1]) > _OFF_SCALE * reach > 0
    ends = [0.0, *(end for span in (others if off_scale else spans) for end in span)]
    margin = 0.08 * (max(ends) - min(ends)) or 1.0
    return min(ends) - margin, max(ends) + margin


def _label(name: str) -> str:
    text = printable(display_name(name))
    if len(text) > 2 * _LABEL_WIDTH:  # Paths differ at their ends.
        text = f"{text[: _LABEL_WIDTH - 3]}...{text[-_LABEL_WIDTH:]}"
    return literal("\n".join(textwrap.wrap(text, _LABEL_WIDTH)))
