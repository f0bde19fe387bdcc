"""Splits a CSV file into a header, rows and numbers, as people and spreadsheets save one."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO, Literal, TypeAlias

from cellfree_gym.files.options import COMPLEX_CURE, METRES_PER_UNIT, how_to_say, key_of
from cellfree_gym.files.source import read_text

MAX_CSV_BYTES = 2**25
_MAX_LINES = 500_000
_MAX_LINE_LENGTH = 2**19
_MAX_HEADER_LENGTH = 2**16
_MAX_TITLE_LENGTH = 2**15
"""The header starts within so many characters."""
_MOST_NOTES = 100

COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##+$)")
"""But not a spreadsheet's error, such as #REF!."""
SETUP_TITLE = re.compile("(setup|layout|drop|snapshot|reali[sz]ation)(id|index|idx|no|nr|number)?")
PERHAPS_A_SETUP = re.compile("(time|t|frame|step|slot|run|trial|seed|episode|scenario)(id|step)?")
"""Titles that may number setups, but may as well not."""

_DELIMITERS = ",;\t|"
_UNITS = "|".join([*METRES_PER_UNIT, "degrees", "deg", "rad"])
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
    "setup": SETUP_TITLE.pattern,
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
_COMPLEX = re.compile(r"\(?[-+ .,\de]*\d ?[ij]\)?")

Row = tuple[int, list[str]]
"""A line number from 1, and the cells."""
Labels: TypeAlias = dict[str, list[str]]
"""By axis, such as "ru", the `label_key` of each entry in order."""
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*([.,]\d+)?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}
"""The decimal mark that goes with each delimiter."""


@dataclass(frozen=True)
class Heading:
    title: str
    """As it stands in the file."""
    key: str
    """The `key_of` the title, without its unit."""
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
        self.columns: list[Heading] = []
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
            titles = [self.columns[index].title for index in found]
            can_choose = len(set(map(key_of, titles))) == len(titles)
            raise ValueError(
                f"row {self.header_line}: {len(found)} columns are named {name}; keep one"
                + f", or choose as in {how_to_say(**{name: titles[0]})}" * can_choose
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

    def notes(self) -> str:
        """The titles above the header and the comments, in lower case."""
        comments = filter(COMMENT.match, self._lines[self.header_line :][:_MOST_NOTES])
        return "\n".join([*self._lines[: max(self.header_line - 1, 0)], *comments]).lower()

    def scales(self, indices: Sequence[int]) -> dict[int, float]:
        """By column, the metres in its unit. Columns without one must not stand beside km or ft."""
        columns = [self.columns[index] for index in indices]
        bare = [column.name for column in columns if column.unit is None]
        for column in columns:
            if column.unit is not None and column.unit not in METRES_PER_UNIT:
                raise ValueError(
                    f"row {self.header_line}: {column.name} is in {column.unit[:20]!r}, but must "
                    "be in m, km, cm, mm or ft; a site's columns of degrees are named lat and lon"
                )
            if bare and METRES_PER_UNIT[column.unit or "m"] != 1:
                raise ValueError(
                    f"row {self.header_line}: {column.name} is in {column.unit}, but {bare[0]} has "
                    f"no unit; give it, as in {bare[0]} (m)"
                )
        return {index: METRES_PER_UNIT[self.columns[index].unit or "m"] for index in indices}

    def apply_unit_column(self, indices: Sequence[int]) -> None:
        """Give these columns the unit of length that a column `unit` states."""
        for index in self.find("unit") + self.find("units"):
            rows = (cells for _, cells in self.rows() if not COMMENT.match(cells[0]))
            units = {tidy(cells[index]).lower() for cells in rows} - {""}
            if not units <= METRES_PER_UNIT.keys():
                continue
            bare = [place for place in indices if self.columns[place].unit is None]
            if bare and len({METRES_PER_UNIT[unit] for unit in units}) > 1:
                raise ValueError(f"the rows are in {' and '.join(sorted(units))}: use one unit")
            for place in bare:
                self.columns[place] = replace(self.columns[place], unit=min(units, default=None))

    def check_width(self, row: Row) -> None:
        number, cells = row
        if "".join(cells[len(self.columns) :]).strip():
            hint = ", and decimal commas need semicolons or tabs between cells"
            raise ValueError(
                f"row {number}: {len(cells)} cells stand under a header of {len(self.columns)}: "
                "every column needs a title, an index too" + (hint if self.delimiter == "," else "")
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
            missing = [name for name in ("kind", "x", "y") if name not in names]
            if len(missing) < len(nearest[1]) and not any(map(is_number, cells)):
                nearest = number, missing
        if self.holds == "matrix" and (len(nearest[1]) < 3 or not self._find_matrix()):
            number, missing = nearest
            cure = how_to_say(
                **{name: name.upper() + "_TITLE" for name in missing if name != "kind"}
            )
            raise ValueError(
                f"row {number}: {self._lines[number - 1].strip()[:60]!r} has no column "
                f"{' or '.join(missing)}. A site's header names kind, x and y, or lat and lon; one "
                f"of links, ru and ue. Name other columns as in {cure}"
            )

    def _find_matrix(self) -> bool:
        """Whether the last row is numbers, perhaps after a label. It shows the delimiter."""
        rows = (line for line in reversed(self._lines) if not COMMENT.match(line))
        last = next((line for line in rows if re.search(r"\d|inf|nan", line.lower())), "")
        unquoted = re.sub('"[^"]*"', "", last.strip())
        self.delimiter = next((mark for mark in ";\t|, " if mark in unquoted), ",")
        label, *cells = (tidy(cell) for cell in unquoted.split(self.delimiter))
        is_a_site = re.fullmatch("ru|ap|ue|user", label, re.IGNORECASE)
        return bool(last) and not is_a_site and (any(map(is_value, [label, *cells])) or '"' in last)


def tidy(cell: str) -> str:
    """Without stray spaces and a spreadsheet's leading apostrophe, and with ASCII signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(
            {ord("−"): "-", ord("–"): "-", ord("\ufeff"): None, ord("\u200b"): None}
        )
    return " ".join(cell.split()).strip("'\"")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    """A real or a complex number. The latter must not pass for a label, but be refused."""
    return is_number(cell) or _COMPLEX.fullmatch(cell) is not None


def label_key(label: str) -> str:
    """One spelling for the label of an RU, a UE or a setup: "AP 1", "ap_01" and "1.0" are "1"."""
    text = label.lower().rstrip(".:\ufffd")
    if re.fullmatch(r"-?\d{1,9}([.,]\d*)?(e[+-]?\d\d?)?", text):
        return f"{float(text.replace(',', '.')):.15g}"
    words = re.findall(r"\d+|[^\W\d_]+|[^\w\s#.-]|-$", text)
    if len(words) > 1 and words[0] in ("ru", "ap", "bs", "ue", "user", "setup"):
        del words[0]
    return " ".join(word.lstrip("0") or "0" for word in words)


def number_labels(labels: Sequence[str]) -> tuple[list[int], list[str]]:
    """Each label's number from 0, and the `label_key` of each number.

    They count by rising value if all are numbers, and else as they first come.
    """
    keys = {label: label_key(label) for label in labels}
    order = list(dict.fromkeys(keys.values()))
    if all(_PLAIN.fullmatch(label.rstrip(".:")) for label in keys):
        values = {key: float(label.rstrip(".:").replace(",", ".")) for label, key in keys.items()}
        order.sort(key=values.__getitem__)
    numbers = {key: number for number, key in enumerate(order)}
    return [numbers[keys[label]] for label in labels], order


def match_labels(own: Sequence[str], wanted: Sequence[str] | None) -> list[int] | None:
    """Where each wanted label stands among `own`, if both name the same things once each."""
    places = {label: place for place, label in enumerate(own)}
    if wanted is None or len(places) != len(own) or sorted(own) != sorted(wanted):
        return None
    return [places[label] for label in wanted]


def refuse_total(number: int, label: str) -> None:
    """For tables in which a spreadsheet's last row or column would pass for an RU or a UE."""
    if re.fullmatch("(grand)?total|sum|mean|average", key_of(label)):
        raise ValueError(f"row {number}: {label.strip()!r} looks like a summary; delete it")


def _column(title: str, told: Mapping[str, str]) -> Heading:
    name, unit = title.lower(), None
    if match := _AXIS_WITH_UNIT.fullmatch(name) or _NAME_WITH_UNIT.fullmatch(name):
        name, unit = match[1], (match[match.lastindex or 2] or "").strip() or None
    if key_of(title) in told:
        return Heading(title, key_of(name), told[key_of(title)], unit, exact=True)
    key = key_of(name)
    ours = next((ours for ours, others in _SYNONYMS.items() if re.fullmatch(others, key)), key)
    return Heading(title, key, "" if ours in told.values() else ours, unit, exact=ours == name)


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
            is_complex = _COMPLEX.fullmatch(cell)
            raise ValueError(f"is complex: {COMPLEX_CURE}" if is_complex else "is not a number")
        return float(cell.replace(",", "."))
