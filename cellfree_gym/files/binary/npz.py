"""Lists the arrays of a NumPy archive without unpacking or unpickling any."""

import io
import math
import struct
import zipfile
from functools import partial
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from cellfree_gym.files.variables import MAX_VARIABLES, Listing, Numbers, Variable, reporting_damage

_MAX_HEADER_BYTES = 2**14
_MAX_INDEX_BYTES = 200 * MAX_VARIABLES
_INDEX_END = b"PK\x05\x06"


def list_npz(file: BinaryIO) -> Listing:
    with reporting_damage("the archive"):
        too_many = _index_bytes(file) > _MAX_INDEX_BYTES
        archive = None if too_many else zipfile.ZipFile(file)
    if archive is None or len(archive.infolist()) > MAX_VARIABLES:
        raise ValueError(f"the archive holds more arrays than the limit of {MAX_VARIABLES:,}")
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if archive.infolist() and not members:
        raise ValueError("this archive holds no NumPy arrays; save a spreadsheet as CSV")
    return {m.filename.removesuffix(".npy"): partial(_describe, archive, m) for m in members}


def _index_bytes(file: BinaryIO) -> int:
    """The size of the archive's index, which `zipfile` reads whole."""
    file.seek(max(0, file.seek(0, 2) - 2**16 - 22))
    tail = file.read()
    if _INDEX_END not in tail:
        raise EOFError("its index is missing")
    return int(struct.unpack_from("<I", tail, tail.rfind(_INDEX_END) + 12)[0])


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    # zipfile unpacks the other methods without a bound, and NumPy never writes them.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed in an unusual way; save it with numpy.savez")
    with reporting_damage(name), archive.open(member) as stream:
        start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
        old = npy.read_magic(start) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
    if dtype.kind not in "fiuc":
        found = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
        raise ValueError(f"{name} must hold numbers, not {found}")

    def load() -> Numbers:
        with reporting_damage(name), archive.open(member) as stream:
            if start.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                raise EOFError(f"its size does not fit its shape {shape}")
            return np.asarray(npy.read_array(stream, allow_pickle=False))

    return Variable(name, shape, load)
