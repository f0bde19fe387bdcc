"""A comparison as text for a terminal, Markdown, HTML, LaTeX and CSV.

A policy's name, and whatever else it says, stays plain text in each.
"""

import csv
import html
import io
import re
import sys
import textwrap
from typing import Any

import rich.box
import rich.console
import rich.table

from cellfree_gym.base.text import printable
from cellfree_gym.report.scores import Scores
from cellfree_gym.report.tables import (
    TextTable,
    describe_experiment,
    make_tables,
    note_lines,
    parameter_lines,
)

_GAP = 2
_NARROWEST_NAME = 12
_RULE_UNDER_HEADINGS = rich.box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
}


def as_text(scores: Scores, width: int = 80) -> str:
    """Without colour or boxes, so that it reads the same in a pipe. No number is ever cut."""
    blocks = [textwrap.fill(describe_experiment(scores), width)]
    for table in make_tables(scores):
        blocks.append(f"{textwrap.fill(printable(table.title), width)}\n{_grid(table, width)}")
    for title, lines in _remarks(scores):
        items = (
            textwrap.fill(printable(line), width, initial_indent="- ", subsequent_indent="  ")
            for line in lines
        )
        blocks.append("\n".join([title, *items]))
    return _encodable("\n\n".join(blocks))


def _encodable(text: str) -> str:
    """With only the characters that standard output can take."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if "±×".encode(encoding, errors="ignore").decode(encoding) != "±×":
        text = text.replace(" ± ", "+/-").replace("×", "x")  # As wide, to keep the columns.
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


def as_markdown(scores: Scores) -> str:
    blocks = [for_markdown(describe_experiment(scores))]
    for title, headings, rows in make_tables(scores):
        head, *body = (" | ".join(map(for_markdown, row)) for row in [headings, *rows])
        rule = " | ".join([":--", *["--:"] * (len(headings) - 1)])
        blocks.append(f"### {for_markdown(title)}")
        blocks.append("\n".join(f"| {line} |" for line in [head, rule, *body]))
    for title, lines in _remarks(scores):
        blocks += [f"### {title}", "\n".join(f"- {for_markdown(line)}" for line in lines)]
    return "\n\n".join(blocks) + "\n"


def as_html(scores: Scores) -> str:
    def tagged(tag: str, *texts: str) -> str:
        return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

    parts = [tagged("p", describe_experiment(scores))]
    for title, headings, rows in make_tables(scores):
        body = "".join(
            f"<tr>{tagged('th', name)}{tagged('td', *cells)}</tr>" for name, *cells in rows
        )
        head = f"{tagged('caption', title)}<thead><tr>{tagged('th', *headings)}</tr></thead>"
        parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
    for title, lines in _remarks(scores):
        parts.append(f"{tagged('h4', title)}<ul>{tagged('li', *lines)}</ul>")
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def as_latex(scores: Scores) -> str:
    """Floats for `\\input`, which need the booktabs package. The remarks follow as comments."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for title, headings, rows in make_tables(scores):
        lines += [
            r"\begin{table*}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{for_latex(f'{title}. {describe_experiment(scores)}')}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}",
            r"\toprule",
            " & ".join(map(_latex_heading, headings)) + r" \\",
            r"\midrule",
            *(
                " & ".join([f"{{{for_latex(name)}}}", *map(_latex_number, cells)]) + r" \\"
                for name, *cells in rows
            ),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table*}",
        ]
    lines += [f"% {for_latex(line)}" for _, remarks in _remarks(scores) for line in remarks]
    return "\n".join(lines) + "\n"


def episode_rows(scores: Scores) -> list[dict[str, Any]]:
    """One for each policy, model and seed."""
    rows, uncovered = [], (~scores.covered).sum(axis=1).tolist()
    for name in scores.names:
        values = {metric: scores.values(name, metric).tolist() for metric in scores.metrics}
        for model, parameters in enumerate(scores.parameters(name)):
            for index, seed in enumerate(scores.seeds):
                used = ",".join(f"{key}={value}" for key, value in parameters[index].items())
                rows.append(
                    {"policy": name, "model": model, "seed": seed}
                    | {metric: column[model][index] for metric, column in values.items()}
                    | {"uncovered_ues": uncovered[index], "parameters": used}
                )
    return rows


def as_csv(scores: Scores) -> str:
    rows, buffer = episode_rows(scores), io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(for_spreadsheet, rows[0]))
    for row in rows:
        writer.writerow(for_spreadsheet(c) if isinstance(c, str) else c for c in row.values())
    return buffer.getvalue()


def _remarks(scores: Scores) -> list[tuple[str, list[str]]]:
    sections = [("Parameters", list(parameter_lines(scores))), ("Notes", list(note_lines(scores)))]
    return [(title, lines) for title, lines in sections if lines]


def _latex_heading(heading: str) -> str:
    """A unit goes on a second line, so that the tables fit a one-column page."""
    name, bracket, unit = for_latex(heading).partition(" (")
    return rf"\shortstack[r]{{{name}\\({unit}}}" if bracket else name


def _latex_number(cell: str) -> str:
    return f"${cell}$".replace("±", r"\pm") if re.match(r"[-+\d]", cell) else cell


def _grid(table: TextTable, width: int) -> str:
    """Headings wrap and long names fold to make room for the numbers."""
    names = [printable(row[0]) for row in table.rows]
    columns = list(zip(table.headings, *table.rows, strict=True))[1:]
    name_width = max(map(len, ["Policy", *names]))
    widths = [max(map(len, column)) for column in columns]
    if name_width + sum(widths) + _GAP * len(widths) > width:
        widths = [max(map(len, [*heading.split(), *cells])) for heading, *cells in columns]
    numbers_width = sum(widths) + _GAP * len(widths)
    name_width = min(name_width, max(width - numbers_width, _NARROWEST_NAME))
    grid = rich.table.Table(box=_RULE_UNDER_HEADINGS, show_edge=False, padding=0)
    grid.add_column("Policy", width=name_width, overflow="fold")
    for (heading, *_), column_width in zip(columns, widths, strict=True):
        wrapped = textwrap.fill(heading, column_width)
        grid.add_column(wrapped, justify="right", width=column_width + _GAP - 1)
    for name, row in zip(names, table.rows, strict=True):
        grid.add_row(name, *row[1:])
    buffer = io.StringIO()
    rich.console.Console(
        file=buffer,
        width=name_width + numbers_width,
        height=len(names),
        color_system=None,
        force_jupyter=False,
        legacy_windows=False,
        markup=False,
        emoji=False,
    ).print(grid)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def for_spreadsheet(text: str) -> str:
    """An apostrophe disarms a formula, also after a semicolon, where some locales split a row."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", printable(text))


def for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def for_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(str.maketrans(_LATEX)))
