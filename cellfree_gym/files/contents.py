"""The arrays of a .npz or .mat file under our names, with shapes checked before they are read."""

from collections.abc import Callable

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.source import check_version
from cellfree_gym.files.variables import Variable
from cellfree_gym.layout import check_size

FORMAT_VERSION = 1

_SPELLINGS = {
    "snr_db": [],
    "gainOverNoisedB": [],
    "angles_rad": [],
    "ru_positions_m": ["RUpositions", "APpositions"],
    "ue_positions_m": ["UEpositions"],
    "torus_side_m": ["squareLength"],
    "distances": [],
    "tx_power_dbm": [],
    "format_version": [],
}
_MISNAMED_ANGLES = {"angle", "angles", "anglerad", "angledeg", "anglesdeg"}
_MAX_POSITION_ENTRIES = 10 * limits.MAX_UES


def _key(name: str) -> str:
    return name.strip().lower().replace("_", "")


_OUR_NAMES = {_key(other): name for name, others in _SPELLINGS.items() for other in (name, *others)}


class Contents:
    """Names match in any letter case, with or without underscores."""

    def __init__(self, listing: dict[str, Callable[[], Variable]], *, from_matlab: bool) -> None:
        self.from_matlab = from_matlab
        self.names = [name for name in listing if name]
        self._variables: dict[str, Variable] = {}
        if "format_version" in listing:  # First, since a newer format may differ in anything else.
            check_version(listing["format_version"]().read(1).item(), FORMAT_VERSION)
        for found in self.names:
            name = _OUR_NAMES.get(_key(found))
            if name in self._variables:
                raise ValueError(
                    f"it holds both {self._variables[name].name} and {found}: keep one"
                )
            if name is not None:
                self._variables[name] = listing[found]()
        for found in self.names:
            if _key(found) in _MISNAMED_ANGLES and "angles_rad" not in self:
                raise ValueError(f"{found} is not read: save it as angles_rad, in radians")

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def summary(self) -> str:
        shown = ", ".join(repr(name[:30]) for name in self.names[:8])
        return f"the file holds {shown or 'nothing'}{', ...' if len(self.names) > 8 else ''}"

    def real(self, name: str, most_entries: int = limits.MAX_LINKS) -> Floats:
        values = self._variables[name].read(most_entries)
        if values.dtype.kind == "c":
            raise ValueError(f"{name} must hold real numbers, not complex ones")
        return np.asarray(values, dtype=np.float64)

    def number(self, name: str) -> float | None:
        return self.real(name, 1).item() if name in self else None

    def gain_shape(self, name: str) -> tuple[int, int, int]:
        """The numbers of RUs, UEs and setups that the gains declare."""
        shape = self._variables[name].shape
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(f"{name} has shape {shape}, but must be a non-empty (RU, UE) array")
        check_size(*shape[:2])
        return shape[0], shape[1], shape[2] if len(shape) == 3 else 1

    def last_setup(self, name: str, gain_name: str, gain_shape: tuple[int, int, int]) -> Floats:
        """The (RU, UE) array that goes with the gains' last setup."""
        shape, links = self._variables[name].shape, gain_shape[:2]
        if shape not in (links, gain_shape):
            hint = "; one of them is transposed" if shape[:2] == links[::-1] != links else ""
            raise ValueError(
                f"{gain_name} has shape {self._variables[gain_name].shape} and {name} {shape}, "
                f"but both must be (RU, UE){hint}"
            )
        return self.real(name).reshape(*links, -1)[:, :, -1]

    def points(self, name: str, setups: int = 1) -> Floats | None:
        """(n, 2 or 3) positions, from such an array or from complex numbers x + iy."""
        if name not in self:
            return None
        variable = self._variables[name]
        values = variable.read(_MAX_POSITION_ENTRIES)
        # MATLAB drops an imaginary part that is zero throughout.
        if values.dtype.kind == "c" or (self.from_matlab and values.shape[1:] == (1,)):
            if values.ndim == 2 and values.shape[1] == setups:
                values = values[:, -1]
            if values.size == max(values.shape, default=1):
                values = np.column_stack([values.real.ravel(), values.imag.ravel()])
        if values.dtype.kind == "c" or values.shape[1:] not in ((2,), (3,)):
            raise ValueError(
                f"{variable.name} has shape {variable.shape}, but must be a complex vector x + iy, "
                "or have a row of x, y and perhaps z for each position"
            )
        points = np.asarray(values, dtype=np.float64)
        wrong = np.flatnonzero(~(np.abs(points) < 1e8).all(axis=1))
        if len(wrong):
            raise ValueError(
                f"{variable.name}[{wrong[0]}] is {points[wrong[0]].tolist()}, but a coordinate is "
                "a number of metres below 1e8"
            )
        return points

    def positions(
        self, gain_name: str, gain_shape: tuple[int, int, int]
    ) -> tuple[Floats | None, Floats | None]:
        """The positions of the RUs and of the UEs, as many as the gains have."""
        rus, ues = (self.points(f"{kind}_positions_m", gain_shape[2]) for kind in ("ru", "ue"))
        counts = [None if points is None else len(points) for points in (rus, ues)]

        def fits(sizes: tuple[int, ...]) -> bool:
            return all(count in (None, size) for count, size in zip(counts, sizes, strict=True))

        if not fits(gain_shape[:2]):
            kinds = zip(counts, ("RUs", "UEs"), strict=True)
            found = " and ".join(f"{count} {kind}" for count, kind in kinds if count)
            hint = "it is transposed, and " if fits(gain_shape[1::-1]) else "it "
            raise ValueError(
                f"{gain_name} has shape {self._variables[gain_name].shape}, but there are "
                f"positions of {found}: {hint}must be (RU, UE)"
            )
        return rus, ues
