"""Writes the figures, their data and the tables into a folder, and prints the tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import rich.box
import rich.console
import rich.table

from cellfree_baselines.paper.figures import FIGURES
from cellfree_baselines.paper.measurements import Measurements
from cellfree_baselines.paper.tables import TABLES, Table
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.rendering.style import save_figure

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


def _print(tables: Iterable[Table], closing: str) -> None:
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
