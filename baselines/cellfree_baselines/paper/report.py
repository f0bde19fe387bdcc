"""One function for each of the paper's figures, and the writing of the report around them."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rich.box
import rich.console
import rich.table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellfree_baselines.paper.claims import TABLES, PaperTable
from cellfree_baselines.paper.experiments import (
    CDF_LOADS,
    HEADLINE_V,
    PILOT_LENGTH,
    QUEUELESS,
    V_VALUES,
    AllActive,
    Case,
    Measurements,
    Scheduled,
)
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.base.intervals import mean_interval
from cellfree_gym.rendering.style import display_name, line_style, new_figure, plot_cdf, save_figure

Rows = list[dict[str, Any]]
Style = dict[str, Any]
LONGEST_QUEUES = 100
_DASHES = ("dotted", "dashed", "solid", "dashdot")
_MARKERS = "^sod"
_COLOURS = ("#999933", "#882255", "#332288", "#44aa99")


class Plot(NamedTuple):
    figure: Figure
    data: Rows
    """A row for each point. Where the panels show different things, `panel` tells them apart."""


def mutual_information(measured: Measurements) -> Plot:
    """Figure 1: one UE's CDF of mutual information, and the rate that its memory gives."""
    run, figure = measured.information, new_figure()
    axes = figure.subplots()
    rate, memory = run["allocated_rate"], np.array(run["memory"])
    outage = float(np.mean(memory < rate))
    everything = f"All {len(run['samples']):,} samples"
    plot_cdf(axes, run["samples"], color="#7f7f7f", linestyle="dashed", label=everything)
    plot_cdf(axes, memory, color=_COLOURS[2], label=f"The last {len(memory)}, in memory")
    axes.axvline(rate, color=_COLOURS[1], linestyle="dashdot", label=f"Chosen rate: {rate:.2f}")
    area = f"Expected rate: {rate * (1 - outage):.2f}"
    axes.fill_between([0, rate], outage, 1, color=_COLOURS[1], alpha=0.15, linewidth=0, label=area)
    axes.set(xlabel="Mutual information (bit/s/Hz)", ylabel="Empirical CDF", xlim=(0, None))
    axes.legend(loc="lower right", fontsize="small")
    forgotten = len(run["samples"]) - len(memory)
    rows = [
        {"mutual_information": sample, "in_memory": int(index >= forgotten), "chosen_rate": rate}
        for index, sample in enumerate(run["samples"])
    ]
    return Plot(figure, rows)


def user_load(measured: Measurements) -> Plot:
    """Figure 2: the sum throughput against K, and the throughput CDFs, with all UEs active."""
    figure, (left, right) = _two_panels()
    sums: Rows = []
    for index, length in enumerate(measured.size.pilot_lengths):
        cases = [AllActive(load, length) for load in measured.size.loads]
        means = [mean_interval(measured.metric(case, "sum_throughput")) for case in cases]
        style: Style = _series(index) | {"marker": _MARKERS[index], "markersize": 4, "capsize": 2}
        centres, widths = np.transpose(means)
        left.errorbar(measured.size.loads, centres, widths, label=rf"$\tau_p$ = {length}", **style)
        sums += [
            {"pilot_length": length, "num_ues": load, "sum_throughput": mean, "half_width": width}
            for load, (mean, width) in zip(measured.size.loads, means, strict=True)
        ]
    left.set(xlabel="Active UEs K", ylabel="Sum throughput (bit/s/Hz)")
    left.set_title("Mean and 95% interval over layouts", fontsize="medium")
    left.grid(True, alpha=0.3)
    left.legend(fontsize="small")
    curves = [(AllActive(load), f"K = {load}", _series(i)) for i, load in enumerate(CDF_LOADS)]
    title = rf"$\tau_p$ = {PILOT_LENGTH}"
    return Plot(figure, _side_by_side(sums, _cdfs(right, measured, title, curves)))


def effect_of_v(measured: Measurements) -> Plot:
    """Figure 3: the throughput CDFs of HFS and PFS for each V."""
    figure, panels = _two_panels()
    rows: Rows = []
    for axes, name in zip(panels, ("hfs", "pfs"), strict=True):
        styles = [
            line_style(name) | {"linestyle": dashes, "marker": marker}
            for dashes, marker in zip(_DASHES, _MARKERS, strict=True)
        ]
        curves = [(Scheduled(name, v), f"V = {v:,}", styles[i]) for i, v in enumerate(V_VALUES)]
        rows += _cdfs(axes, measured, display_name(name), curves)
    return Plot(figure, rows)


def longest_queues(measured: Measurements) -> Plot:
    """Figure 4: over all layouts, the hundred HFS queues that are longest at the end."""
    figure, panels = _two_panels()
    rows: Rows = []
    for axes, v in zip(panels, V_VALUES[1:], strict=True):
        queues = [
            (seed, ue, run["trace_slots"], trace)
            for seed, run in enumerate(measured.runs[Scheduled("hfs", v)])
            for ue, trace in enumerate(np.transpose(run["trace"]))
        ]
        for seed, ue, slots, trace in sorted(queues, key=lambda q: -q[-1][-1])[:LONGEST_QUEUES]:
            axes.plot(slots, trace, color=line_style("hfs")["color"], linewidth=0.6, alpha=0.6)
            rows += [
                {"v": v, "seed": seed, "ue": ue, "slot": slot, "mean_queue": queue}
                for slot, queue in zip(slots, trace, strict=True)
            ]
        axes.set(xlabel="Slot", ylabel="Virtual queue (bit/s/Hz × slots)")
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.set_title(f"HFS, V = {v:,}", fontsize="medium")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(True, alpha=0.3)
    return Plot(figure, rows)


def all_schedulers(measured: Measurements) -> Plot:
    """Figure 5: the CDFs of all five schedulers, and the sum-log throughput against V."""
    figure, (left, right) = _two_panels()
    cases = [Scheduled("hfs", HEADLINE_V), Scheduled("pfs", HEADLINE_V), *map(Scheduled, QUEUELESS)]
    curves = [(case, display_name(case.name), line_style(case.name)) for case in cases]
    throughputs = _cdfs(left, measured, f"V = {HEADLINE_V:,} for HFS and PFS", curves)
    sum_logs: Rows = []
    for name in ("pfs", "random", "round-robin"):
        means = [
            measured.mean(Scheduled(name, v if name == "pfs" else None), "sum_log")
            for v in V_VALUES
        ]
        right.semilogx(V_VALUES, means, label=display_name(name), **line_style(name))
        sum_logs += [
            {"scheduler": name, "v": v, "sum_log": mean}
            for v, mean in zip(V_VALUES, means, strict=True)
        ]
    right.set(xlabel="V", ylabel="Σ ln(throughput in bit/s/Hz)")
    right.set_title("Mean over layouts", fontsize="medium")
    right.grid(True, alpha=0.3)
    right.legend(fontsize="small")
    return Plot(figure, _side_by_side(throughputs, sum_logs))


FIGURES: dict[str, Callable[[Measurements], Plot]] = {
    f"figure{number}_{draw.__name__}": draw
    for number, draw in enumerate(
        (mutual_information, user_load, effect_of_v, longest_queues, all_schedulers), start=1
    )
}


def _two_panels() -> tuple[Figure, list[Axes]]:
    figure = new_figure(width_in=8.5, height_in=3.4)
    return figure, list(figure.subplots(1, 2))


def _side_by_side(left: Rows, right: Rows) -> Rows:
    return [{"panel": "left"} | row for row in left] + [{"panel": "right"} | row for row in right]


def _series(index: int) -> Style:
    return {"color": _COLOURS[index], "linestyle": _DASHES[index]}


def _cdfs(
    axes: Axes, measured: Measurements, title: str, curves: Sequence[tuple[Case, str, Style]]
) -> Rows:
    for case, label, style in curves:
        plot_cdf(axes, measured.pooled(case), label=label, **style)
    axes.set(xlabel="UE throughput (bit/s/Hz)", ylabel="Empirical CDF")
    axes.set_title(title, fontsize="medium")
    axes.legend(loc="best", fontsize="small")
    return [row for case, *_ in curves for row in _throughput_rows(measured, case)]


def _throughput_rows(measured: Measurements, case: Case) -> Iterator[dict[str, Any]]:
    names: dict[str, Any]
    if isinstance(case, AllActive):
        names = {"pilot_length": case.pilot_length, "num_ues": case.num_ues}
    else:
        names = {"scheduler": case.name, "v": case.v}
    for seed, throughputs in enumerate(measured.throughputs(case)):
        for ue, throughput in enumerate(throughputs):
            yield names | {"seed": seed, "ue": ue, "throughput": throughput}


OUTPUTS = [
    "report.md",
    *(f"{name}.csv" for name in TABLES),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")),
]


def write_report(measured: Measurements, folder: Path, warning: str) -> None:
    """`warning`, unless it is empty, goes on each figure, above the report and below the print."""
    for name, draw in FIGURES.items():
        figure, rows = draw(measured)
        if warning:
            figure.suptitle(warning, fontsize="x-small", color="#882255")
        save_figure(figure, folder / name)
        columns = list(dict.fromkeys(column for row in rows for column in row))
        _write_csv(folder / f"{name}.csv", columns, ([*map(row.get, columns)] for row in rows))
    tables = {name: build(measured) for name, build in TABLES.items()}
    for name, table in tables.items():
        _write_csv(folder / f"{name}.csv", table.headings, table.rows)
    parts = ["# Göttsch et al., arXiv 2211.15294, redone with cellfree-gym\n"]
    parts += [f"**{warning}**\n"] if warning else []
    parts += [table.markdown() for table in tables.values()]
    with atomic_write(folder / "report.md") as file:
        file.write("\n".join(parts).encode())
    _print(tables.values(), f"{warning} The figures, their data and report.md are in {folder}.")


def _write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _print(tables: Iterable[PaperTable], closing: str) -> None:
    console = rich.console.Console(markup=False, highlight=False, emoji=False)

    def printable(text: str) -> str:
        return text.encode(console.encoding, errors="replace").decode(console.encoding)

    for table in tables:
        prose = max(len(cell) for row in table.rows for cell in row) > 30
        shown = rich.table.Table(
            title=table.title,
            title_justify="left",
            box=rich.box.HORIZONTALS,
            show_lines=prose,
            collapse_padding=True,
            pad_edge=False,
        )
        for heading, *cells in zip(table.headings, *table.rows, strict=True):
            longest_word = max(map(len, " ".join([heading, *cells]).split()))
            shown.add_column(printable(heading), overflow="fold", min_width=longest_word)
        for row in table.rows:
            shown.add_row(*map(printable, row))
        console.print(shown, printable(table.note), "", sep="\n")
    console.print(printable(closing.strip()), soft_wrap=True)
