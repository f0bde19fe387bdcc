"""A file's arrays under our names, and their axes: which is the RU, the UE and the setup."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.files.arrays import Listing, Variable
from cellfree_gym.files.options import (
    ANGLES,
    COMPLEX_CURE,
    GAINS,
    METRES_PER_UNIT,
    POSITIONS,
    how_to_say,
    key_of,
    unit_of,
)
from cellfree_gym.layout import check_size

_OUR_NAMES = {
    key_of(name): name
    for name in (
        *GAINS,
        *ANGLES,
        *POSITIONS,
        "tx_power_dbm",
        "noise_dbm",
        "torus_side_m",
        "no_link",
    )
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
_POSITIONS_IN_A_UNIT = re.compile(f"(?:(ru|ap|bs)|ue|user)positions(?:{'|'.join(METRES_PER_UNIT)})")
_MAX_POSITION_ENTRIES = 100 * limits.MAX_UES
_MOST_LISTED = 12
_USUAL_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [("ru", "ue")],
    3: [("ru", "ue", "setup"), ("setup", "ru", "ue")],
}


class Contents:
    """A file's arrays, by the names that the user gave, and else by their own.

    Attributes:
        axes: their order, if the format settles it.
        absent: the links that the file leaves out, if its format can.
        doubts: what the readers had to assume so far.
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
        self.doubts: list[str] = []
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
        for name in self.others.copy():
            match = _POSITIONS_IN_A_UNIT.fullmatch(key_of(name))
            if match and (kind := POSITIONS[0 if match[1] else 1]) not in self:
                self._found[kind] = [name]
                self.others.remove(name)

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

    def unit(self, name: str) -> str | None:
        """The unit that the file states. One of our own names states none, as options rename it."""
        variable = self[name]
        is_ours = key_of(variable.name) in _OUR_NAMES
        return variable.unit or (None if is_ours else unit_of(variable.name))

    def other(self, name: str) -> Variable | None:
        """An array without a meaning, by its exact name, if the file has it and it is numeric."""
        with suppress(ValueError):
            return self._listing[name]() if name in self.others else None
        return None

    def other_number(self, name: str) -> float | None:
        """The same for a single real number."""
        if (variable := self.other(name)) is None or math.prod(variable.shape) != 1:
            return None
        value = variable.read().item()
        return None if isinstance(value, complex) else float(value)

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
            cure = f": {COMPLEX_CURE}" * (name in GAINS)
            raise ValueError(f"{self[name].name} must hold real numbers, not complex ones{cure}")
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
        setups_first |= variable.setups_first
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
            points = values.astype(np.float64) * METRES_PER_UNIT.get(self.unit(name) or "m", 1.0)
        wrong = ~(np.abs(points) < 1e8).all(axis=2)
        if wrong.any():
            setup, row = np.unravel_index(np.argmax(wrong), wrong.shape)
            raise ValueError(
                f"{variable.name}[{row}] is {points[setup, row].tolist()}, but a coordinate is "
                "a number of metres below 1e8"
            )
        first, last = points[0, :, 0], points[0, :, 2:]
        counts = len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all()
        if counts and last.size and np.ptp(last) > len(first):
            self.doubts.append(
                f"{variable.name} is read as x, y and height, but its first column looks like an "
                "index: delete it if it is"
            )
        return points


@dataclass(frozen=True)
class Setups:
    """The axes of a file's gains, and its positions as (1 or each setup, n, 2 or 3)."""

    contents: Contents
    gain: str
    axes: tuple[str, ...]
    rus: Floats | None
    ues: Floats | None

    @classmethod
    def of(cls, contents: Contents, gain: str, told: tuple[str, ...] | None) -> "Setups":
        """In the order that was told, or else in the first usual one that suits the positions."""
        name, shape = contents[gain].name, contents[gain].shape
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(f"{name} has shape {shape}, but must be a non-empty (RU, UE) array")
        if told and len(told) != len(shape):
            raise ValueError(f"axes names {len(told)} axes, but {name} has shape {shape}")
        readings = []
        for axes in [told] if told else _USUAL_ORDERS[len(shape)]:
            rus, ues = (contents.points(n, setups_first=axes[0] == "setup") for n in POSITIONS)
            readings.append(cls(contents, gain, axes, rus, ues))
        fitting = [reading for reading in readings if reading._suits(reading.shape)]
        if not fitting:
            raise ValueError(readings[0]._mismatch())
        setups, num_rus, num_ues = fitting[0].shape
        check_size(num_rus, num_ues)
        if not told:
            fitting[0]._check_stated_order()
        if len(fitting) > 1 and shape[2] > 1 and not gain.startswith("gain_over_noise"):
            contents.doubts.append(
                f"{name} is read as (RU, UE, setup): {setups} setups of {num_rus} RUs and "
                f"{num_ues} UEs. Say its order, as in {how_to_say(axes='setup,ru,ue')}"
            )
        return fitting[0]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of setups, RUs and UEs."""
        sizes = dict(zip(self.axes, self.contents[self.gain].shape, strict=True))
        return sizes.get("setup", 1), sizes["ru"], sizes["ue"]

    def check_links(self, name: str) -> None:
        """Refuse an array that has not the gains' shape, or that of one of their setups."""
        gains, other = self.contents[self.gain], self.contents[name]
        links = tuple(n for n, axis in zip(gains.shape, self.axes, strict=True) if axis != "setup")
        if other.shape not in (links, gains.shape):
            is_transposed = other.shape[:2] == links[::-1] != links
            hint = "; one of them is transposed, so save both in one order" * is_transposed
            raise ValueError(
                f"{gains.name} has shape {gains.shape} and {other.name} {other.shape}, "
                f"but both must be (RU, UE){hint}"
            )

    def arrange(self, values: Floats) -> Floats:
        """An array of links as (1 or each setup, RU, UE)."""
        axes = [axis for axis in self.axes if axis != "setup" or values.ndim == 3]
        values = values.transpose([axes.index(a) for a in ("setup", "ru", "ue") if a in axes])
        return values if values.ndim == 3 else values[np.newaxis]

    def how_to_swap(self) -> str:
        """The cure for gains whose RUs and UEs have changed places."""
        if self.contents.axes:
            return "check the labels of RUs and UEs"
        swapped = ",".join({"ru": "ue", "ue": "ru"}.get(axis, axis) for axis in self.axes)
        return f"say {how_to_say(axes=swapped)}"

    def _check_stated_order(self) -> None:
        """Hold the usual order against the numbers of RUs and UEs that the file states."""
        contents, name, sizes = self.contents, self.contents[self.gain].name, self.shape[1:]
        for pair in (("num_rus", "num_ues"), ("num_aps", "num_ues"), ("L", "K"), ("M", "K")):
            stated = tuple(map(contents.other_number, pair))
            if stated == sizes:
                return
            if stated == sizes[::-1] and self.rus is None and self.ues is None:
                raise ValueError(
                    f"{name} is transposed, since {pair[1]} is {sizes[0]}: {self.how_to_swap()}"
                )
        contents.doubts += [
            f"{other} is not read, and {name} is taken as ({', '.join(self.axes)}): if its RUs and "
            f"UEs have changed places, {self.how_to_swap()}"
            for other in contents.others
            if key_of(other) in ("axes", "dims", "axisorder") and not contents.other(other)
        ]

    def _suits(self, shape: tuple[int, int, int]) -> bool:
        return all(
            points is None or (len(points) in (1, shape[0]) and points.shape[1] == size)
            for points, size in zip((self.rus, self.ues), shape[1:], strict=True)
        )

    def _mismatch(self) -> str:
        setups, num_rus, num_ues = self.shape
        found = " and ".join(
            f"{points.shape[1]} {kind}" + f" in {len(points)} setups" * (len(points) > 1)
            for points, kind in ((self.rus, "RUs"), (self.ues, "UEs"))
            if points is not None
        )
        hint = f"it is read as ({', '.join(self.axes)})"
        if self._suits((setups, num_ues, num_rus)):
            hint = f"it is transposed, so {self.how_to_swap()}"
        gains = self.contents[self.gain]
        return f"{gains.name} has shape {gains.shape}, but there are positions of {found}: {hint}"
