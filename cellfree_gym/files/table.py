"""Splits a CSV file into a header, rows and numbers, as people and spreadsheets save one."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO, Literal

from cellfree_gym.files.options import how_to_say, key_of
from cellfree_gym.files.source import read_text

MAX_CSV_BYTES = 2**25
_MAX_LINES = 500_000
_MAX_LINE_LENGTH = 2**19
_MAX_HEADER_LENGTH = 2**16
_MAX_TITLE_LENGTH = 2**15
"""The header starts within so many characters."""

METRES_PER_UNIT = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["ft", "feet"], 0.3048),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3},
}
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##+$)")
"""But not a spreadsheet's error, such as #REF!."""

_DELIMITERS = ",;\t|"
_UNITS = "|".join([*METRES_PER_UNIT, "degrees", "deg"])
_AXIS_WITH_UNIT = re.compile(rf"([xyz]) ?(?:[_/,-]|in )? ?({_UNITS})")
_NAME_WITH_UNIT = re.compile(rf"(.*?) ?(?:[(\[](.*)[)\]]|(?:[ _/,-]| in ) ?({_UNITS}))")
_SYNONYMS = {
    "x": "easting|east|posx|xpos|xcoord(inate)?",
    "y": "northing|north|posy|ypos|ycoord(inate)?",
    "z": "h|agl|posz|zpos|zcoord(inate)?|h(bs|ap|ru)|"
    "(ant(enna)?|mast|tower|ru|ap|bs)?(height|ht|hgt)(agl|aboveground)?",
    "lat": "(site|wgs84|gps)?lat(itude)?(wgs84|dd)?",
    "lon": "(site|wgs84|gps)?(lon|lng|long|longitude)(wgs84|dd)?",
    "ru": "(ru|ap|bs|radiounit|accesspoint)(id|index|idx|no|name)?",
    "ue": "(ue|user)(id|index|idx|no|name)?",
    "setup": "(setup|layout|drop)(id|index|idx|no)?",
}
_FORMS: list[tuple[Literal["positions", "links"], set[str]]] = [
    ("positions", {"kind", "x", "y"}),
    ("positions", {"kind", "lat", "lon"}),
    ("links", {"ru", "ue"}),
    ("positions", {"x", "y"}),
    ("positions", {"lat", "lon"}),
]
"""The columns that make a header, the surest first."""
_NUMBER = re.compile(r"[+-]?(inf(inity)?|∞|nan|[.,]?\d[\d.,' ]*(e[+-]?\d+)?)", re.IGNORECASE)

Row = tuple[int, list[str]]
"""A line number from 1, and the cells."""
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*([.,]\d+)?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}
"""The decimal mark that goes with each delimiter."""


@dataclass(frozen=True)
class Column:
    title: str
    """As it stands in the file."""
    name: str
    """Ours, if it has one."""
    unit: str | None
    exact: bool
    """Whether it has our name itself or by the user's word, rather than a synonym."""


class Table:
    """A text file of positions, of one link a row, or of a matrix, which needs no header."""

    holds: Literal["positions", "links", "matrix"] = "matrix"

    def __init__(self, file: BinaryIO, told: Mapping[str, str]) -> None:
        text = read_text(file, MAX_CSV_BYTES)
        if text.count("\n") > _MAX_LINES:
            raise ValueError(f"the file has more lines than the limit of {_MAX_LINES:,}")
        self._lines = text.split("\n")
        if max(map(len, self._lines)) > _MAX_LINE_LENGTH:
            raise ValueError(f"a line is longer than the limit of {_MAX_LINE_LENGTH:,} characters")
        self.header_line, self.delimiter = 0, ","
        self.columns: list[Column] = []
        self._find_header(told)
        for ours, theirs in told.items():
            if not any(key_of(column.title) == key_of(theirs) for column in self.columns):
                raise ValueError(f"{ours}={theirs!r:.40}, but no column has that name")

    def find(self, name: str) -> list[int]:
        """The columns of that name, or else those with a synonym."""
        alike = [index for index, column in enumerate(self.columns) if column.name == name]
        return [index for index in alike if self.columns[index].exact] or alike

    def index(self, name: str) -> int | None:
        found = self.find(name)
        if len(found) > 1:
            raise ValueError(
                f"row {self.header_line}: {len(found)} columns are named {name}; keep one, or "
                f"choose as in {how_to_say(**{name: self.columns[found[0]].title})}"
            )
        return found[0] if found else None

    def rows(self) -> Iterator[Row]:
        """Those below the header, but for empty ones and the header's repeats."""
        titles = [column.title for column in self.columns]
        for number, cells in self._split():
            if "".join(cells).strip() and not (
                titles and tidy(cells[0]) == titles[0] and list(map(tidy, cells)) == titles
            ):
                yield number, cells + [""] * (len(titles) - len(cells))

    def check_width(self, row: Row) -> None:
        number, cells = row
        if "".join(cells[len(self.columns) :]).strip():
            hint = "; decimal commas need semicolons or tabs between cells"
            raise ValueError(
                f"row {number}: {len(cells)} cells stand under a header of {len(self.columns)}"
                + (hint if self.delimiter == "," else "")
            )

    def _split(self) -> Iterator[Row]:
        """A quoted cell may span lines."""
        lines, first = self._lines, self.header_line + 1
        source = (line.strip(" ") + "\n" for line in itertools.islice(lines, first - 1, None))
        reader = csv.reader(
            itertools.chain(source, ["\n"]), delimiter=self.delimiter, skipinitialspace=True
        )
        number = first
        try:
            for cells in reader:
                last = first + reader.line_num - 1
                if last > number and (last > len(lines) or self._holds_a_row(lines[number:last])):
                    raise csv.Error
                yield number, cells
                number = first + reader.line_num
        except csv.Error:
            raise ValueError(f"row {number}: a quotation mark is never closed") from None

    def _holds_a_row(self, lines: list[str]) -> bool:
        """Two stray quotation marks would turn the rows between them into one cell."""
        quoted = "\n".join(lines).rpartition('"')[0]
        rows = (line.split(self.delimiter) for line in quoted.split("\n"))
        return any(len(row) > 2 and sum(map(is_number, row)) > 1 for row in rows)

    def _find_header(self, told: Mapping[str, str]) -> None:
        """The first line that some delimiter splits into the columns of the surest form."""
        starts = itertools.accumulate(map(len, self._lines), initial=0)
        early = itertools.takewhile(lambda start: start < _MAX_TITLE_LENGTH, starts)
        numbered = enumerate((line for line, _ in zip(self._lines, early, strict=False)), 1)
        top = [(number, line) for number, line in numbered if line.strip()]
        if not top:
            raise ValueError("the file is empty")
        ours = {key_of(theirs): name for name, theirs in told.items()}
        best, nearest = len(_FORMS), (top[0][0], ["kind", "x", "y"])
        for (number, line), delimiter in itertools.product(top, _DELIMITERS):
            if delimiter not in line or len(line) > _MAX_HEADER_LENGTH:
                continue
            split = csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True)
            cells = list(map(tidy, next(split, [])))
            if best < len(_FORMS) and any(map(is_number, cells)):
                break  # The rows have begun.
            columns = [_column(cell, ours) for cell in cells]
            names = {column.name for column in columns}
            for rank, (holds, needed) in enumerate(_FORMS[:best]):
                if needed <= names:
                    self.header_line, self.delimiter, self.columns = number, delimiter, columns
                    best, self.holds = rank, holds
                    break
            if len(missing := [n for n in ("kind", "x", "y") if n not in names]) < len(nearest[1]):
                nearest = number, missing
        if self.holds == "matrix" and (len(nearest[1]) < 3 or not self._find_matrix()):
            number, missing = nearest
            raise ValueError(
                f"row {number}: {self._lines[number - 1].strip()[:60]!r} has no column "
                f"{' or '.join(missing)}. A site's header names kind, x and y, or lat and lon; one "
                f"of links, ru and ue. Name other columns as in {how_to_say(x='NAME')}"
            )

    def _find_matrix(self) -> bool:
        """Whether the last row is numbers, perhaps after a label. It shows the delimiter."""
        rows = (line for line in reversed(self._lines) if not COMMENT.match(line))
        last = next((line for line in rows if re.search(r"\d|inf|nan", line.lower())), "")
        unquoted = re.sub('"[^"]*"', "", last.strip())
        self.delimiter = next((mark for mark in ";\t|, " if mark in unquoted), ",")
        label, *cells = (tidy(cell) for cell in unquoted.split(self.delimiter))
        is_a_site = re.fullmatch("ru|ap|ue|user", label, re.IGNORECASE)
        return (
            bool(last) and not is_a_site and (any(map(is_number, [label, *cells])) or '"' in last)
        )


def tidy(cell: str) -> str:
    """Without stray spaces and a spreadsheet's leading apostrophe, and with ASCII signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(
            {ord("−"): "-", ord("–"): "-", ord("\ufeff"): None, ord("\u200b"): None}
        )
    return " ".join(cell.split()).strip("'\"")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def refuse_total(number: int, label: str) -> None:
    """For tables in which a spreadsheet's last row or column would pass for an RU or a UE."""
    if re.fullmatch("(grand)?total|sum|mean|average", key_of(label)):
        raise ValueError(f"row {number}: {label.strip()!r} looks like a summary; delete it")


def _column(title: str, told: Mapping[str, str]) -> Column:
    name, unit = title.lower(), None
    if match := _AXIS_WITH_UNIT.fullmatch(name) or _NAME_WITH_UNIT.fullmatch(name):
        name, unit = match[1], (match[match.lastindex or 2] or "").strip() or None
    if key_of(title) in told:
        return Column(title, told[key_of(title)], unit, exact=True)
    key = key_of(name)
    ours = next((ours for ours, others in _SYNONYMS.items() if re.fullmatch(others, key)), key)
    return Column(title, "" if ours in told.values() else ours, unit, exact=ours == name)


class NumberStyle:
    """How one file writes its numbers, learned from all of its cells.

    Most cells can be read alone. "1,234" cannot: the rest of the file says whether the comma is
    a decimal mark or groups thousands, and if it does not, the cell is refused.
    """

    def __init__(self, cells: Sequence[str], delimiter: str) -> None:
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        unclear: list[str] = []
        for cell in cells:
            if match := _TWO_READINGS.fullmatch(cell):
                unclear.append(cell)
            elif _PLAIN.fullmatch(cell):
                self._decimal.update(mark for mark in ".," if mark in cell)
            elif (match := _GROUPED.fullmatch(cell)) and match["group"] in _OTHER_MARK:
                self._grouping.add(match["group"])
                self._decimal.add(_OTHER_MARK[match["group"]])
        marks = {cell[-4] for cell in unclear}
        if not self._decimal and len(marks) == 1:
            # As thousands, these would span 10 km and more without one number below 1,000.
            leads = [int(cell[:-4]) for cell in unclear]
            three_decimals = len(unclear) == len(cells) and max(leads) - min(leads) >= 10
            self._decimal = marks if three_decimals else {_USUAL_MARK[delimiter]}

    def read(self, cell: str) -> float:
        """The cell's value. The error completes a sentence about the cell."""
        if match := _TWO_READINGS.fullmatch(cell):
            mark = match[1]
            decimal, whole = cell.replace(mark, "."), cell.replace(mark, "")
            if (mark in self._decimal) == (mark in self._grouping):
                raise ValueError(f"is ambiguous: write {decimal}0 or {whole}")
            return float(decimal if mark in self._decimal else whole)
        if match := _GROUPED.fullmatch(cell):
            mistyped = match[3] is not None and match[3][0] == match["group"]
            cell = cell if mistyped else cell.replace(match["group"], "")
        if not _PLAIN.fullmatch(cell):
            raise ValueError("is not a number")
        return float(cell.replace(",", "."))
