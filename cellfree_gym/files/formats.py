"""Reads one layout file, of whichever format its content shows."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellfree_gym.files.arrays.contents import Contents
from cellfree_gym.files.arrays.gains import read_arrays
from cellfree_gym.files.binary.npz import list_npz
from cellfree_gym.files.options import COLUMNS, GAINS, POSITIONS, Options, how_to_say
from cellfree_gym.files.saved import read_saved
from cellfree_gym.files.source import naming, open_file
from cellfree_gym.files.text.gains_csv import list_links, read_matrix
from cellfree_gym.files.text.site_csv import read_site
from cellfree_gym.files.text.table import Table
from cellfree_gym.files.unit_checks import refuse_mistakes
from cellfree_gym.files.variables import Listing, in_memory
from cellfree_gym.layout import AnyLayout, LayoutSet, Site, at_power, members

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


def read_file(path: Path, options: Options) -> AnyLayout:
    with ExitStack() as open_files:
        columns = {ours: name for ours, name in options.names.items() if ours in COLUMNS}
        found = _open(path, columns, open_files)
        if isinstance(found, Table) and found.holds == "positions":
            options.refuse("a site", *COLUMNS)
            refuse_mistakes(site := read_site(found))
            return site
        if isinstance(found, Table) and found.holds == "links":
            arrays = {k: v for k, v in options.names.items() if k not in ("ru", "ue", "setup")}
            options = replace(options, names=arrays)
        listing, facts = _list(found, path)
        beside, names = _list_files_beside(path, options.names)
        contents = Contents(listing | beside, names, **facts)
        if isinstance(found, Table) and found.holds == "matrix" and not contents.first_of(GAINS):
            raise ValueError(
                "there is no header. A site needs one such as kind,x,y. For a matrix of gains, "
                f"say what it holds, as in {how_to_say(snr_db=path.stem)}. In place of snr_db may "
                f"stand {', '.join(list(GAINS)[1:])}"
            )
        if "format_version" in contents:
            layout = read_saved(contents)
            sides = {getattr(member, "torus_side_m", None) or 0 for member in members(layout)}
            if sides != {options.torus_side_m} and options.torus_side_m is not None:
                raise ValueError("torus_side_m does not apply to a saved layout: leave it out")
            options.refuse("a saved layout", "torus_side_m")
        else:
            layout = read_arrays(contents, replace(options, names=names))
            refuse_mistakes(layout)
    return layout if options.tx_power_dbm is None else _at_power(layout, options.tx_power_dbm)


def _open(
    path: Path, columns: Mapping[str, str], open_files: ExitStack
) -> Table | tuple[Listing, bool]:
    """A text file, or arrays and whether they are MATLAB's. The content decides where it can."""
    file = open_files.enter_context(open_file(path))
    start, suffix = file.read(128), path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        raise ValueError("this is a single array; save it under a name, with numpy.savez")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return list_npz(file), False
    if start.startswith(b"MATLAB 7.3") or start[124:] == b"\x00\x02IM":
        try:
            from cellfree_gym.files.binary.mat73 import list_mat73
        except ImportError:  # It may lack a wheel for the newest Python.
            raise ValueError(
                "a MATLAB 7.3 file needs h5py: pip install h5py, or save the file with '-v7'"
            ) from None
        return open_files.enter_context(list_mat73(file)), True
    if suffix == ".mat" or start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        from cellfree_gym.files.binary.mat import list_mat

        return list_mat(file), True
    if suffix == ".npz":
        raise ValueError("this is not a NumPy archive; save the arrays with numpy.savez")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is a spreadsheet; save it as CSV")
    return Table(file, columns)


def _list(found: Table | tuple[Listing, bool], path: Path) -> tuple[Listing, dict[str, Any]]:
    """The arrays, and what `Contents` must know of their format."""
    if not isinstance(found, Table):
        return found[0], {"from_matlab": found[1]}
    if found.holds == "links":
        listing, axes, absent = list_links(found)
        return listing, {"axes": axes, "absent": absent}
    return in_memory(path.stem, read_matrix(found)), {}


def _list_files_beside(path: Path, names: Mapping[str, str]) -> tuple[Listing, dict[str, str]]:
    """The arrays that options name as CSV files of their own, and the options that find them."""
    listing: Listing = {}
    found = dict(names)
    for ours, name in names.items():
        if not is_file_name(name) and ours != "positions":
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
    return listing, found


def is_file_name(name: str) -> bool:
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
