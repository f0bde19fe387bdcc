"""Refuses a config that an extension cannot run, or that needs too much memory."""

import math

from cellfree_gym.base import limits
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import EXTENSIONS, extensions_of
from cellfree_gym.kernel.association import pilots_in_use

_BYTES_PER_ENV = 50_000


def check_config(config: Config) -> None:
    """Raise `ValueError` for the first fault. `Config` calls it on each new instance."""
    for kind in EXTENSIONS:
        for reason in kind(config).refusals():
            raise ValueError(reason)
    check_memory(config)


def check_memory(config: Config, num_envs: int = 1) -> None:
    """Refuse simulators that together need more memory than the limit."""
    needs = _memory_needs(config)
    needed = num_envs * (sum(needs.values()) + _BYTES_PER_ENV)
    if needed > limits.MAX_WORKING_BYTES:
        subject = "this config needs" if num_envs == 1 else f"num_envs={num_envs} such envs need"
        raise ValueError(
            f"{subject} about {needed / 2**30:,.0f} GiB, but the limit is "
            f"{limits.MAX_WORKING_BYTES // 2**30} GiB; most of it grows with "
            f"{max(needs, key=needs.__getitem__)}"
        )


def _memory_needs(config: Config) -> dict[str, float]:
    """The bytes of a simulator's large arrays, by the fields that they grow with."""
    ues, rus, antennas = config.num_ues, config.num_rus, config.num_antennas
    active = min(config.max_active, ues)
    beams = 1 + antennas * config.angular_spread_rad / (2 * math.pi)
    cluster = min(config.max_cluster_size, rus)
    pilots = 8 + (pilots_in_use(config) if config.backend == "numba" else config.pilot_length)
    needs = {
        "num_rus × num_ues": 100.0 * rus * ues,
        "num_ues × rate_memory": 8.0 * ues * config.rate_memory,
        "num_ues × observed_links": 100.0 * ues * config.observed_links,
        "num_rus × max_active × num_antennas × angular_spread_rad": 56.0 * rus * active * beams,
        "num_rus × num_antennas × pilot_length": 24.0 * rus * antennas * pilots,
        "max_cluster_size × max_active × num_antennas": 32.0 * cluster * active * antennas,
        "max_active × max_cluster_size²": 30.0 * (active + 8) * cluster**2,
    }
    for extension in extensions_of(config):
        needs |= extension.memory()
    if config.backend == "numpy":
        needs["num_rus × max_active × num_antennas"] = 32.0 * rus * (active + pilots) * antennas
        dense = active**2 + 4 * active * antennas + antennas**2
        needs["num_rus × (max_active + num_antennas)², with backend='numpy'"] = 64.0 * rus * dense
    return needs
