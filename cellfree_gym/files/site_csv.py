"""Reads a `Site` from a table of positions, as people and spreadsheets save one."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.number_style import NumberStyle
from cellfree_gym.files.plausibility import check_not_degrees
from cellfree_gym.layout import Site, check_size

MAX_CSV_BYTES = 2**25
_MAX_LINES = 500_000
_MAX_LINE_LENGTH = 2**16
_MAX_TITLE_LENGTH = 2**15
"""The header starts within so many characters."""

_COLUMNS = ["kind", "x", "y", "z"]
_DELIMITERS = ",;\t|"
_KINDS = {
    **dict.fromkeys(["ru", "ap", "radio unit", "access point"], "RU"),
    **dict.fromkeys(["ue", "user", "user equipment"], "UE"),
}
_METRES_PER_UNIT = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["ft", "feet"], 0.3048),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3},
}
_COORDINATE = re.compile(
    rf"([xyz]) ?(?:[(\[](.*)[)\]]|(?:[_/,-]| in)? ?({'|'.join(_METRES_PER_UNIT)}|deg))?"
)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##+$)")
"""But not a spreadsheet's error, such as #REF!."""
_GEOGRAPHIC = re.compile(r"\b(lat|latitude|lon|lng|longitude)(\b|_)", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, int]
    """Where kind, x, y and perhaps z stand."""
    units: dict[str, str]


_Row = tuple[int, list[str]]
"""A line number, and the cells of x, y and perhaps z."""


def read_site(text: str) -> Site:
    """The site in a table with the columns kind, x, y and perhaps z. Rows count from 1."""
    if text.count("\n") > _MAX_LINES:
        raise ValueError(f"the file has more lines than the limit of {_MAX_LINES:,}")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise ValueError(f"a line is longer than the limit of {_MAX_LINE_LENGTH:,} characters")
    header = _find_header(lines)
    rows = _rows_by_kind(lines, header)
    if not rows["RU"]:
        raise ValueError("no row has the kind ru, but a site needs at least one RU")
    check_size(len(rows["RU"]), len(rows["UE"]))

    for _, cells in rows["RU"] + rows["UE"]:
        cells[:] = map(_tidy, cells)
    filled = [cell for _, cells in rows["RU"] + rows["UE"] for cell in cells if cell]
    style = NumberStyle(filled, header.delimiter)
    positions = [_positions(kind, rows[kind], header, style) for kind in rows if rows[kind]]
    check_not_degrees(positions, unit_stated="x" in header.units)
    return Site(*positions)


def _tidy(cell: str) -> str:
    """Without stray spaces and a spreadsheet's leading apostrophe, and with ASCII signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(
            {ord("−"): "-", ord("–"): "-", ord("\ufeff"): None, ord("\u200b"): None}
        )
    return " ".join(cell.split()).strip("'\"")


def _split(lines: list[str], delimiter: str, first: int) -> Iterator[_Row]:
    """The rows from line number `first` on. A quoted cell may span lines."""
    source = (line + "\n" for line in itertools.islice(lines, first - 1, None))
    reader = csv.reader(itertools.chain(source, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            last = first + reader.line_num - 1
            if last > number and (last > len(lines) or _holds_a_row(lines[number:last], delimiter)):
                raise csv.Error
            yield number, cells
            number = first + reader.line_num
    except csv.Error:
        raise ValueError(f"row {number}: a quotation mark is never closed") from None


def _holds_a_row(lines: list[str], delimiter: str) -> bool:
    """Two stray quotation marks would turn the rows between them into one cell."""
    quoted = "\n".join(lines).rpartition('"')[0].lower()
    rows = (line.split(delimiter) for line in quoted.split("\n"))
    return any(len(row) > 2 and any(cell.strip() in _KINDS for cell in row) for row in rows)


def _find_header(lines: list[str]) -> _Header:
    """The first line that some delimiter splits into the columns we need."""
    starts = itertools.accumulate(map(len, lines), initial=0)
    early = zip(lines, itertools.takewhile(lambda n: n < _MAX_TITLE_LENGTH, starts), strict=False)
    top = [(number, line) for number, (line, _) in enumerate(early, 1) if line.strip()]
    if not top:
        raise ValueError("the file is empty")
    nearest: tuple[int, list[str]] = top[0][0], ["kind", "x", "y"]
    for (number, line), delimiter in itertools.product(top, _DELIMITERS):
        if "kind" not in line.lower() and "x" not in line.lower():
            continue
        cells = next(csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
        names = [_tidy(cell).lower() for cell in cells]
        matches = [_COORDINATE.fullmatch(name) for name in names]
        names = [match[1] if match else name for name, match in zip(names, matches, strict=True)]
        missing = [name for name in ("kind", "x", "y") if name not in names]
        if not missing:
            columns = {name: names.index(name) for name in _COLUMNS if name in names}
            units = {m[1]: unit.strip() for m in matches if m and (unit := m[2] or m[3])}
            _check_columns(number, names, units)
            return _Header(number, delimiter, cells, columns, units)
        if len(missing) < len(nearest[1]):
            nearest = number, missing
    number, missing = nearest
    if _GEOGRAPHIC.search(lines[number - 1]) and missing != ["kind"]:
        raise ValueError(
            f"row {number}: latitude and longitude are not read; project them to metres "
            "(UTM, say), in columns named x and y"
        )
    raise ValueError(
        f"row {number}: {lines[number - 1].strip()[:60]!r} has no column {' or '.join(missing)}; "
        "the header names kind, x, y and perhaps z, between commas, semicolons or tabs"
    )


def _check_columns(line: int, names: list[str], units: dict[str, str]) -> None:
    for name in _COLUMNS:
        if names.count(name) > 1:
            raise ValueError(f"row {line}: {names.count(name)} columns are named {name}; keep one")
    for name, unit in units.items():
        if unit not in _METRES_PER_UNIT:
            raise ValueError(
                f"row {line}: {name} is in {unit[:20]!r}, but must be in m, km, cm, mm or ft; "
                "latitude and longitude must be projected first"
            )
        bare = [axis for axis in "xyz" if axis in names and axis not in units]
        if bare and _METRES_PER_UNIT[unit] != 1:
            raise ValueError(f"row {line}: {name} is in {unit}, but {bare[0]} has no unit; give it")


def _rows_by_kind(lines: list[str], header: _Header) -> dict[str, list[_Row]]:
    rows: dict[str, list[_Row]] = {"RU": [], "UE": []}
    most = {"RU": limits.MAX_RUS, "UE": limits.MAX_UES}
    width = len(header.cells)
    kind_column, *coordinate_columns = header.columns.values()
    for number, cells in _split(lines, header.delimiter, header.line + 1):
        if not "".join(cells).strip() or cells == header.cells:
            continue
        cells += [""] * (width - len(cells))
        word = _tidy(cells[kind_column])
        kind = _KINDS.get(word.lower())
        if kind is None:
            if _COMMENT.match(cells[0]) and not (kind_column and word):
                continue
            found = repr(word[:40]) if word else "missing"
            raise ValueError(
                f"row {number}: kind is {found}, but must be ru (or AP) or ue (or user)"
            )
        if "".join(cells[width:]).strip():
            hint = "; decimal commas need semicolons or tabs between cells"
            raise ValueError(
                f"row {number}: {len(cells)} cells stand under a header of {width}"
                + (hint if header.delimiter == "," else "")
            )
        rows[kind].append((number, [cells[column] for column in coordinate_columns]))
        if len(rows[kind]) > most[kind]:
            raise ValueError(f"row {number}: more {kind}s than the limit of {most[kind]:,}")
    return rows


def _positions(kind: str, rows: list[_Row], header: _Header, style: NumberStyle) -> Floats:
    has_heights = "z" in header.columns and any(cells[2] for _, cells in rows)
    axes = "xyz" if has_heights else "xy"
    scales = [_METRES_PER_UNIT[header.units.get(axis, "m")] for axis in axes]
    values = []
    for number, cells in rows:
        for axis, scale, cell in zip(axes, scales, cells, strict=False):
            if not cell:
                hint = f"; give it for every {kind} or for none" if axis == "z" else ""
                raise ValueError(f"row {number}: {axis} is missing{hint}")
            try:
                values.append(scale * style.read(cell))
                if abs(values[-1]) >= 1e8:
                    raise ValueError("is beyond the limit of 1e8 m")
            except ValueError as error:
                raise ValueError(f"row {number}: {axis} = {cell[:40]!r} {error}") from None
    return np.reshape(values, (len(rows), len(axes)))
