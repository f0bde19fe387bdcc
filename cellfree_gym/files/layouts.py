"""Loads layouts from a list, a folder or a file, whose content shows its format."""

import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from cellfree_gym.files.arrays import MATLAB_MARKS, Listing, Npz, in_memory, list_mat, list_mat73
from cellfree_gym.files.contents import Contents
from cellfree_gym.files.gains import likely_gain, read_arrays
from cellfree_gym.files.gains_csv import list_links, read_matrix
from cellfree_gym.files.options import COLUMNS, GAINS, POSITIONS, Options, how_to_say
from cellfree_gym.files.saved import read_saved
from cellfree_gym.files.site_csv import read_site
from cellfree_gym.files.source import PACKED_SUFFIXES, naming, open_file
from cellfree_gym.files.table import MAX_CSV_BYTES, Labels, Table
from cellfree_gym.files.unit_checks import check_units, refuse_mistakes, warn
from cellfree_gym.layout import AnyLayout, LayoutSet, Site, at_power, members, settings_of

_Path: TypeAlias = str | os.PathLike[str]
_SUFFIXES = (".csv", ".npz", ".mat")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


def load_layout(
    path: _Path | Sequence[_Path], *, tx_power_dbm: float | None = None, **options: Any
) -> AnyLayout:
    """Read positions as a `Site`, gains as a `Layout`, and many of either as a `LayoutSet`.

    docs/layouts.md has the formats. Names match in any letter case, and other columns and arrays
    are passed over. MATLAB files may be of version 6, 7 or 7.3; the last needs h5py, which is
    installed up to Python 3.14. Many setups in one array are taken as (RU, UE, setup), with a
    warning, unless the positions' shapes settle the order.

    A CSV may have any usual encoding and delimiter, a title and `#` comments, and be a .gz, .bz2,
    .xz or alone in a .zip. In `1,234` or `1.234`, the file's other numbers decide what the mark is.
    Failing that, the decimal mark is a comma in a file with semicolons, and else a point.

    | Column of positions | Also | Holds |
    |---|---|---|
    | `kind` | any column of these words | `ru` (`AP`, `BS`) or `ue` (`user`) |
    | `x`, `y` | `easting`, `northing` | m, or km, ft, cm or mm as the header or `unit` says |
    | `lat`, `lon` | `latitude`, `longitude` | WGS 84 degrees, or `lat (rad)` |
    | `z` | `height`, `h`, `antenna height` | never `altitude`, which may be above the sea |
    | `setup` | `drop`, `layout`, `snapshot`, `realization` | empty for a row of every setup |

    With one link a row, `ru_x`, `ru_y`, `ue_x` and `ue_y` may stand in for angles, and a link
    without a row is none. RUs and UEs are numbered by rising label, or as they first appear if the
    labels are words. `AP 1`, `ap_01` and `1` are one label.

    A matrix has a row for each RU, unless it has labels such as `AP 1` above the columns, `user` in
    the corner, or a comment `# rows: users`. Without a header, a first row or column that counts
    from 0 or 1 is an index. One of two entries draws a doubt, and one of a single entry passes for
    a gain. Labels in a second file decide which entries belong together; otherwise the order does.

    | Option | Is |
    |---|---|
    | an array's or column's name | yours, as in `pathloss_db="PL"` or `angles_deg="phi.csv"` |
    | `positions` | a site's CSV beside the file |
    | `angles_rad="random"` | directions drawn once. Throughputs are then off by some per cent |
    | `noise_dbm` | the noise over the band, with the noise figure |
    | `no_link` | the value that marks a missing link, such as 0 or `nan` |
    | `axes` | their order, such as `"ue,ru"` or `"setup,ru,ue"` |
    | `torus_side_m` | the side of the square if it wraps around, and 0 if not |

    The file may hold `noise_dbm`, `no_link` and `torus_side_m` too. A unit at the end of your name
    counts: `rx_power_dbm="P (dBW)"` is converted, and `snr_db="SNR (linear)"` is refused.

    Args:
        path: a .csv, .npz or .mat file, a folder of them, or a list.
        tx_power_dbm: the UEs' power. Gains that lack it need it, and an SNR is shifted to it if
            the file says which power it includes. A `Site` takes its power from the config.
        options: those above, for what the file does not say.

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
    return _read_folder(path, options)


def _read_folder(folder: Path, options: Options) -> LayoutSet:
    beside = {Path(name).name for name in options.names.values() if _is_file_name(name)}
    found = {
        file for file in folder.iterdir() if file.name[0] not in ".~" and file.name not in beside
    }
    found -= {file for file in found if file != _unpacked(file) in found}  # Its packed copy.
    files = [file for file in found if _unpacked(file).suffix.lower() in _SUFFIXES]
    if not files:
        raise ValueError(f"{folder}: this is not a file, and holds no {', '.join(_SUFFIXES)} files")
    # Numbers count by their value, so that setup2 comes before setup10.
    files.sort(key=lambda file: (re.sub(r"\d+", lambda n: n[0].zfill(20), file.name), file.name))
    layouts = _read_many(files, options)
    stems = {file.name.partition(".")[0] for file in files}
    series = {re.sub(r"\d+", "0", stem) for stem in stems}
    skipped = sorted(
        file.name
        for file in found.difference(files)
        if (stem := file.name.partition(".")[0]) not in stems
        and re.sub(r"\d+", "0", stem) in series
    )
    doubts = [f"{name} is not read: save it as CSV, or list the files" for name in skipped[:1]]
    return layouts.assuming([*layouts.assumptions, *doubts])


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
        found = _open_content(file, path.suffix.lower(), open_files)
        if isinstance(found, tuple):
            layout = _read_listing(found[0], path, options, {}, from_matlab=found[1])
        else:
            layout = _read_text(found, path, options)
    return layout if options.tx_power_dbm is None else _at_power(layout, options.tx_power_dbm)


def _open_content(
    file: BinaryIO, suffix: str, open_files: ExitStack
) -> BinaryIO | tuple[Listing, bool]:
    """A file of text, or else the arrays and whether they are MATLAB's."""
    start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        raise ValueError("this is a single array; save it under a name, with numpy.savez")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = Npz(file)
        if archive.arrays or not archive.members:
            return archive.arrays, False
        names = [name for name in archive.members if not re.search("^__MACOSX/|/$", name)]
        if len(names) != 1 or (suffix != ".zip" and not _is_file_name(names[0])):
            raise ValueError(
                "this archive holds neither NumPy arrays nor a single CSV file; unpack it, and "
                "save a spreadsheet as CSV"
            )
        return io.BytesIO(archive.read_bytes(names[0], MAX_CSV_BYTES + 1))
    if start.startswith(b"MATLAB 7.3") or start[124:] == b"\x00\x02IM":
        return list_mat73(file, open_files), True
    if suffix == ".mat" or start[124:] in MATLAB_MARKS:
        return list_mat(file), True
    if suffix == ".npz":
        raise ValueError("this is not a NumPy archive; save the arrays with numpy.savez")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is a spreadsheet; save it as CSV")
    if start.startswith(b"\x89HDF"):
        raise ValueError("this is HDF5 that MATLAB did not write; save the arrays with numpy.savez")
    return file


def _read_text(file: BinaryIO, path: Path, options: Options) -> AnyLayout:
    table = Table(file, {ours: name for ours, name in options.names.items() if ours in COLUMNS})
    if table.holds == "positions":
        options.refuse("a site", *COLUMNS)
        return refuse_mistakes(read_site(table))
    if table.holds == "links":
        listing, labels, absent = list_links(table)
        names = {k: v for k, v in options.names.items() if k not in ("ru", "ue", "setup")}
        options = replace(options, names=names)
        return _read_listing(listing, path, options, labels, axes=tuple(labels), absent=absent)
    matrix, stem = read_matrix(table), _unpacked(path).stem
    # The matrix answers to any name, since each file in a folder has another.
    told = [name for ours, name in options.names.items() if ours in GAINS]
    name = told[0] if told and not _is_file_name(told[0]) else stem
    listing = in_memory(name, matrix.values, unit=matrix.unit)
    if not (told or Contents(listing, {}).first_of(GAINS)):
        raise ValueError(
            "there is no header. A site needs one such as kind,x,y. For a matrix of gains, "
            f"say what it holds, as in {how_to_say(**{likely_gain(listing[name]()): stem})}. "
            f"The choice is {', '.join(GAINS)}"
        )
    if matrix.axes == ("ue", "ru") and options.axes is None:
        options = replace(options, axes=matrix.axes)
    sure = matrix.axes if matrix.is_sure else None
    axes = sure or options.axes or ("ru", "ue")
    labels = {axis: own for axis, own in zip(axes, matrix.labels, strict=False) if own}
    return _read_listing(listing, path, options, labels, axes=sure, doubts=matrix.doubts)


def _read_listing(
    listing: Listing, path: Path, options: Options, labels: Labels, **facts: Any
) -> AnyLayout:
    """The layout of a file's arrays, and of the CSV files that options name beside it.

    Those are put in the order of the file's `labels`. `facts` are keywords of `Contents`.
    """
    names, doubts = dict(options.names), list(facts.pop("doubts", ()))
    axes = tuple(a for a in facts.get("axes") or options.axes or ("ru", "ue") if a != "setup")
    for ours, name in options.names.items():
        if not _is_file_name(name) and ours != "positions":
            continue
        other = path.parent / name if (path.parent / name).exists() else Path(name)
        with naming(other), ExitStack() as open_files:
            file = open_files.enter_context(open_file(other))
            found = _open_content(file, other.suffix.lower(), open_files)
            table = None if isinstance(found, tuple) else Table(found, {})
            if not table or table.holds != ("positions" if ours == "positions" else "matrix"):
                raise ValueError(
                    "a file named as positions is a site's CSV, with the header kind,x,y or "
                    "kind,lat,lon; one named as an array is a matrix of numbers"
                )
            if ours in POSITIONS:
                listing |= in_memory(name, read_matrix(table).values)
            elif table.holds == "matrix":
                matrix = read_matrix(table)
                listing |= in_memory(name, matrix.like(axes, labels), unit=matrix.unit)
                doubts += [f"{name}: {doubt}" for doubt in matrix.doubts]
            else:
                del names[ours]
                sites = members(site := read_site(table, labels))
                doubts += [f"{name}: {doubt}" for doubt in site.assumptions]
                for kind in POSITIONS:
                    if getattr(sites[0], kind) is not None:
                        names[kind] = f"{name} {kind}"
                        points = np.stack([getattr(each, kind) for each in sites])
                        listing |= in_memory(names[kind], points, setups_first=True)
    contents = Contents(listing, names, **facts)
    contents.doubts += doubts
    gain = contents.first_of(GAINS)
    is_saved = "format_version" in contents and (gain is None or "snr_db" in contents)
    return (read_saved if is_saved else read_arrays)(contents, replace(options, names=names))


def _unpacked(path: Path) -> Path:
    """The path without a suffix such as .gz."""
    return path.with_suffix("") if path.suffix.lower() in PACKED_SUFFIXES else path


def _is_file_name(name: str) -> bool:
    return _unpacked(Path(name)).suffix.lower() in _TEXT_SUFFIXES


def _at_power(layout: AnyLayout, power_dbm: float) -> AnyLayout:
    if isinstance(layout, LayoutSet):
        shifted = LayoutSet(_at_power(member, power_dbm) for member in layout)
        return shifted.assuming(layout.assumptions, settings_of(layout))
    if isinstance(layout, Site) or layout.tx_power_dbm == power_dbm:
        return layout
    if layout.tx_power_dbm is None:
        raise ValueError(
            "the gains already include a transmit power: leave tx_power_dbm out (or set it to None "
            "if the task has one), or store that power in the file as tx_power_dbm"
        )
    return at_power(layout, power_dbm)
