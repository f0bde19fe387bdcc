"""Reads the numbers of a table, with decimal points or decimal commas."""

import re
from collections.abc import Sequence

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*([.,]\d+)?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}
"""The decimal mark that goes with each delimiter."""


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
