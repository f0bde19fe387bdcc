"""Reads gains from a CSV file: a matrix, or a table with one link in each row."""

import math
import re
from functools import partial

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.files.arrays import Listing, Variable
from cellfree_gym.files.options import key_of
from cellfree_gym.files.table import (
    COMMENT,
    METRES_PER_UNIT,
    NumberStyle,
    Row,
    Table,
    is_number,
    refuse_total,
    tidy,
)
from cellfree_gym.layout import check_size

_MAX_CELLS = 5_000_000
_WORDS = dict.fromkeys(["", "nan", "na", "n/a", "#n/a"], math.nan) | {
    sign + word: -math.inf if sign == "-" else math.inf
    for sign in ("", "+", "-")
    for word in ("inf", "infinity", "∞")
}
_PREFIXES = {"ru": ("ru", "ap", "bs"), "ue": ("ue", "user")}


def read_matrix(table: Table) -> Floats:
    """The numbers, without titles above them, and without labels of rows and columns."""
    rows = _tidy_rows(table)
    titles = 0
    while titles < len(rows) and not any(map(is_number, rows[titles][1][1:] or rows[titles][1])):
        titles += 1
    labelled = titles > 0 and any(rows[titles - 1][1][1:]) and _is_corner(rows[titles - 1][1][0])
    header, rows = rows[titles - 1 : titles], rows[titles:]
    for number, cells in header:
        refuse_total(number, cells[-1])
    for number, cells in rows:
        refuse_total(number, cells[0])
    if len(rows) > 1:
        corner, *top = rows[0][1]
        if _counts(rows[0][1]) or (not is_number(corner) and _counts(top, sure=_is_corner(corner))):
            labelled, rows = _is_corner(corner), rows[1:]
    if not rows:
        raise ValueError("no row holds numbers")
    # A delimiter may end each row.
    used = max(place for _, cells in header + rows for place, cell in enumerate(cells, 1) if cell)
    rows = [(number, cells[:used]) for number, cells in rows]
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"row {number} has {len(cells)} cells, but row {rows[0][0]} has {len(rows[0][1])}"
            )
    first = [cells[0] for _, cells in rows]
    if labelled or _counts(first) or not any(map(is_number, first)):
        rows = [(number, cells[1:]) for number, cells in rows]
    return _numbers(rows, table.delimiter)


def list_links(table: Table) -> tuple[Listing, tuple[str, ...], Bools]:
    """Each column as an array of links, the order of its axes, and the links without a row."""
    rows = _tidy_rows(table)
    if not rows:
        raise ValueError("there is no row of a link below the header")
    for row in rows:
        table.check_width(row)
    labelled = {a: index for a in ("setup", "ru", "ue") if (index := table.index(a)) is not None}
    cell = tuple(_numbered(rows, index, axis) for axis, index in labelled.items())
    shape = tuple(int(numbers.max()) + 1 for numbers in cell)
    check_size(shape[-2], shape[-1], math.prod(shape[:-2]))
    links = np.ravel_multi_index(cell, shape)
    order = np.argsort(links, kind="stable")
    if len(twice := np.flatnonzero(np.diff(links[order]) == 0)):
        first, second = (rows[order[twice[0] + step]][0] for step in (0, 1))
        raise ValueError(f"rows {first} and {second} are the same link: keep one row for each")
    absent = np.ones(shape, dtype=bool)
    absent[cell] = False

    def columns(indices: list[int]) -> Floats:
        return _numbers([(n, [cells[i] for i in indices]) for n, cells in rows], table.delimiter)

    def matrix(index: int) -> Floats:
        values = np.full(shape, np.nan)
        values[cell] = columns([index])[:, 0]
        return values

    def positions(kind: str, indices: list[int]) -> Variable:
        units = [table.columns[index].unit or "m" for index in indices]
        if unknown := set(units) - set(METRES_PER_UNIT):
            raise ValueError(f"positions are in {unknown.pop()[:20]!r}, not m, km, cm, mm or ft")
        values = columns(indices) * [METRES_PER_UNIT[unit] for unit in units]
        owner = (*cell[:-2], cell[-2 if kind == "ru" else -1])
        points = np.zeros((*(numbers.max() + 1 for numbers in owner), len(indices)))
        points[owner] = values
        if (moved := ~(np.abs(points[owner] - values) < 0.01).all(axis=1)).any():
            raise ValueError(
                f"row {rows[moved.argmax()][0]}: the {kind.upper()}'s position is missing, or is "
                "another in a later row"
            )
        return Variable(f"{kind}_positions_m", points.shape, lambda: points)

    def constant(index: int) -> Variable:
        values = np.unique(columns([index]))
        if len(values) > 1:
            raise ValueError(f"{table.columns[index].title} must be the same in all rows")
        return Variable(table.columns[index].title, (1,), lambda: values)

    listing: Listing = {}
    used = set(labelled.values())
    for kind, prefixes in _PREFIXES.items():
        found = [
            [i for p in prefixes for n in (p + a, a + p) for i in table.find(n)] for a in "xyz"
        ]
        if found[0] and found[1]:
            indices = [alike[0] for alike in found if alike]
            listing[f"{kind}_positions_m"] = partial(positions, kind, indices)
            used.update(indices)
    for index, column in enumerate(table.columns):
        if column.title in listing:
            raise ValueError(f"two columns are named {column.title[:40]}; keep one")
        if key_of(column.title) in ("txpowerdbm", "noisedbm"):
            listing[column.title] = partial(constant, index)
        elif index not in used and column.title:
            listing[column.title] = partial(Variable, column.title, shape, partial(matrix, index))
    return listing, tuple(labelled), absent


def _tidy_rows(table: Table) -> list[Row]:
    rows, count = [], 0
    for number, cells in table.rows():
        if (count := count + len(cells)) > _MAX_CELLS:
            raise ValueError(f"the file has more cells than the limit of {_MAX_CELLS:,}")
        if not COMMENT.match(cells[0]) and any(tidied := list(map(tidy, cells))):
            rows.append((number, tidied))
    return rows


def _is_corner(cell: str) -> bool:
    """Whether a header's first cell stands above the rows' labels."""
    return re.fullmatch("(ru|ap|bs|ue|user){0,2}(id|index|idx|no)?", key_of(cell)) is not None


def _counts(cells: list[str], *, sure: bool = False) -> bool:
    """Whether these are labels such as 0, 1, 2, which pandas and spreadsheets add."""
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    steps = np.diff([-1, *map(float, cells)])
    return bool(
        (steps > 0).all() if sure else len(cells) > 2 and steps[0] <= 2 and (steps[1:] == 1).all()
    )


def _numbered(rows: list[Row], index: int, axis: str) -> Ints:
    """Each row's label as a number from 0: by value if all are numbers, else as they first come."""
    for number, cells in rows:
        if not cells[index]:
            raise ValueError(f"row {number}: {axis} is missing")
    labels: list[object] = [cells[index].lower().rstrip(".:") for _, cells in rows]
    try:
        labels = [float(str(label).replace(",", ".")) for label in labels]
        return np.unique(np.array(labels), return_inverse=True)[1].astype(np.int64)
    except ValueError:
        places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        return np.array([places[label] for label in labels])


def _numbers(rows: list[Row], delimiter: str) -> Floats:
    style = NumberStyle([cell for _, cells in rows for cell in cells], delimiter)
    values = np.empty((len(rows), len(rows[0][1])))
    for place, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            try:
                word = cell.lower()
                values[place, column] = _WORDS[word] if word in _WORDS else style.read(cell)
            except ValueError as error:
                raise ValueError(f"row {number}: {cell[:40]!r} {error}") from None
    return values
