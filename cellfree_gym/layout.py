"""Networks that the user fixes: by gains (`Layout`), by positions (`Site`), or many of either."""

import hashlib
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats

MAX_LAYOUTS = 10_000
MOST_ANGLE_RAD = 2 * np.pi + 1e-3
"""A full turn, with room for rounding."""
_DRAWS_PER_PICK = 32
_MAST_WIDTH_M, _MOST_SECTORS = 5.0, 12

Settings: TypeAlias = tuple[tuple[str, Any], ...]
"""Pairs of a config's field and the value that a layout's file was made with."""


class DoubtWarning(UserWarning):
    """A network can be simulated, but may not be the one that was meant."""


class _Frozen:
    """Immutable, and compared by content, so that a `Config` that holds one is too."""

    __slots__ = ("_assumptions", "_cached_digest", "_settings")  # Beside the content, in `vars`.

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __getstate__(self) -> dict[str, Any]:
        notes = {"_assumptions": self.assumptions, "_settings": settings_of(self)}
        return vars(self) | {name: value for name, value in notes.items() if value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
            object.__setattr__(self, name, value)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What its reader had to assume. They are reported with the results, and never compared."""
        return getattr(self, "_assumptions", ())

    def assuming(self, assumptions: Iterable[str], settings: Settings = ()) -> Self:
        """An equal one with these assumptions, and with its file's `settings` if there are any."""
        twin = object.__new__(type(self))
        notes = {
            "_assumptions": tuple(dict.fromkeys(assumptions)),
            "_settings": settings or settings_of(self),
        }
        twin.__setstate__(vars(self) | notes)
        return twin

    def _content(self) -> Iterator[bytes | memoryview]:
        for name, value in sorted(vars(self).items()):
            yield f"{name}{None if value is None else np.shape(value)}".encode()
            if value is not None:
                yield np.ascontiguousarray(value).data

    def _digest(self) -> bytes:
        if not hasattr(self, "_cached_digest"):
            digest = hashlib.sha256()
            for part in self._content():
                digest.update(part)
            self._cached_digest: bytes
            object.__setattr__(self, "_cached_digest", digest.digest())
        return self._cached_digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._digest() == other._digest()

    def __hash__(self) -> int:
        return hash(self._digest())


class Layout(_Frozen):
    """One network, by its large-scale gains.

    Args:
        snr_db: (RU, UE) receive SNR per antenna, transmit power included. −inf is no link.
        angles_rad: (RU, UE) direction from the RU to the UE, anticlockwise from the x axis.
        ru_positions_m: (RU, 2 or 3) coordinates, for pictures and for the textbook's elevations.
        ue_positions_m: the same for the UEs.
        torus_side_m: the side of the square if it wraps around, for the same two.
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
            np.abs(angles) <= MOST_ANGLE_RAD,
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


class LayoutSet(_Frozen):
    """Many networks of one size, of which each episode plays one. It is indexed like a tuple.

    Args:
        layouts: all `Layout`s or all `Site`s. A `LayoutSet` among them gives its members.
    """

    layouts: tuple[Layout | Site, ...]

    def __init__(self, layouts: "Iterable[AnyLayout]") -> None:
        if not isinstance(layouts, Iterable):
            raise ValueError(f"a LayoutSet takes a list of layouts, not {type(layouts).__name__}")
        kept: list[Layout | Site] = []
        assumptions: dict[str, None] = {}
        settings: dict[tuple[str, Any], None] = {}
        for entry in layouts:
            if not isinstance(entry, AnyLayout):
                raise ValueError(f"a LayoutSet holds Layouts or Sites, not {type(entry).__name__}")
            kept += members(entry)
            assumptions |= dict.fromkeys(entry.assumptions)
            settings |= dict.fromkeys(settings_of(entry))
            new, first = (repr(member)[1:-1] for member in (kept[-1], kept[0]))
            if new != first:
                raise ValueError(
                    f"layout {len(kept) - 1} is a {new}, but layout 0 a {first}: a set has one "
                    "kind and one size"
                )
            check_size(entry.num_rus, entry.num_ues or 1, len(kept))
        if not kept:
            raise ValueError("a LayoutSet needs at least one layout")
        notes = {"_assumptions": tuple(assumptions), "_settings": tuple(settings)}
        self.__setstate__({"layouts": tuple(kept), **notes})

    @property
    def num_rus(self) -> int:
        return self.layouts[0].num_rus

    @property
    def num_ues(self) -> int | None:
        return self.layouts[0].num_ues

    def pick(self, rng: np.random.Generator) -> Layout | Site:
        """An episode's network. n consecutive seeds pick each of n layouts once.

        A generator that was just seeded picks by its seed, in a fixed shuffled order, so that a
        few seeds are a fair sample of a sorted set too. Its later picks are random.
        """
        bits = rng.bit_generator
        draw = bits.random_raw(_DRAWS_PER_PICK)[0]  # So many that no later pick counts as first.
        seed: Any = getattr(bits.seed_seq, "entropy", None)
        is_number = isinstance(seed, int | np.integer)
        if is_number and draw in type(bits)(seed).random_raw(_DRAWS_PER_PICK):
            return self[np.random.default_rng(0).permutation(len(self))[int(seed) % len(self)]]
        return self[int(draw) % len(self)]

    def __len__(self) -> int:
        return len(self.layouts)

    def __getitem__(self, index: int) -> Layout | Site:
        return self.layouts[index]

    def __iter__(self) -> Iterator[Layout | Site]:
        return iter(self.layouts)

    def __getattr__(self, name: str) -> Any:
        """For programs that take a file of many setups for one `Layout`: the last one's arrays."""
        if name not in Layout.__annotations__ or not hasattr(self[-1], name):
            raise AttributeError(f"a LayoutSet has no {name!r}")
        warnings.warn(f"of {len(self)} setups, the last gives {name}: index the set", stacklevel=2)
        return getattr(self[-1], name)

    def _content(self) -> Iterator[bytes]:
        return (member._digest() for member in self)

    def __repr__(self) -> str:
        return f"<LayoutSet of {len(self)} × {repr(self[0])[1:-1]}>"


AnyLayout: TypeAlias = Layout | Site | LayoutSet


def members(layout: AnyLayout | None) -> tuple[Layout | Site, ...]:
    """The networks that a config's `layout` holds: none, one or many."""
    if layout is None:
        return ()
    return layout.layouts if isinstance(layout, LayoutSet) else (layout,)


def settings_of(layout: object) -> Settings:
    """What the layout's file says about the config. It is only held against it, never applied."""
    return getattr(layout, "_settings", ())


def offsets_m(rus: Floats, ues: Floats, torus_side_m: float | None) -> tuple[Floats, Floats]:
    """The x and y components, each (L, K), of the shortest path from each RU to each UE."""
    east, north = (ues[:, axis] - rus[:, axis, None] for axis in (0, 1))
    if torus_side_m is not None:
        for offset in (east, north):
            offset -= torus_side_m * np.round(offset / torus_side_m)
    return east, north


def site_rectangle(site: Site, fallback_side_m: float) -> tuple[Floats, Floats]:
    """The lower left corner and the sides of the area that a site serves.

    It is the bounding box of the n masts plus half a spacing s all round, where s gives each mast
    one square cell: (width + s)(height + s) = n·s². A square grid of RUs thus gets its cells back.
    A single mast has no spacing, and gets a square of `fallback_side_m` around it.
    """
    masts = find_masts(site)
    spacing = _spacing_m(masts) if len(masts) > 1 else fallback_side_m
    return masts.min(axis=0) - spacing / 2, np.ptp(masts, axis=0) + spacing


def find_masts(site: Site) -> Floats:
    """(n, 2) the places that carry RUs. The sectors of one mast count once.

    RUs at one x and y always share a mast. Those within 5 m and a tenth of the spacing do if that
    is the site's habit, so that a pair which stands close by chance stays two.
    """
    spots = np.unique(site.ru_positions_m[:, :2], axis=0)
    if len(spots) < 3:
        return spots
    from scipy.spatial import KDTree  # It is slow to import, and only sites need it.

    reach_m = min(_MAST_WIDTH_M, _spacing_m(spots) / 10)
    near = np.asarray(KDTree(spots).query(spots, _MOST_SECTORS, distance_upper_bound=reach_m)[1])
    masts = spots[near.min(axis=1) == np.arange(len(spots))]  # Each by its first sector.
    return masts if len(masts) <= 0.75 * len(spots) else spots


def _spacing_m(points: Floats) -> float:
    extent, others = np.ptp(points, axis=0), len(points) - 1
    span = float(extent.sum())
    return (span + math.sqrt(span**2 + 4 * others * extent.prod())) / (2 * others)


def at_power(layout: Layout, power_dbm: float | None) -> Layout:
    """The layout with its SNRs shifted to this transmit power, if both powers are known."""
    if power_dbm is None or layout.tx_power_dbm is None or power_dbm == layout.tx_power_dbm:
        return layout
    snr_db = check_snr(layout.snr_db + (power_dbm - layout.tx_power_dbm))
    fields: dict[str, Any] = vars(layout) | {"snr_db": snr_db, "tx_power_dbm": power_dbm}
    return Layout(**fields).assuming(layout.assumptions, settings_of(layout))


def with_ues(layout: Layout, ues: slice) -> Layout:
    """The layout of some of the UEs, in the same memory."""
    part, places = object.__new__(Layout), layout.ue_positions_m
    own = {"snr_db": layout.snr_db[:, ues], "angles_rad": layout.angles_rad[:, ues]}
    vars(part).update(vars(layout), **own, ue_positions_m=None if places is None else places[ues])
    return part


def check_snr(snr_db: Floats) -> Floats:
    """Refuse SNRs that the transmit power has lifted beyond the limit."""
    if snr_db.max() > limits.MAX_SNR_DB:
        raise ValueError(
            f"a link has an SNR of {snr_db.max():.0f} dB, but the limit is "
            f"{limits.MAX_SNR_DB:g} dB: set a lower tx_power_dbm, or check bandwidth_hz"
        )
    return snr_db


def check_size(num_rus: int, num_ues: int, num_layouts: int = 1) -> None:
    """Refuse a network, or a set of them, beyond the limits."""
    for name, count, most in (
        ("RUs", num_rus, limits.MAX_RUS),
        ("UEs", num_ues, limits.MAX_UES),
        ("links (num_rus × num_ues)", num_rus * num_ues, limits.MAX_LINKS),
        ("layouts", num_layouts, MAX_LAYOUTS),
        ("links in all its layouts", num_rus * num_ues * num_layouts, limits.MAX_LINKS),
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
