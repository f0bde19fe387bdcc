"""Lists the numeric arrays of a MATLAB file (`save -v6` or `-v7`), which SciPy decodes.

`scipy.io.loadmat` trusts its file: it allocates whatever length is declared, and a damaged type
code crashes the interpreter. So it gets one variable at a time, cut to the size that the shape
allows, and only after its type codes were seen. The file is 128 bytes of header and then elements:
a type, a length and the data. A variable is one element, perhaps compressed, of further elements.
"""

import io
import math
import struct
import zlib
from functools import partial
from typing import Any, BinaryIO, cast

from scipy.io import loadmat, whosmat

from cellfree_gym.files.variables import (
    MAX_VARIABLES,
    Listing,
    Numbers,
    Variable,
    check_matlab_class,
    reporting_damage,
)

BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_FLAGS_BYTES = 16
_HEAD_BYTES = 4096
"""Room for the flags, shape and name."""


def list_mat(file: BinaryIO) -> Listing:
    size = file.seek(0, 2)
    file.seek(124)
    mark = file.read(4)
    if mark not in BYTE_ORDERS:
        raise ValueError("this is not a MATLAB file of version 6 or later: save it with '-v7'")
    order = BYTE_ORDERS[mark]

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
        check_matlab_class(name, matlab_class)

        def load() -> Numbers:
            with reporting_damage(name):
                data = unpack(start, _HEAD_BYTES + 16 * math.prod(shape), whole=True)
                _check_elements(data, order, 4)
                return cast(Numbers, loadmat(alone(data))[name]).reshape(shape)

        return Variable(name, shape, load)

    found: Listing = {}
    start = 128
    for _ in range(MAX_VARIABLES + 1):
        if start == size:
            return found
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
    raise ValueError(f"the file holds more variables than the limit of {MAX_VARIABLES:,}")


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
