import gc
import importlib.metadata
import os
import sys
from functools import cache

# Before NumPy loads: the test workers already fill the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "agg"
# Searching the installed packages would take most of a tiny comparison's time.
importlib.metadata.entry_points = cache(importlib.metadata.entry_points)
gc.set_threshold(200_000)  # With torch and numba loaded, a full collection is slow.

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from cellfree_gym import Config
from cellfree_gym.cli import main
from cellfree_gym.interface.metrics import METRICS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

TINY = {"num_ues": 8, "num_rus": 2, "max_active": 3, "episode_slots": 40, "warmup_slots": 20}


@pytest.fixture(scope="session")
def tiny():
    return Config(**TINY)


@pytest.fixture(scope="session")
def tiny_options():
    return [word for name, value in TINY.items() for word in ("--set", f"{name}={value}")]


@pytest.fixture(scope="session")
def assert_same():
    """Bit for bit, but for the decision time."""

    def check(ours, theirs):
        assert (ours.names, ours.seeds) == (theirs.names, theirs.seeds)
        for name in ours.names:
            np.testing.assert_array_equal(ours.throughputs(name), theirs.throughputs(name))
            assert ours.parameters(name) == theirs.parameters(name)
            for metric in METRICS.keys() - {"decision_time_ms"}:
                np.testing.assert_array_equal(
                    ours.values(name, metric), theirs.values(name, metric)
                )

    return check


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """An empty current folder, whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    for file in tmp_path.rglob("*.py"):
        if getattr(sys.modules.get(file.stem), "__file__", None) == str(file):
            del sys.modules[file.stem]


@pytest.fixture
def compare(workspace, tiny_options, capsys):
    """Runs the command in this process, and gives (exit code, output, errors)."""

    def run(*arguments):
        capsys.readouterr()
        code = main(["compare", *tiny_options, "--episodes", "3", "--jobs", "1", *arguments])
        out, err = capsys.readouterr()
        return code, out, "".join(x for x in err.splitlines(True) if "compiling" not in x)

    return run
