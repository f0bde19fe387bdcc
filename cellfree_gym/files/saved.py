"""Our own format: a layout's arguments as named arrays, which are meant as they stand."""

import os
from pathlib import Path
from typing import Any, cast

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.files.contents import Contents, Setups
from cellfree_gym.files.options import POSITIONS, Options
from cellfree_gym.files.source import check_version
from cellfree_gym.layout import AnyLayout, Layout, LayoutSet, Site, members

FORMAT_VERSION = 1
_NUMBERS = ("torus_side_m", "tx_power_dbm")


def save_layout(layout: AnyLayout, path: str | os.PathLike[str]) -> None:
    """Write a .npz or .mat file from which `load_layout` returns an equal layout, site or set."""
    path = Path(path)
    if not isinstance(layout, AnyLayout):
        raise ValueError(
            f"layout must be a Layout or a Site, or a LayoutSet, not {type(layout).__name__}"
        )
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: a layout is saved as .npz or .mat")
    arrays = _stacked(layout) if isinstance(layout, LayoutSet) else _fields(layout)
    arrays = {"format_version": FORMAT_VERSION, **arrays}
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(cast(Any, file), arrays, do_compression=True)


def read_saved(contents: Contents, options: Options) -> AnyLayout:
    """The inverse of `save_layout`."""
    check_version(contents["format_version"].read(1).item(), FORMAT_VERSION)
    layout = _unstacked(contents) if "num_layouts" in contents else _single(contents)
    sides = {getattr(member, "torus_side_m", None) or 0 for member in members(layout)}
    if options.torus_side_m is not None and sides != {options.torus_side_m}:
        raise ValueError("torus_side_m does not apply to a saved layout: leave it out")
    options.refuse("a saved layout", "torus_side_m")
    return layout


def _single(contents: Contents) -> Layout | Site:
    if "snr_db" not in contents and "ru_positions_m" in contents:
        rus, ues = (contents.points(name) for name in POSITIONS)
        return _made({"ru_positions_m": _only(rus), "ue_positions_m": _only(ues)})
    if "snr_db" not in contents or "angles_rad" not in contents:
        raise ValueError(f"a saved layout has snr_db and angles_rad; {contents.summary()}")
    setups = Setups.of(contents, "snr_db", ("ru", "ue"))
    setups.check_links("angles_rad")
    return _made(
        {name: contents.real(name) for name in ("snr_db", "angles_rad")}
        | {"ru_positions_m": _only(setups.rus), "ue_positions_m": _only(setups.ues)}
        | {name: contents.number(name) for name in _NUMBERS}
    )


def layout_to_dict(layout: AnyLayout) -> dict[str, Any]:
    """Strict JSON data. No link, −inf dB, is None."""
    if isinstance(layout, LayoutSet):
        return {"format_version": FORMAT_VERSION, "layouts": list(map(layout_to_dict, layout))}
    return {"format_version": FORMAT_VERSION} | {
        name: np.where(np.isneginf(value), np.array(None), value).tolist()
        for name, value in _fields(layout).items()
    }


def layout_from_dict(data: object) -> AnyLayout:
    """The inverse of `layout_to_dict`. It never opens a file."""
    if not isinstance(data, dict):
        raise ValueError("a stored config holds its layout's numbers, never a path")
    fields = dict(data)
    check_version(fields.pop("format_version", None), FORMAT_VERSION)
    try:
        if "layouts" in fields:
            return LayoutSet(map(layout_from_dict, fields["layouts"]))
        if "snr_db" in fields:
            fields["snr_db"] = [[-np.inf if x is None else x for x in r] for r in fields["snr_db"]]
    except (TypeError, RecursionError) as error:
        raise ValueError(f"the stored layout is damaged: {error}") from None
    return _made(fields)


def _fields(layout: Layout | Site) -> dict[str, Any]:
    return {name: value for name, value in vars(layout).items() if value is not None}


def _made(fields: dict[str, Any]) -> Layout | Site:
    try:
        return Layout(**fields) if "snr_db" in fields else Site(**fields)
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the stored layout is damaged: {error}") from None


def _only(points: Floats | None) -> Floats | None:
    if points is not None and len(points) > 1:
        raise ValueError("a saved layout has the positions of one setup")
    return None if points is None else points[0]


def _stacked(layouts: LayoutSet) -> dict[str, Any]:
    """Each array gains a first axis. NaN fills what a layout lacks, such as heights."""
    arrays: dict[str, Any] = {"num_layouts": len(layouts)}
    for index, layout in enumerate(layouts):
        for name, value in _fields(layout).items():
            value = np.atleast_2d(value)
            if name not in arrays:
                columns = 3 if name in POSITIONS else value.shape[1]
                arrays[name] = np.full((len(layouts), len(value), columns), np.nan)
            arrays[name][index, :, : value.shape[1]] = value
    return arrays


def _unstacked(contents: Contents) -> LayoutSet:
    count = contents.number("num_layouts")
    names = [name for name in ("snr_db", "angles_rad", *POSITIONS, *_NUMBERS) if name in contents]
    shapes = [contents[name].shape for name in names]
    if not shapes or any(len(shape) != 3 or shape[0] != count for shape in shapes):
        raise ValueError(f"a saved set has num_layouts of each array; {contents.summary()}")
    arrays = {name: contents.real(name) for name in names}

    def member(index: int) -> Layout | Site:
        fields: dict[str, Any] = {}
        for name, values in arrays.items():
            value = values[index]
            if name in POSITIONS and np.isnan(value[:, 2:]).all():
                value = value[:, :2]
            if not np.isnan(value).all():
                fields[name] = value.item() if name in _NUMBERS else value
        return _made(fields)

    return LayoutSet(map(member, range(shapes[0][0])))
