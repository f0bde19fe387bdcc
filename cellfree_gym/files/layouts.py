"""Loads layouts from a list, a folder or a file, whose content shows its format."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from cellfree_gym.files.arrays import MATLAB_MARKS, Listing, Npz, in_memory, list_mat, list_mat73
from cellfree_gym.files.contents import Contents
from cellfree_gym.files.gains import read_arrays
from cellfree_gym.files.gains_csv import list_links, read_matrix
from cellfree_gym.files.options import COLUMNS, GAINS, POSITIONS, Options, how_to_say
from cellfree_gym.files.saved import read_saved
from cellfree_gym.files.site_csv import read_site
from cellfree_gym.files.source import naming, open_file
from cellfree_gym.files.table import Table
from cellfree_gym.files.unit_checks import check_units, refuse_mistakes, warn
from cellfree_gym.layout import AnyLayout, LayoutSet, Site, at_power, members

_Path: TypeAlias = str | os.PathLike[str]
_SUFFIXES = (".csv", ".npz", ".mat")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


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
            return _read_file(path, options)
    beside = {Path(name).name for name in options.names.values() if _is_file_name(name)}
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


def _read_file(path: Path, options: Options) -> AnyLayout:
    with ExitStack() as open_files:
        file = open_files.enter_context(open_file(path))
        listing, from_matlab = _list_binary(file, path.suffix.lower(), open_files)
        if listing is None:
            layout = _read_text(file, path, options)
        else:
            beside, options = _list_files_beside(path, options)
            contents = Contents(listing | beside, options.names, from_matlab=from_matlab)
            read = read_saved if "format_version" in contents else read_arrays
            layout = read(contents, options)
    return layout if options.tx_power_dbm is None else _at_power(layout, options.tx_power_dbm)


def _list_binary(file: BinaryIO, suffix: str, open_files: ExitStack) -> tuple[Listing | None, bool]:
    """The file's arrays, or None for text; and whether they are MATLAB's."""
    start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        raise ValueError("this is a single array; save it under a name, with numpy.savez")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = Npz(file)
        if archive.members and not archive.arrays:
            raise ValueError("this archive holds no NumPy arrays; save a spreadsheet as CSV")
        return archive.arrays, False
    if start.startswith(b"MATLAB 7.3") or start[124:] == b"\x00\x02IM":
        return list_mat73(file, open_files), True
    if suffix == ".mat" or start[124:] in MATLAB_MARKS:
        return list_mat(file), True
    if suffix == ".npz":
        raise ValueError("this is not a NumPy archive; save the arrays with numpy.savez")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is a spreadsheet; save it as CSV")
    return None, False


def _read_text(file: BinaryIO, path: Path, options: Options) -> AnyLayout:
    table = Table(file, {ours: name for ours, name in options.names.items() if ours in COLUMNS})
    if table.holds == "positions":
        options.refuse("a site", *COLUMNS)
        return refuse_mistakes(read_site(table))
    beside, options = _list_files_beside(path, options)
    if table.holds == "links":
        names = {k: v for k, v in options.names.items() if k not in ("ru", "ue", "setup")}
        listing, axes, absent = list_links(table)
        contents = Contents(listing | beside, names, axes=axes, absent=absent)
        return read_arrays(contents, replace(options, names=names))
    contents = Contents(in_memory(path.stem, read_matrix(table)) | beside, options.names)
    if not contents.first_of(GAINS):
        raise ValueError(
            "there is no header. A site needs one such as kind,x,y. For a matrix of gains, "
            f"say what it holds, as in {how_to_say(snr_db=path.stem)}. In place of snr_db may "
            f"stand {', '.join(list(GAINS)[1:])}"
        )
    return read_arrays(contents, options)


def _list_files_beside(path: Path, options: Options) -> tuple[Listing, Options]:
    """The arrays that options name as CSV files of their own, and the options that find them."""
    listing: Listing = {}
    found = dict(options.names)
    for ours, name in options.names.items():
        if not _is_file_name(name) and ours != "positions":
            continue
        other = path.parent / name if (path.parent / name).exists() else Path(name)
        with naming(other), open_file(other) as file:
            table = Table(file, {})
            if table.holds != ("positions" if ours == "positions" else "matrix"):
                raise ValueError(
                    "a file named as positions is a site, with the header kind,x,y or "
                    "kind,lat,lon; one named as an array is a matrix of numbers"
                )
            if table.holds == "matrix":
                listing |= in_memory(name, read_matrix(table))
                continue
            site = read_site(table)
        del found[ours]
        for kind in POSITIONS:
            if (points := getattr(site, kind)) is not None:
                found[kind] = f"{name} {kind}"
                listing |= in_memory(found[kind], points)
    return listing, replace(options, names=found)


def _is_file_name(name: str) -> bool:
    return name.lower().endswith(_TEXT_SUFFIXES)


def _at_power(layout: AnyLayout, power_dbm: float) -> AnyLayout:
    if isinstance(layout, LayoutSet):
        shifted = LayoutSet(_at_power(member, power_dbm) for member in layout)
        return shifted.assuming(layout.assumptions)
    if isinstance(layout, Site) or layout.tx_power_dbm == power_dbm:
        return layout
    if layout.tx_power_dbm is None:
        raise ValueError(
            "the gains already include a transmit power: leave tx_power_dbm out, or store that "
            "power in the file as tx_power_dbm"
        )
    return at_power(layout, power_dbm)
