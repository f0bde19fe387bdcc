"""The arrays of a file under our names, with shapes checked before they are read."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.files.options import ANGLES, GAINS, POSITIONS, key_of
from cellfree_gym.files.variables import Listing, Variable

_OUR_NAMES = {
    key_of(name): name
    for name in (*GAINS, *ANGLES, *POSITIONS, "tx_power_dbm", "noise_dbm", "torus_side_m")
} | {
    "distances": "distances",
    "formatversion": "format_version",
    "numlayouts": "num_layouts",
    "pathgaindb": "gain_db",
    "rupositions": "ru_positions_m",
    "appositions": "ru_positions_m",
    "uepositions": "ue_positions_m",
    "squarelength": "torus_side_m",
}
_MAX_POSITION_ENTRIES = 100 * limits.MAX_UES
_MOST_LISTED = 12


class Contents:
    """A file's arrays, by the names that the user gave, and else by their own.

    Attributes:
        axes: their order, if the format settles it.
        absent: the links that the file leaves out, if its format can.
    """

    def __init__(
        self,
        listing: Listing,
        told: Mapping[str, str],
        *,
        from_matlab: bool = False,
        axes: tuple[str, ...] | None = None,
        absent: Bools | None = None,
    ) -> None:
        self.from_matlab, self.axes, self.absent = from_matlab, axes, absent
        self._listing = {name: describe for name, describe in listing.items() if name}
        self._told = told
        self._found: dict[str, list[str]] = {}
        for ours, theirs in told.items():
            alike = [name for name in self._listing if key_of(name) == key_of(theirs)]
            if not alike:
                raise ValueError(f"{ours}={theirs!r:.40}, but {self.summary()}")
            self._found[ours] = [theirs] if theirs in alike else alike
        taken = {name for names in self._found.values() for name in names}
        self.others: list[str] = []
        """The arrays that have no meaning yet."""
        for name in (name for name in self._listing if name not in taken):
            meaning = _OUR_NAMES.get(key_of(name))
            if meaning is None or meaning in told:
                self.others.append(name)
            else:
                self._found.setdefault(meaning, []).append(name)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def __getitem__(self, name: str) -> Variable:
        first, *more = self._found[name]
        if more:
            raise ValueError(f"it holds both {first} and {more[0]}: keep one")
        return self._listing[first]()

    def first_of(self, names: Iterable[str]) -> str | None:
        """The one that the user named, or else the first that the file has."""
        found = [name for name in names if name in self]
        return next(iter([name for name in found if name in self._told] or found), None)

    def shapes(self, names: Iterable[str]) -> dict[str, tuple[int, ...]]:
        """Of those that hold numbers, the largest first."""
        shapes = {}
        for name in names:
            with suppress(ValueError):
                shapes[name] = self._listing[name]().shape
        return dict(sorted(shapes.items(), key=lambda item: -math.prod(item[1])))

    def summary(self) -> str:
        shapes = self.shapes(list(self._listing)[:500])
        shown = [f"{name[:40]!r} ({'×'.join(map(str, shapes[name])) or 1})" for name in shapes]
        shown += [repr(name[:40]) for name in self._listing if name not in shapes]
        more = ", ..." * (len(shown) > _MOST_LISTED)
        return f"the file holds {', '.join(shown[:_MOST_LISTED]) or 'nothing'}{more}"

    def real(self, name: str, most_entries: int = limits.MAX_LINKS) -> Floats:
        values = self[name].read(most_entries)
        if values.dtype.kind == "c":
            raise ValueError(f"{self[name].name} must hold real numbers, not complex ones")
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(values, dtype=np.float64)

    def number(self, name: str) -> float | None:
        return self.real(name, 1).item() if name in self else None

    def points(self, name: str, *, setups_first: bool = False) -> Floats | None:
        """(setup, n, 2 or 3) positions, from rows of coordinates or complex numbers x + iy."""
        if name not in self:
            return None
        variable = self[name]
        values = variable.read(_MAX_POSITION_ENTRIES)
        # MATLAB drops an imaginary part that is zero throughout.
        if values.dtype.kind == "c" or (self.from_matlab and values.shape[1:] == (1,)):
            if values.size == max(values.shape, default=1):
                values = values.reshape(1, -1)
            elif not setups_first:
                values = values.T
            values = np.stack([values.real, values.imag], axis=-1)
        elif values.ndim == 2:
            values = values[None]
        elif values.ndim == 3:
            could_lead, could_trail = values.shape[2] in (2, 3), values.shape[1] in (2, 3)
            if could_trail and not (could_lead and setups_first):
                values = np.moveaxis(values, 2, 0)
        if values.shape[2:] not in ((2,), (3,)):
            raise ValueError(
                f"{variable.name} has shape {variable.shape}, but must be a complex vector x + iy, "
                "or have a row of x, y and perhaps z for each position"
            )
        with np.errstate(invalid="ignore", over="ignore"):
            points = np.asarray(values, dtype=np.float64)
        wrong = ~(np.abs(points) < 1e8).all(axis=2)
        if wrong.any():
            setup, row = np.unravel_index(np.argmax(wrong), wrong.shape)
            raise ValueError(
                f"{variable.name}[{row}] is {points[setup, row].tolist()}, but a coordinate is "
                "a number of metres below 1e8"
            )
        return points
