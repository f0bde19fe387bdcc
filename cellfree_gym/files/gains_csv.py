"""Reads gains from a CSV file: a matrix, or a table with one link in each row."""

import itertools
import math
import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.files.arrays import Listing, Variable
from cellfree_gym.files.options import METRES_PER_UNIT, how_to_say, key_of, unit_of
from cellfree_gym.files.table import (
    COMMENT,
    PERHAPS_A_SETUP,
    SETUP_TITLE,
    Labels,
    NumberStyle,
    Row,
    Table,
    is_number,
    is_value,
    label_key,
    match_labels,
    number_labels,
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
_KIND_WORDS = {
    "ru": ("ru", "ap", "bs", "rrh", "radiounit", "accesspoint", "basestation"),
    "ue": ("ue", "user"),
}
_OTHER_KIND = {"ru": "ue", "ue": "ru"}
_LABEL_TITLE = re.compile(
    rf"(({'|'.join(itertools.chain(*_KIND_WORDS.values()))})s?|id|index|idx|no|name|label|row"
    r"|(unnamed|level)\d+){0,4}"
)
_CONSTANTS = ("txpowerdbm", "noisedbm", "torussidem", "squarelength", "nolink")


@dataclass(frozen=True)
class Matrix:
    """A CSV matrix's numbers, and what its header and its labels say about them."""

    values: Floats
    axes: tuple[str, ...] | None
    """("ru", "ue") or ("ue", "ru"), if the file says which."""
    is_sure: bool
    """Whether the labels say so. A corner such as "UE" or a note may be meant either way."""
    labels: tuple[list[str], list[str]]
    """The `label_key` of each row and of each column. A list is empty if there are none."""
    unit: str | None
    doubts: list[str]

    def like(self, axes: tuple[str, ...], labels: Labels) -> Floats:
        """The numbers in the order of another array's axes and labels, as far as both tell."""
        values, own = self.values, self.labels
        if self.axes not in (None, axes):
            values, own = values.T, own[::-1]
        for place, axis in enumerate(axes):
            if order := match_labels(own[place], labels.get(axis)):
                values = values.take(order, axis=place)
        return values


def read_matrix(table: Table) -> Matrix:
    """A matrix, perhaps below titles and a header, and beside columns of labels."""
    titles, header, rows = _split_header(_tidy_rows(table))
    for _ in header[1:]:  # Labels or remarks may also stand last.
        if not key_of(header[-1]) or not _holds_labels(header, rows, len(header) - 1):
            break
        header, rows = _last_first(header), [(n, _last_first(cells)) for n, cells in rows]
    lead = _count_label_columns(header, rows)
    for index, title in enumerate(header[:lead]):
        if SETUP_TITLE.fullmatch(key_of(title)) and len({cells[index] for _, cells in rows}) > 1:
            raise ValueError(
                f"the column {title!r} names several setups, but a matrix holds one: put a file "
                "for each into a folder, or write one link a row, under setup,ru,ue"
            )
    values = _numbers([(number, cells[lead:]) for number, cells in rows], table.delimiter)
    of_rows = [cells[lead - 1] for _, cells in rows] if lead else []
    of_columns, corner = header[lead:], header[lead - 1] if header and lead else ""
    notes = f"{titles}\n{table.notes()}"
    in_notes = {unit_of(f"in {unit}") for unit in re.findall(r"(?:[(\[]|\bin )(\w+)", notes)}
    units = {unit_of(title) for title in of_columns} - {None} or in_notes - {None, *METRES_PER_UNIT}
    bare_columns = [re.sub(r" ?[(\[].*", "", title) for title in of_columns]
    return Matrix(
        values,
        *_named_axes(of_rows, of_columns, corner, notes),
        (_label_keys(of_rows), _label_keys(bare_columns)),
        units.pop() if len(units) == 1 else None,
        _doubts_of_labels(rows, of_columns, lead),
    )


def _split_header(rows: list[Row]) -> tuple[str, list[str], list[Row]]:
    """The titles as one text, the header's cells if there is one, and rows of one width."""
    count = 0
    while count < len(rows) and not any(map(is_value, rows[count][1][1:] or rows[count][1])):
        count += 1
    if len(rows) - count > 1 and _is_numbered_header(rows[count:]):
        count += 1
    above, rows = rows[:count], rows[count:]
    if not rows:
        raise ValueError("no row holds numbers")
    if len(above) > 1 and all(not key_of(c) or unit_of(f"in {c}") for c in above[-1][1]):
        units = itertools.chain(map(key_of, above.pop()[1]), itertools.repeat(""))
        named = [
            f"{c} ({unit})" if unit and c else c
            for c, unit in zip(above[-1][1], units, strict=False)
        ]
        above[-1] = above[-1][0], named  # A row of units stood below the header.
    header = above[-1][1] if above else []
    for number, cells in [*((n, cells[::-1]) for n, cells in above[-1:]), *rows]:
        refuse_total(number, cells[0])
    # A delimiter may end each row.
    used = max(n for _, cells in above[-1:] + rows for n, cell in enumerate(cells, 1) if cell)
    rows = [(number, cells[:used]) for number, cells in rows]
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"row {number} has {len(cells)} cells, but row {rows[0][0]} has {width}"
            )
    header = header[:used]
    if len(header) == width - 1 > 1 and all(header) and all(map(_is_label, _column(rows, 0))):
        header = ["", *header]  # R gives its index no title.
    is_header = len(header) == width and (any(header[1:]) or width == 1)
    titles = "\n".join(" ".join(cells) for _, cells in above[: len(above) - is_header]).lower()
    return titles, header if is_header else [], rows


def _is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row holds numbers that label the columns."""
    corner, *top = rows[0][1]
    if is_number(corner):
        return _counts([corner, *top])
    if not _LABEL_TITLE.fullmatch(key_of(corner)):
        return _counts(top)
    if not all(cell.isdecimal() and len(cell) < 20 for cell in top) or len(set(top)) < len(top):
        return False
    # An empty corner may also be a missing gain.
    is_like_the_rest = not corner and all(_is_whole(c) for _, cells in rows[1:] for c in cells if c)
    return not is_like_the_rest or top == sorted(top, key=int)


def _count_label_columns(header: list[str], rows: list[Row]) -> int:
    """How many of the first columns hold labels or an index, rather than gains."""
    width, kind = len(rows[0][1]), _kind_named(header[-1:])
    for index in range(width - 1):
        cells = _column(rows, index)
        if (index == 0 and not any(map(is_value, cells))) or _holds_labels(header, rows, index):
            continue
        if kind and _kind_named([header[index]]) == kind:
            return index
        is_an_index = _counts(cells) or (kind and width > 2 and _rise(sorted(cells, key=_value)))
        if index > 0 or not is_an_index:
            return index
    return width - 1


def _holds_labels(header: list[str], rows: list[Row], index: int) -> bool:
    """Whether a column under a header holds words, or whole numbers under a title such as id."""
    if not header:
        return False
    title, cells = key_of(header[index]), _column(rows, index)
    if all(cell[0].isalpha() and cell.lower() not in _WORDS for cell in cells if cell):
        return any(cells) and not re.search(r"\d", title)
    is_titled = _LABEL_TITLE.fullmatch(title) or SETUP_TITLE.fullmatch(title)
    if not is_titled or header.count(header[index]) == len(header):
        return False
    return index == 0 or all(map(_is_label, cells))


def _named_axes(
    of_rows: list[str], of_columns: list[str], corner: str, notes: str
) -> tuple[tuple[str, ...] | None, bool]:
    """A `Matrix`'s axes and `is_sure`: by the labels, else by the corner, else by a note."""
    down, across = _kind_named(of_rows), _kind_named(of_columns)
    if down and down == across:
        raise ValueError(f"both the rows and the columns are {down.upper()}s, by their labels")
    noted = re.search(r"\brows?\W+(?:are |is )?(\w+)|(\w+) (?:per|in|as) rows?\b", notes)
    said = _kinds_in(corner) + _kinds_in(noted[1] or noted[2] if noted else "")
    first = down or (_OTHER_KIND[across] if across else said[0] if said else None)
    return (first, _OTHER_KIND[first]) if first else None, bool(down or across)


def _label_keys(labels: list[str]) -> list[str]:
    """Empty for an index 0, 1, 2 or 1, 2, 3, which tells nothing about who is who."""
    return [] if _counts(labels, least=1) else list(map(label_key, labels))


def _doubts_of_labels(rows: list[Row], of_columns: list[str], lead: int) -> list[str]:
    """Rows and columns that are read as gains, but may be something else."""
    kinds = [_kind_named([title]) for title in of_columns]
    if kinds.count(None) and (kind := max(_OTHER_KIND, key=kinds.count)) in kinds:
        odd = of_columns[kinds.index(None)][:40]
        found = f"the column {odd!r} is read as one more {kind.upper()}: if it is none, delete it"
        return [found] if kinds.count(kind) > max(1, kinds.count(None)) else []
    by_row = [cells[lead:] for _, cells in rows]
    by_column = list(map(list, zip(*by_row, strict=True)))
    for name, (first, *rest), known in (("column", by_column, lead), ("row", by_row, of_columns)):
        if known or len(first) < 2 or not rest or not all(map(str.isdecimal, first)):
            continue
        if _rise(first) and not any(c.lstrip("-").isdecimal() for cells in rest for c in cells):
            return [
                f"the first {name} is read as gains, but looks like an index: delete it if it is, "
                "or add a header such as UE 1,UE 2 and labels such as RU 1 if not"
            ]
    return []


def _kinds_in(title: str) -> list[str]:
    """The kinds that a title speaks of, in order."""
    text = re.sub("(radio|access|base)[ _]", r"\1", title.lower())
    words = [re.sub("(id|index|idx|no)$", "", word) for word in re.findall("[a-z]+", text)]
    return [
        kind
        for word, kind in itertools.product(words, _KIND_WORDS)
        if word in _KIND_WORDS[kind] or word.removesuffix("s") in _KIND_WORDS[kind]
    ]


def _kind_named(labels: list[str]) -> str | None:
    """The kind, if every label speaks of it alone."""
    kinds = {tuple(set(_kinds_in(label))) for label in labels}
    return kinds.pop()[0] if kinds in ({("ru",)}, {("ue",)}) else None


def _last_first(cells: list[str]) -> list[str]:
    return [cells[-1], *cells[:-1]]


def _column(rows: list[Row], index: int) -> list[str]:
    return [cells[index] for _, cells in rows]


def _value(cell: str) -> float:
    """A whole number from 0, also as in 3.0 or 3.00e+00. NaN for any other cell."""
    is_plain = re.fullmatch(r"\d{1,18}|\d+\.0|\d\.\d+e\+\d\d", cell)
    return float(cell) if is_plain and float(cell).is_integer() else math.nan


def _is_whole(cell: str) -> bool:
    return not math.isnan(_value(cell.lstrip("-")))


def _is_label(cell: str) -> bool:
    return _is_whole(cell) or not is_number(cell)


def _rise(cells: list[str]) -> bool:
    return bool((np.diff([-1, *map(_value, cells)]) > 0).all())


def _counts(cells: list[str], least: int = 3) -> bool:
    """Whether these are labels such as 0, 1, 2, which pandas and spreadsheets add."""
    values = list(map(_value, cells))
    return len(values) >= least and values[0] <= 1 and bool((np.diff(values) == 1).all())


def list_links(table: Table) -> tuple[Listing, Labels, Bools]:
    """Each column as an array of links, the labels on each axis, and the links without a row."""
    rows = _tidy_rows(table)
    if not rows:
        raise ValueError("there is no row of a link below the header")
    for row in rows:
        table.check_width(row)
    labelled = {a: index for a in ("setup", "ru", "ue") if (index := table.index(a)) is not None}
    for (number, cells), (axis, index) in itertools.product(rows, labelled.items()):
        refuse_total(number, cells[index])
        if not cells[index]:
            raise ValueError(f"row {number}: {axis} is missing")
    numbered = {axis: number_labels(_column(rows, index)) for axis, index in labelled.items()}
    cell = tuple(np.array(numbers) for numbers, _ in numbered.values())
    labels = {axis: keys for axis, (_, keys) in numbered.items()}
    shape = tuple(map(len, labels.values()))
    check_size(shape[-2], shape[-1], math.prod(shape[:-2]))
    links = np.ravel_multi_index(cell, shape)
    order = np.argsort(links, kind="stable")
    if len(twice := np.flatnonzero(np.diff(links[order]) == 0)):
        first, second = (rows[order[twice[0] + step]][0] for step in (0, 1))
        one, other = (rows[order[twice[0] + step]][1] for step in (0, 1))
        differing = [c.title for c, a, b in zip(table.columns, one, other, strict=False) if a != b]
        cure = f", or name a column of setups, as in {how_to_say(setup=_likely_setup(differing))}"
        raise ValueError(
            f"rows {first} and {second} are the same link: keep one row for each"
            + cure * ("setup" not in labelled)
        )
    absent = np.ones(shape, dtype=bool)
    absent[cell] = False

    def columns(indices: list[int]) -> Floats:
        return _numbers([(n, [cells[i] for i in indices]) for n, cells in rows], table.delimiter)

    def matrix(index: int) -> Floats:
        values = np.full(shape, np.nan)
        values[cell] = columns([index])[:, 0]
        return values

    def positions(kind: str, indices: list[int]) -> Variable:
        table.apply_unit_column(indices[:2])
        scales = table.scales(indices[:2]) | table.scales(indices[2:])
        values = columns(indices) * list(scales.values())
        owner = (*cell[:-2], cell[-2 if kind == "ru" else -1])
        points = np.zeros((*(numbers.max() + 1 for numbers in owner), len(indices)))
        points[owner] = values
        if (moved := ~(np.abs(points[owner] - values) < 0.01).all(axis=1)).any():
            raise ValueError(
                f"row {rows[moved.argmax()][0]}: the {kind.upper()}'s position is missing, or is "
                "another in a later row"
            )
        return Variable(f"{kind}_positions_m", points.shape, lambda: points, setups_first=True)

    def constant(index: int) -> Variable:
        values = np.unique(columns([index]))
        if len(values) > 1:
            raise ValueError(f"{table.columns[index].title} must be the same in all rows")
        return Variable(table.columns[index].title, (1,), lambda: values)

    listing: Listing = {}
    used = set(labelled.values())
    for kind, words in _KIND_WORDS.items():
        patterns = [
            re.compile(f"({'|'.join(words)})({axis})|({axis})({'|'.join(words)})")
            for axis in ("(pos)?x|east(ing)?", "(pos)?y|north(ing)?", "(pos)?z|h|height")
        ]
        found = [[i for i, c in enumerate(table.columns) if p.fullmatch(c.key)] for p in patterns]
        if found[0] and found[1]:
            indices = [alike[0] for alike in found if alike]
            listing[f"{kind}_positions_m"] = partial(positions, kind, indices)
            used.update(indices)
    for index, column in enumerate(table.columns):
        if _LABEL_TITLE.fullmatch(key_of(column.title)):
            continue
        if column.title in listing:
            raise ValueError(f"two columns are named {column.title[:40]}; keep one")
        if key_of(column.title) in _CONSTANTS:
            listing[column.title] = partial(constant, index)
        elif index not in used:
            listing[column.title] = partial(Variable, column.title, shape, partial(matrix, index))
    return listing, labels, absent


def _likely_setup(titles: list[str]) -> str:
    """Of the columns in which two rows of one link differ, the one that may number setups."""
    likely = [title for title in titles if PERHAPS_A_SETUP.fullmatch(key_of(title))]
    return likely[0] if likely else "NAME"


def _tidy_rows(table: Table) -> list[Row]:
    rows, count = [], 0
    for number, cells in table.rows():
        if (count := count + len(cells)) > _MAX_CELLS:
            raise ValueError(f"the file has more cells than the limit of {_MAX_CELLS:,}")
        if not COMMENT.match(cells[0]) and any(tidied := list(map(tidy, cells))):
            rows.append((number, tidied))
    return rows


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
