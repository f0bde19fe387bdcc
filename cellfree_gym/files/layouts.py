"""Loads a layout from any of its file formats, and saves one whole."""

import math
import numbers
import os
import warnings
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.files.contents import FORMAT_VERSION, Contents
from cellfree_gym.files.gains import read_gains
from cellfree_gym.files.mat import list_mat
from cellfree_gym.files.npz import list_npz
from cellfree_gym.files.plausibility import check_not_degrees
from cellfree_gym.files.site_csv import MAX_CSV_BYTES, read_site
from cellfree_gym.files.source import naming, open_file, read_text
from cellfree_gym.layout import Layout, Site


def load_layout(
    path: str | os.PathLike[str],
    *,
    tx_power_dbm: float | None = None,
    torus_side_m: float | None = None,
) -> Layout | Site:
    """Read positions (CSV) as a `Site`, or gains (.npz, .mat) as a `Layout`.

    Args:
        path: the file. docs/layouts.md describes the formats.
        tx_power_dbm: the UEs' power. `gainOverNoisedB` needs it, and `snr_db` is shifted to it if
            the file says which power it includes. A `Site` takes its power from the config.
        torus_side_m: the side of the square that the gains wrap around, or 0 if they don't.

    Raises:
        ValueError: for a file that is wrong, ambiguous or beyond the limits. It names the cause.
    """
    layout = open_layout(path, tx_power_dbm=tx_power_dbm, torus_side_m=torus_side_m)
    if tx_power_dbm is not None and isinstance(layout, Site):
        raise ValueError(
            f"{path}: positions hold no power: give tx_power_dbm to the config instead"
        )
    return layout


def open_layout(
    path: str | os.PathLike[str], *, tx_power_dbm: float | None, torus_side_m: float | None = None
) -> Layout | Site:
    """`load_layout` for a config, which keeps the power of a `Site` itself."""
    path = Path(path)
    with naming(path), open_file(path) as file:
        power = _number("tx_power_dbm", tx_power_dbm)
        side = _number("torus_side_m", torus_side_m, least=0)
        contents = _list_arrays(file, path.suffix.lower())
        layout: Layout | Site
        if contents is None:
            layout = read_site(read_text(file, MAX_CSV_BYTES))
        elif "format_version" in contents:
            layout = _read_saved(contents)
        elif "snr_db" in contents or "gainOverNoisedB" in contents:
            layout = read_gains(
                contents, power, side, lambda text: warnings.warn(f"{path}: {text}", stacklevel=2)
            )
        else:
            layout = _read_positions(contents)
        if side is not None and side != (getattr(layout, "torus_side_m", None) or 0):
            raise ValueError(
                "torus_side_m does not apply to a site or a saved layout: leave it out"
            )
        return layout if power is None or isinstance(layout, Site) else _at_power(layout, power)


def save_layout(layout: Layout | Site, path: str | os.PathLike[str]) -> None:
    """Write a .npz or .mat file from which `load_layout` returns an equal layout."""
    path = Path(path)
    if not isinstance(layout, Layout | Site):
        raise ValueError(f"layout must be a Layout or a Site, not {type(layout).__name__}")
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: a layout is saved as .npz or .mat")
    arrays = stored_fields(layout)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(cast(Any, file), arrays, do_compression=True)


def stored_fields(layout: Layout | Site) -> dict[str, Any]:
    """The format version, and the arguments that make this layout again."""
    fields = {name: value for name, value in vars(layout).items() if value is not None}
    return {"format_version": FORMAT_VERSION, **fields}


def _number(name: str, value: object, least: float = -math.inf) -> float | None:
    """Text counts too, since a `Config` reads its layout before it converts its fields."""
    if value is None:
        return None
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(float(value)) and float(value) >= least:
                return float(value)
        except (ValueError, OverflowError):
            pass
    bound = f" from {least:g}" if least > -math.inf else ""
    raise ValueError(f"{name}={value!r:.40}, but must be a finite number{bound}")


def _at_power(layout: Layout, power_dbm: float) -> Layout:
    if layout.tx_power_dbm is None:
        raise ValueError(
            "snr_db already includes a transmit power: leave tx_power_dbm out, or store that "
            "power in the file as tx_power_dbm"
        )
    snr_db = layout.snr_db + (power_dbm - layout.tx_power_dbm)
    changes: dict[str, Any] = {"snr_db": snr_db, "tx_power_dbm": power_dbm}
    return Layout(**vars(layout) | changes)


def _list_arrays(file: BinaryIO, suffix: str) -> Contents | None:
    """None for a text file. The content decides where it can, and else the name."""
    start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        raise ValueError("this is a single array; save snr_db and angles_rad with numpy.savez")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Contents(list_npz(file), from_matlab=False)
    if suffix == ".mat" or start[124:] in (b"\x00\x01IM", b"\x00\x02IM", b"\x01\x00MI"):
        return Contents(list_mat(file), from_matlab=True)
    if suffix == ".npz":
        raise ValueError("this is not a NumPy archive; save the arrays with numpy.savez")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is a spreadsheet; save it as CSV")
    return None


def _read_saved(contents: Contents) -> Layout | Site:
    """What `save_layout` wrote is meant as it stands, so nothing is guessed or doubted."""
    if "snr_db" not in contents and (rus := contents.points("ru_positions_m")) is not None:
        return Site(rus, contents.points("ue_positions_m"))
    if "snr_db" not in contents or "angles_rad" not in contents:
        raise ValueError(f"a saved layout has snr_db and angles_rad; {contents.summary()}")
    shape = contents.gain_shape("snr_db")
    rus, ues = contents.positions("snr_db", shape)
    return Layout(
        angles_rad=contents.last_setup("angles_rad", "snr_db", shape),
        snr_db=contents.real("snr_db"),
        ru_positions_m=rus,
        ue_positions_m=ues,
        torus_side_m=contents.number("torus_side_m"),
        tx_power_dbm=contents.number("tx_power_dbm"),
    )


def _read_positions(contents: Contents) -> Site:
    """Positions alone are a site. Anything beside them may be gains under another name."""
    rus, ues = contents.points("ru_positions_m"), contents.points("ue_positions_m")
    found = [points for points in (rus, ues) if points is not None]
    if rus is None or len(found) < len(contents.names):
        raise ValueError(f"gains must be named snr_db or gainOverNoisedB; {contents.summary()}")
    check_not_degrees(found)
    return Site(rus, ues)
