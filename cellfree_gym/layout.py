"""Networks that the user fixes: a `Layout` by its gains, a `Site` by its positions."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats


class _Frozen:
    """Immutable, and compared by content, so that a `Config` that holds one is too."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        vars(self).update(state)

    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for name, value in sorted(vars(self).items()):
            digest.update(f"{name}{None if value is None else np.shape(value)}".encode())
            if value is not None:
                digest.update(np.ascontiguousarray(value).data)
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._digest() == other._digest()

    def __hash__(self) -> int:
        return hash(self._digest())


class Layout(_Frozen):
    """One network, by its large-scale gains.

    Args:
        snr_db: (RU, UE) receive SNR per antenna, transmit power included. −inf is no link.
        angles_rad: (RU, UE) direction from the RU to the UE, anticlockwise from the x axis.
        ru_positions_m: (RU, 2 or 3) coordinates, for pictures only.
        ue_positions_m: (UE, 2 or 3) coordinates, for pictures only.
        torus_side_m: the side of the square if it wraps around, for pictures only.
        tx_power_dbm: the power that `snr_db` includes. With it, a config may set another one.
    """

    snr_db: Floats
    angles_rad: Floats
    ru_positions_m: Floats | None
    ue_positions_m: Floats | None
    torus_side_m: float | None
    tx_power_dbm: float | None

    def __init__(
        self,
        snr_db: ArrayLike,
        angles_rad: ArrayLike,
        *,
        ru_positions_m: ArrayLike | None = None,
        ue_positions_m: ArrayLike | None = None,
        torus_side_m: float | None = None,
        tx_power_dbm: float | None = None,
    ) -> None:
        snr = _matrix("snr_db", snr_db, "(RU, UE)")
        angles = _matrix("angles_rad", angles_rad, "(RU, UE)")
        check_size(*snr.shape)
        if angles.shape != snr.shape:
            hint = "; one of them is transposed" if angles.shape == snr.shape[::-1] else ""
            raise ValueError(
                f"snr_db has shape {snr.shape} and angles_rad {angles.shape}, "
                f"but both must be (RU, UE){hint}"
            )
        _require(
            "snr_db",
            snr,
            snr <= limits.MAX_SNR_DB,
            f"a gain is in dB, at most {limits.MAX_SNR_DB:g}, or -inf for no link",
        )
        _require(
            "angles_rad",
            angles,
            np.abs(angles) <= 2 * np.pi + 1e-3,
            "an angle is in radians, not degrees, and within ±2π",
        )
        if torus_side_m is not None and not 0 < torus_side_m < np.inf:
            raise ValueError(f"torus_side_m is {torus_side_m}, but must be positive and finite")
        if tx_power_dbm is not None and not np.isfinite(tx_power_dbm):
            raise ValueError(f"tx_power_dbm is {tx_power_dbm}, but must be finite")
        self.__setstate__(
            {
                "snr_db": snr,
                "angles_rad": angles,
                "ru_positions_m": _positions("ru_positions_m", ru_positions_m, snr.shape[0]),
                "ue_positions_m": _positions("ue_positions_m", ue_positions_m, snr.shape[1]),
                "torus_side_m": None if torus_side_m is None else float(torus_side_m),
                "tx_power_dbm": None if tx_power_dbm is None else float(tx_power_dbm),
            }
        )

    @property
    def num_rus(self) -> int:
        return len(self.snr_db)

    @property
    def num_ues(self) -> int:
        return int(self.snr_db.shape[1])

    def __repr__(self) -> str:
        return f"<Layout of {self.num_rus} RUs and {self.num_ues} UEs>"


class Site(_Frozen):
    """A flat deployment, by its positions. Each reset draws gains from the pathloss model.

    Args:
        ru_positions_m: (RU, 2 or 3) coordinates x, y and height. Without heights, the config's.
        ue_positions_m: the same for the UEs. Without them, each episode has `num_ues` random UEs.
    """

    ru_positions_m: Floats
    ue_positions_m: Floats | None

    def __init__(self, ru_positions_m: ArrayLike, ue_positions_m: ArrayLike | None = None) -> None:
        if ru_positions_m is None:
            raise ValueError("a Site needs ru_positions_m")
        self.__setstate__(
            {
                "ru_positions_m": _positions("ru_positions_m", ru_positions_m),
                "ue_positions_m": _positions("ue_positions_m", ue_positions_m),
            }
        )
        check_size(self.num_rus, self.num_ues or 1)

    @property
    def num_rus(self) -> int:
        return len(self.ru_positions_m)

    @property
    def num_ues(self) -> int | None:
        return None if self.ue_positions_m is None else len(self.ue_positions_m)

    def __repr__(self) -> str:
        return f"<Site of {self.num_rus} RUs and {self.num_ues or 'random'} UEs>"


def offsets_m(rus: Floats, ues: Floats, torus_side_m: float | None) -> tuple[Floats, Floats]:
    """The x and y components, each (L, K), of the shortest path from each RU to each UE."""
    east, north = (ues[:, axis] - rus[:, axis, None] for axis in (0, 1))
    if torus_side_m is not None:
        for offset in (east, north):
            offset -= torus_side_m * np.round(offset / torus_side_m)
    return east, north


def check_size(num_rus: int, num_ues: int) -> None:
    """Refuse a network beyond the limits."""
    for name, count, most in (
        ("RUs", num_rus, limits.MAX_RUS),
        ("UEs", num_ues, limits.MAX_UES),
        ("links (num_rus × num_ues)", num_rus * num_ues, limits.MAX_LINKS),
    ):
        if count > most:
            raise ValueError(f"the network has {count:,} {name}, but the limit is {most:,}")


def _matrix(name: str, values: ArrayLike, axes: str) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a {axes} array with rows of one length") from error
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but must be a non-empty {axes} array")
    if array.size > limits.MAX_LINKS:
        raise ValueError(f"{name} has {array.size:,} entries; the limit is {limits.MAX_LINKS:,}")
    return np.array(array, dtype=np.float64, order="C")


def _positions(name: str, values: ArrayLike | None, count: int | None = None) -> Floats | None:
    if values is None:
        return None
    array = _matrix(name, values, "(n, 2) or (n, 3)")
    if array.shape[1] not in (2, 3) or count not in (None, len(array)):
        rows = count or "n"
        raise ValueError(f"{name} has shape {array.shape}, but must be ({rows}, 2) or ({rows}, 3)")
    _require(name, array, np.abs(array) < 1e8, "a coordinate is a number of metres below 1e8")
    return array


def _require(name: str, array: Floats, valid: Any, rule: str) -> None:
    if not valid.all():
        row, column = np.unravel_index(np.argmin(valid), array.shape)
        value = "NaN" if np.isnan(array[row, column]) else f"{array[row, column]:g}"
        raise ValueError(f"{name}[{row}, {column}] is {value}, but {rule}")
