"""Lists the numeric arrays of a MATLAB file of version 7.3, which is HDF5, through h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import h5py
import numpy as np

from cellfree_gym.files.variables import (
    MAX_VARIABLES,
    Listing,
    Numbers,
    Variable,
    check_matlab_class,
    reporting_damage,
)

_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
"""Any other would load a plug-in."""
_SPARE_CHUNK_ENTRIES = 2**20
_MOST_CHUNKS = 2**17


@contextmanager
def list_mat73(file: BinaryIO) -> Iterator[Listing]:
    with reporting_damage("the file"):
        root = h5py.File(file, "r")
    with root:
        with reporting_damage("the file"):
            names = None if len(root) > MAX_VARIABLES else [n for n in root if n[0] != "#"]
        if names is None:
            raise ValueError(f"the file holds more variables than the limit of {MAX_VARIABLES:,}")
        yield {name: partial(_describe, root, name) for name in names if isinstance(name, str)}


def _describe(root: h5py.File, name: str) -> Variable:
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
    check_matlab_class(name, matlab_class)
    return Variable(name, shape, partial(_load, name, node))


def _load(name: str, array: h5py.Dataset) -> Numbers:
    with reporting_damage(name):
        storage, dtype, chunk = array.id.get_create_plist(), array.dtype, array.chunks
        filters = {storage.get_filter(n)[0] for n in range(storage.get_nfilters())}
        if array.is_virtual or array.external or filters - _BUILT_IN_FILTERS:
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
