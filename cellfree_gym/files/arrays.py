"""Lists the numeric arrays of .npz and .mat files, so that each one's size is known unread."""

import io
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, TypeAlias, cast

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cellfree_gym.base import limits
from cellfree_gym.files.source import reporting_damage

MATLAB_MARKS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
"""The last bytes of a .mat file's header, and the byte order that they stand for."""

_MAX_VARIABLES = 10_000
_MAX_NPY_HEADER_BYTES = 2**14
_ZIP_INDEX_END = b"PK\x05\x06"
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_FLAGS_BYTES = 16
_HEAD_BYTES = 4096
"""Room for a MATLAB variable's flags, shape and name."""
_HDF5_FILTERS = {1, 2, 3}
"""Deflate, shuffle and Fletcher-32. Any other would load a plug-in."""
_SPARE_CHUNK_ENTRIES, _MOST_CHUNKS = 2**20, 2**17

Numbers: TypeAlias = NDArray[Any]
"""Integer, real or complex."""


@dataclass(frozen=True)
class Variable:
    """A named array, with the shape that its file declares."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Numbers]
    unit: str | None = None
    """If the file states one apart from the name."""
    setups_first: bool = False
    """Whether the first of three axes is known to be the setup."""

    def read(self, most_entries: int = limits.MAX_LINKS) -> Numbers:
        self.check_entries(most_entries)
        return self.load()

    def check_entries(self, most_entries: int = limits.MAX_LINKS) -> None:
        if min(self.shape, default=1) < 1:
            raise ValueError(f"{self.name} is empty: its shape is {self.shape}")
        if math.prod(self.shape) > most_entries:
            raise ValueError(
                f"{self.name} has shape {self.shape}, beyond its limit of {most_entries:,} entries"
            )


Listing: TypeAlias = dict[str, Callable[[], Variable]]
"""By name, a function that describes an array, or says why it is none. The rest stay unopened."""


def in_memory(name: str, values: Numbers, **facts: Any) -> Listing:
    """The listing of one array that was read already. `facts` are a `Variable`'s last fields."""
    return {name: lambda: Variable(name, values.shape, lambda: values, **facts)}


def _check_matlab_class(name: str, matlab_class: str) -> None:
    if not re.fullmatch(r"double|single|u?int\d+", matlab_class):
        cure = {"sparse": " (use full)", "struct": " (save its fields, with '-struct')"}
        found = f"{matlab_class:.20}{cure.get(matlab_class, '')}"
        raise ValueError(f"{name} must be a numeric array, but its class is {found}")


def _check_count(count: float) -> None:
    if count > _MAX_VARIABLES:
        raise ValueError(f"the file holds more arrays than the limit of {_MAX_VARIABLES:,}")


class Npz:
    """A NumPy archive. Nothing in it is unpickled, or unpacked beyond the size that it declares.

    Attributes:
        members: each file in the archive, by its name.
        arrays: the .npy files among them, by their names without that suffix.
    """

    def __init__(self, file: BinaryIO) -> None:
        file.seek(max(0, file.seek(0, 2) - 2**16 - 22))
        with reporting_damage("the archive"):
            _, found, index_end = file.read().rpartition(_ZIP_INDEX_END)
            if not found:
                raise EOFError("its index is missing")
            (index_bytes,) = struct.unpack_from("<I", index_end, 8)
        _check_count(index_bytes / 200)  # zipfile reads the index whole.
        with reporting_damage("the archive"):
            self._archive = zipfile.ZipFile(file)
        self.members = {member.filename: member for member in self._archive.infolist()}
        _check_count(len(self.members))
        names = [name.removesuffix(".npy") for name in self.members if name.endswith(".npy")]
        self.arrays: Listing = {name: partial(self._describe, name) for name in names}

    def read_bytes(self, name: str, most_bytes: int) -> bytes:
        """The first bytes of a member."""
        # zipfile unpacks the other methods without a bound, and NumPy never writes them.
        if self.members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has an unknown compression; save it with numpy.savez")
        with reporting_damage(name), self._archive.open(name) as stream:
            return stream.read(most_bytes)

    def _describe(self, name: str) -> Variable:
        member = self.members[f"{name}.npy"]
        start = io.BytesIO(self.read_bytes(member.filename, _MAX_NPY_HEADER_BYTES))
        with reporting_damage(name):
            is_old = npy.read_magic(start) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, _, dtype = read_header(start)
        if dtype.kind not in "fiuc":
            found = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
            raise ValueError(f"{name} must hold numbers, not {found}")

        def load() -> Numbers:
            with reporting_damage(name), self._archive.open(member) as stream:
                if start.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                    raise EOFError(f"it does not fill its shape {shape}")
                return np.asarray(npy.read_array(stream, allow_pickle=False))

        return Variable(name, shape, load)


def list_mat(file: BinaryIO) -> Listing:
    """The variables of a MATLAB file of version 6 or 7, which SciPy decodes.

    `scipy.io.loadmat` trusts its file: it allocates whatever length is declared, and a damaged type
    code crashes the interpreter. So it gets one variable at a time, cut to the size that the shape
    allows, and only after its type codes were seen. After 128 bytes of header come elements: a
    type, a length and the data. A variable is one element, perhaps compressed, of further elements.
    """
    from scipy.io import loadmat, whosmat

    size = file.seek(0, 2)
    file.seek(124)
    mark = file.read(4)
    if mark not in MATLAB_MARKS:
        raise ValueError("this is not a MATLAB file of version 6 or later: save it with '-v7'")
    order = MATLAB_MARKS[mark]

    def unpack(start: int, most_bytes: int, *, whole: bool = False) -> bytes:
        """The first bytes of the variable at `start`."""
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        data = file.read(min(length, 2 * most_bytes))
        if kind != _COMPRESSED:
            return data
        unpacker = zlib.decompressobj()
        data = unpacker.decompress(data, most_bytes)
        if whole and not unpacker.eof:
            raise ValueError("the checksum was not reached")
        return data[8:]

    def alone(data: bytes) -> Any:
        """A file of this one variable."""
        return io.BytesIO(b" " * 124 + mark + struct.pack(f"{order}II", _MATRIX, len(data)) + data)

    def describe(start: int, name: str, shape: tuple[int, ...], matlab_class: str) -> Variable:
        _check_matlab_class(name, matlab_class)

        def load() -> Numbers:
            with reporting_damage(name):
                data = unpack(start, _HEAD_BYTES + 16 * math.prod(shape), whole=True)
                _check_elements(data, order, 4)
                return cast(Numbers, loadmat(alone(data))[name]).reshape(shape)

        return Variable(name, shape, load)

    found: Listing = {}
    start, count = 128, 0
    while start != size:
        _check_count(count := count + 1)
        with reporting_damage("the file"):
            head = unpack(start, _HEAD_BYTES)
            _check_elements(head, order, 2)
            try:
                ((name, shape, matlab_class),) = whosmat(alone(head))
                found[name] = partial(describe, start, name, shape, matlab_class)
            except TypeError:  # SciPy lists no object, such as a string or a table.
                pass
            file.seek(start + 4)
            start += 8 + struct.unpack(f"{order}I", file.read(4))[0]
            if start > size:
                raise EOFError("it ends early")
    return found


def _check_elements(data: bytes, order: str, count: int) -> None:
    """The first `count` of shape, name, real part and imaginary part."""
    position = _FLAGS_BYTES
    for _ in range(count):
        if position >= len(data):
            return
        kind, length = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # Up to four bytes of data share eight with their type and length.
            kind, length = kind & 0xFFFF, 0
        if kind not in _PLAIN_TYPES or position + 8 + length > len(data):
            raise ValueError("an element has a wrong type or length")
        position += 8 + length + -length % 8


def list_mat73(file: BinaryIO, open_files: ExitStack) -> Listing:
    """The variables of a MATLAB file of version 7.3, which is HDF5."""
    try:
        import h5py
    except ImportError:  # It may lack a wheel for the newest Python.
        raise ValueError(
            "a MATLAB 7.3 file needs h5py: pip install h5py, or save the file with '-v7'"
        ) from None
    with reporting_damage("the file"):
        root = open_files.enter_context(h5py.File(file, "r"))
        count = len(root)
    _check_count(count)
    with reporting_damage("the file"):
        names = [name for name in root if isinstance(name, str) and name[0] != "#"]
    return {name: partial(_describe_hdf5, root, name) for name in names}


def _describe_hdf5(root: Any, name: str) -> Variable:
    import h5py

    with reporting_damage(name):
        node = root[name] if isinstance(root.get(name, getlink=True), h5py.HardLink) else None
        if node is None:
            matlab_class = "link"
        elif isinstance(node, h5py.Dataset):
            matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
            # MATLAB's columns are HDF5's rows.
            shape = (0, 0) if "MATLAB_empty" in node.attrs else node.shape[::-1]
        else:
            matlab_class = "sparse" if "MATLAB_sparse" in node.attrs else "struct"
    _check_matlab_class(name, matlab_class)
    return Variable(name, shape, partial(_load_hdf5, name, node))


def _load_hdf5(name: str, array: Any) -> Numbers:
    with reporting_damage(name):
        storage, dtype, chunk = array.id.get_create_plist(), array.dtype, array.chunks
        filters = {storage.get_filter(n)[0] for n in range(storage.get_nfilters())}
        if array.is_virtual or array.external or filters - _HDF5_FILTERS:
            raise ValueError("it needs another file, or a plug-in")
        if chunk and (
            math.prod(chunk) > array.size + _SPARE_CHUNK_ENTRIES
            or np.ceil(np.divide(array.shape, chunk)).prod() > _MOST_CHUNKS
        ):
            raise ValueError("its chunks do not suit its shape")
        if array.id.get_storage_size() == 0:
            raise ValueError("it holds no data")
        if dtype.kind in "fiu":
            return np.asarray(array[()]).T
        if (
            dtype.names != ("real", "imag")
            or dtype["real"].kind not in "fiu"
            or dtype.itemsize > 16
        ):
            raise ValueError("it holds no numbers")
        parts = array[()].T
        values = np.array(parts["real"], dtype=complex)
        values.imag = parts["imag"]
        return values
