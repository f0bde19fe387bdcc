import h5py
import numpy as np
import pytest
from scipy.io import savemat

from cellfree_gym.files.layouts import load_layout


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that property tests may reuse between examples."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="session")
def save_mat73():
    """Writes arrays as MATLAB's `save -v7.3` does: HDF5 after a header, with reversed axes."""

    def save(path, arrays):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in arrays.items():
                is_text = isinstance(value, str)
                values = np.atleast_2d([ord(c) for c in value] if is_text else value).T
                if values.dtype.kind == "c":
                    values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
                packing = "gzip" if values.size > 4 else None
                array = file.create_dataset(name, data=values, compression=packing)
                array.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    return save


@pytest.fixture(params=["npz", "mat", "mat73"])
def load_arrays(request, tmp_path, save_mat73):
    """Saves arrays with NumPy, SciPy or h5py, and loads the file as a layout."""

    def load(arrays, **options):
        path = tmp_path / f"gains.{request.param[:3]}"
        if request.param == "npz":
            np.savez(path, **arrays)
        elif request.param == "mat73":
            save_mat73(path, arrays)
        else:
            savemat(path, arrays, do_compression=True)
        return load_layout(path, **options)

    return load


@pytest.fixture(scope="session")
def workspace():
    """Makes a textbook workspace, its last setup's true directions and all its distances."""

    def make(rus=16, ues=10, setups=1, side=1000.0, wrap=True, seed=0):
        rng = np.random.default_rng(seed)
        steps = side * np.array([-1, 0, 1] if wrap else [0])
        images = (steps[:, None] + 1j * steps).ravel()
        distances = np.empty((rus, ues, setups))
        for setup in range(setups):
            aps, users = (side * rng.random((n, 2)) @ [[1], [1j]] for n in (rus, ues))
            paths = (users.T - aps)[:, :, None] + images
            shortest = np.take_along_axis(paths, abs(paths).argmin(2, keepdims=True), 2)[:, :, 0]
            distances[:, :, setup] = np.hypot(abs(shortest), 10)
        distances = distances if setups > 1 else distances[:, :, 0]
        gains = 63.5 - 36.7 * np.log10(distances) + rng.normal(0, 4, distances.shape)
        arrays = {"gainOverNoisedB": gains, "APpositions": aps, "UEpositions": users}
        return arrays, np.angle(shortest), distances

    return make
