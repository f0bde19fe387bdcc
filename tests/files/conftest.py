import numpy as np
import pytest
from scipy.io import savemat

from cellfree_gym.files import load_layout


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that property tests may reuse between examples."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(params=["npz", "mat"])
def load_arrays(request, tmp_path):
    """Saves arrays with NumPy or SciPy, and loads the file as a layout."""

    def load(arrays, **options):
        path = tmp_path / f"gains.{request.param}"
        if request.param == "npz":
            np.savez(path, **arrays)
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
