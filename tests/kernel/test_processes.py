"""Compiled code across processes, caches and CPUs."""

import gc
import json
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pytest

import cellfree_gym
from cellfree_gym.kernel.compiler import entry, inline, stage
from cellfree_gym.kernel.compiler.pipeline import EntryCompiler

PACKAGE = Path(cellfree_gym.__file__).parent


def python(code, folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_child_steps_after_its_parent(method):
    def rewards(mode, **arguments):
        envs = gym.make_vec("cellfree_gym:CellFreeUL-v0", 1, mode, warmup_slots=5, **arguments)
        envs.reset(seed=0)
        found = [envs.step(np.ones((1, 100)))[1] for _ in range(3)]
        envs.close()
        return found

    assert rewards("sync") == rewards("async", vector_kwargs={"context": method})


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_goes_on_with_its_parents_threaded_envs():
    envs, actions = gym.make_vec("CellFreeUL-v0", 4, num_threads=2), np.ones((4, 100))
    envs.reset(seed=0)
    envs.step(actions)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(envs.step(actions)[1]), daemon=True)
    child.start()
    np.testing.assert_array_equal(queue.get(timeout=60), envs.step(actions)[1])
    child.join()


def test_an_unwritable_install_runs_on_a_plain_cpu_and_imports_little(tmp_path):
    # A file in the way stops root from writing too. "generic" has no AVX and no fused multiply-add.
    shutil.copytree(
        PACKAGE, tmp_path / "cellfree_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("cellfree_gym/kernel/__pycache__", "home"):
        (tmp_path / blocked).touch()
    code = """
import gc
import json, sys, gymnasium as gym, cellfree_gym
env = gym.make("CellFreeUL-v0", render_mode="rgb_array", warmup_slots=2)
env.reset(seed=0)
found = env.step([1] * 100)[4]["mutual_information"].tolist()
"""
    report = "print(json.dumps([found, cellfree_gym.__file__, list(sys.modules)]))"
    home = str(tmp_path / "home")
    done = python(
        code + report,
        tmp_path,
        HOME=home,
        XDG_CACHE_HOME=home,
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES="",
    )
    found, origin, modules = json.loads(done.stdout)
    assert Path(origin).is_relative_to(tmp_path)
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert not {"torch", "matplotlib"} & set(modules)
    here = {}
    exec(code, here)
    np.testing.assert_allclose(found, here["found"], atol=1e-4)


def test_the_cache_is_announced_once_and_never_serves_old_code(tmp_path):
    # The constant lies two imports away, in another folder.
    (tmp_path / "far").mkdir()
    (tmp_path / "far/constant.py").write_text("VALUE = 1")
    (tmp_path / "callee.py").write_text(
        "from cellfree_gym.kernel.compiler import stage\nfrom far.constant import VALUE\n"
        "@stage\ndef value():\n    return VALUE\n"
    )
    (tmp_path / "far/__init__.py").touch()
    (tmp_path / "caller.py").write_text(
        "from cellfree_gym.kernel.compiler import entry\nfrom callee import value\n"
        "@entry('int64()', 'a toy')\ndef toy():\n    return value()\n"
    )
    edit = "open('far/constant.py', 'w').write('VALUE = 20')"
    # The first process has imported the old code by the time of the edit.
    runs = [
        python(f"import caller; {s}; print(caller.toy.compiled())", tmp_path)
        for s in (edit, "pass", "pass")
    ]
    assert [run.stdout.strip() for run in runs] == ["1", "20", "20"]
    assert ["compiling a toy" in run.stderr for run in runs] == [True, True, False]


@inline
def element(values, index):
    return values[index]


@stage
def doubled(values, index):
    return 2 * element(values, index)


def read_twice(values, index):
    return doubled(values, index)


def answer() -> int:
    return 42


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-99] + bytes(60) + x[-39:]])
def test_a_damaged_cache_is_compiled_anew(tmp_path, monkeypatch, capsys, suffix, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    entry("int64()", "a toy")(answer).compiled()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [entry("int64()", "a toy")(answer).compiled() for _ in range(2)] == [42, 42]
    assert capsys.readouterr().err.count("compiling a toy") == 2


def test_bounds_can_be_checked_inside_stages(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    read = entry("float64(float64[::1], int64)", "a toy")(read_twice).compiled
    assert read(np.array([1.0, 4.0]), 1) == 8
    for outside in (2, -1):
        with pytest.raises(IndexError):
            read(np.array([1.0, 4.0]), outside)
    assert gc.isenabled()


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="unset NUMBA_DISABLE_JIT"):
        entry("int64()", "a toy")(answer).compiled()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_hot_loops_compile_to_vector_instructions():
    from cellfree_gym.kernel.draws import draw_normals
    from cellfree_gym.kernel.narrow import NarrowRadio
    from cellfree_gym.kernel.service import choose_rates
    from cellfree_gym.kernel.solver import solve_systems
    from cellfree_gym.kernel.state import Service

    at, service_at = NarrowRadio.at, Service.at

    @numba.njit("void(int64)", pipeline_class=EntryCompiler)
    def call_them(address):
        draw_normals(at(address))
        choose_rates(service_at(address), at(address))
        solve_systems(at(address), address, address)

    assembly = call_them.inspect_asm(call_them.signatures[0])
    assert all(packed in assembly for packed in ("sqrtps", "maxps", "divpd"))
