"""The hardware's name, and the memory that an env takes."""

import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.base.threads import usable_cores
from cellfree_gym.bench.timers import ENDLESS, ENV_ID
from cellfree_gym.kernel.compiler import target_cpu


def describe_machine() -> str:
    cpu = _linux_fact("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "gymnasium"))
    return (
        f"{cpu} ({target_cpu()}), {usable_cores()} cores, {platform.system()}; "
        f"Python {platform.python_version()}, {libraries}"
    )


def peak_memory_mib(fields: dict[str, Any], slots: list[int]) -> list[float | None]:
    """A new process's peak resident memory after each number of slots; None outside Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_watch, fields, slots).result()


def _run_and_watch(fields: dict[str, Any], slots: list[int]) -> list[float | None]:
    env = gym.make(ENV_ID, **ENDLESS | fields)
    env.reset(seed=0)
    everyone, peaks = np.ones(env.action_space.shape or ()), []
    for count in np.diff(slots, prepend=0):
        for _ in range(count):
            env.step(everyone)
        peak = _linux_fact("/proc/self/status", "VmHWM")
        peaks.append(int(peak.split()[0]) / 1024 if peak else None)
    return peaks


def _linux_fact(path: str, key: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)
