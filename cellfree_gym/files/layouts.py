"""Loads layouts from a file, a folder or a list."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

from cellfree_gym.files.formats import is_file_name, read_file
from cellfree_gym.files.options import Options
from cellfree_gym.files.source import naming
from cellfree_gym.files.unit_checks import check_units, warn
from cellfree_gym.layout import AnyLayout, LayoutSet, Site, members

_Path: TypeAlias = str | os.PathLike[str]
_SUFFIXES = (".csv", ".npz", ".mat")


def load_layout(
    path: _Path | Sequence[_Path], *, tx_power_dbm: float | None = None, **options: Any
) -> AnyLayout:
    """Read positions as a `Site`, gains as a `Layout`, and many of either as a `LayoutSet`.

    Args:
        path: a .csv, .npz or .mat file, a folder of them, or a list.
        tx_power_dbm: the UEs' power. Gains that lack it need it, and an SNR is shifted to it if
            the file says which power it includes. A `Site` takes its power from the config.
        options: which array is which, as in `pathloss_db="PL"`, and `noise_dbm`, `no_link`,
            `axes` and `torus_side_m`. docs/layouts.md describes them and the formats.

    Raises:
        ValueError: for a file that is wrong, ambiguous or beyond the limits. It names the cause.
    """
    layout = open_layout(options | {"path": path}, tx_power_dbm=tx_power_dbm)
    if tx_power_dbm is not None and isinstance(members(layout)[0], Site):
        raise ValueError(
            f"{path}: positions hold no power: give tx_power_dbm to the config instead"
        )
    warn(check_units(layout))
    return layout


def open_layout(source: object, *, tx_power_dbm: object) -> AnyLayout:
    """What a config's `layout` names: a path, a list, or a table of `path` and options."""
    table = dict(source) if isinstance(source, Mapping) else {"path": source}
    path = table.pop("path", None)
    options = Options.of(table, tx_power_dbm)
    if isinstance(path, list | tuple):
        layout: AnyLayout = _read_many(path, options)
    else:
        layout = _read_entry(path, options)
    prefix = f"{path}: " if isinstance(path, str | os.PathLike) else ""
    warn(prefix + text for text in layout.assumptions)
    return layout


def _read_entry(entry: object, options: Options) -> AnyLayout:
    if isinstance(entry, AnyLayout):
        options.refuse(f"a {type(entry).__name__}")
        return entry
    if not isinstance(entry, str | os.PathLike):
        raise ValueError(
            "layout must be a Layout, a Site or a path, a list of these, or a table with a path, "
            f"not {type(entry).__name__}"
        )
    path = Path(entry)
    if not path.is_dir():
        with naming(path):
            return read_file(path, options)
    beside = {Path(name).name for name in options.names.values() if is_file_name(name)}
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in _SUFFIXES and file.name[0] not in ".~" and file.name not in beside
    ]
    if not files:
        raise ValueError(f"{path}: this is not a file, and holds no {', '.join(_SUFFIXES)} files")
    # Numbers count by their value, so that setup2 comes before setup10.
    files.sort(key=lambda file: (re.sub(r"\d+", lambda n: n[0].zfill(20), file.name), file.name))
    return _read_many(files, options)


def _read_many(entries: Sequence[object], options: Options) -> LayoutSet:
    """One at a time, so that a set beyond the limits is refused before it is read whole."""
    with ExitStack() as current:

        def layouts() -> Iterator[AnyLayout]:
            for entry in entries:
                current.close()
                layout = _read_entry(entry, options)
                if isinstance(entry, str | os.PathLike):
                    current.enter_context(naming(Path(entry)))  # The set may refuse it.
                yield layout

        return LayoutSet(layouts())
