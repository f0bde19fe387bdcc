"""Lists the numeric arrays of a MATLAB file (`save -v6` or `-v7`) without unpacking any.

`scipy.io.loadmat` allocates whatever length a file declares, and a damaged type code can crash
the interpreter. So this module walks the file itself, and bounds each length by the array's shape.

After 128 bytes of header, the file is a row of elements: a type, a length and the data. A variable
is one element, perhaps compressed, whose data are the elements flags, shape, name, real part and
imaginary part.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from cellfree_gym.files.variables import MAX_VARIABLES, Numbers, Variable

_COMPRESSED = 15
_NUMBER_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4"], 1)) | {
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC_CLASSES = range(6, 16)
_OPAQUE_CLASS = 17
_OTHER_CLASSES = {1: "a cell array", 2: "a struct", 4: "text", 5: "sparse (use full)"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEAD_BYTES = 4096
"""Room for the flags, shape and name."""
_DAMAGE = (struct.error, zlib.error, KeyError, ValueError)


@dataclass(frozen=True)
class _Stored:
    """Where one variable lies in the file."""

    file: BinaryIO
    byte_order: str
    start: int
    length: int
    compressed: bool

    def parts(self, most_bytes: int, *, whole: bool = False) -> Iterator[tuple[int, memoryview]]:
        """The type and data of each element within the variable's first `most_bytes`."""
        self.file.seek(self.start)
        data = self.file.read(min(self.length, 2 * most_bytes))
        position = 0
        if self.compressed:
            unpacker = zlib.decompressobj()
            data, position = unpacker.decompress(data, most_bytes), 8
            if whole and not unpacker.eof:
                raise ValueError("the checksum was not reached")
        while True:
            kind, length = struct.unpack_from(f"{self.byte_order}II", data, position)
            if kind >> 16:  # Up to four bytes of data share eight with their type and length.
                yield kind & 0xFFFF, memoryview(data)[position + 4 :][: kind >> 16]
                position += 8
            else:
                yield kind, memoryview(data)[position + 8 :][:length]
                position += 8 + length + -length % 8


def list_mat(file: BinaryIO) -> dict[str, Callable[[], Variable]]:
    """By name, a function that describes the variable. Variables we don't use stay packed."""
    size = file.seek(0, 2)
    file.seek(0)
    header = file.read(128)
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("MATLAB v7.3 (HDF5) files are not read: save it again with '-v7'")
    byte_order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[124:])
    if byte_order is None:
        raise ValueError("this is not a MATLAB file of version 6 or 7: save it again with '-v7'")
    found: dict[str, Callable[[], Variable]] = {}
    for _ in range(MAX_VARIABLES + 1):
        if file.tell() == size:
            return found
        try:
            kind, length = struct.unpack(f"{byte_order}II", file.read(8))
            stored = _Stored(file, byte_order, file.tell(), length, kind == _COMPRESSED)
            name, flags, shape = _read_head(stored)
            if file.seek(stored.start + length) > size:
                raise ValueError("the file ends early")
        except _DAMAGE:
            raise ValueError("the file is damaged or cut short") from None
        found[name] = partial(_describe, stored, name, flags, shape)
    raise ValueError(f"the file holds more variables than the limit of {MAX_VARIABLES:,}")


def _read_head(stored: _Stored) -> tuple[str, int, tuple[int, ...]]:
    parts = stored.parts(_HEAD_BYTES)
    (flags,) = struct.unpack_from(f"{stored.byte_order}I", next(parts)[1])
    shape: tuple[int, ...] = ()
    if flags & 0xFF != _OPAQUE_CLASS:
        shape = tuple(map(int, np.frombuffer(next(parts)[1], f"{stored.byte_order}i4")))
    return bytes(next(parts)[1]).decode("latin-1"), flags, shape


def _describe(stored: _Stored, name: str, flags: int, shape: tuple[int, ...]) -> Variable:
    if flags & 0xFF not in _NUMERIC_CLASSES or flags & _LOGICAL_FLAG:
        found = _OTHER_CLASSES.get(flags & 0xFF, "of another class")
        raise ValueError(f"{name} must be a numeric array, but is {found}")
    count = 2 if flags & _COMPLEX_FLAG else 1

    def load() -> Numbers:
        try:
            parts = stored.parts(_HEAD_BYTES + 8 * count * math.prod(shape), whole=True)
            real, *imaginary = (
                np.frombuffer(data, stored.byte_order + _NUMBER_TYPES[kind]).reshape(shape[::-1]).T
                for kind, data in [next(parts) for _ in range(3 + count)][3:]
            )
        except _DAMAGE:
            raise ValueError(f"{name} is damaged or cut short") from None
        if not imaginary:
            return real
        values = real.astype(complex)
        values.imag = imaginary[0]
        return values

    return Variable(name, shape, load)
