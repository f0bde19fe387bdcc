"""Estimates the memory that a config's simulators need, before any is spent."""

import math
from typing import Any

from cellfree_gym.base import limits

_BYTES_PER_ENV = 50_000


def check_memory(config: Any, num_envs: int = 1) -> None:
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


def _memory_needs(config: Any) -> dict[str, float]:
    """The bytes of a simulator's large arrays, by the fields that they grow with."""
    ues, rus, antennas = config.num_ues, config.num_rus, config.num_antennas
    active = min(config.max_active, ues)
    beams = 1 + antennas * config.angular_spread_rad / (2 * math.pi)
    cluster = min(config.max_cluster_size, rus)
    few_pilots = config.backend == "numba" and config.association == "per_slot"
    pilots = min(config.pilot_length, active if few_pilots else math.inf) + 8
    needs = {
        "num_rus × num_ues": 100.0 * rus * ues,
        "num_ues × rate_memory": 8.0 * ues * config.rate_memory,
        "num_ues × observed_links": 100.0 * ues * config.observed_links,
        "num_rus × max_active × num_antennas × angular_spread_rad": 56.0 * rus * active * beams,
        "num_rus × num_antennas × pilot_length": 24.0 * rus * antennas * pilots,
        "max_cluster_size × max_active × num_antennas": 32.0 * cluster * active * antennas,
        "max_active × max_cluster_size²": 30.0 * (active + 8) * cluster**2,
    }
    if config.speed_mps is not None:
        processes = 6 * antennas if config.backend == "numpy" else 0
        size = 512.0 * rus * ues * (beams + processes) * config.resource_blocks
        needs["num_rus × num_ues × resource_blocks, with speed_mps"] = size
    if config.offered_bps is not None:
        copies = 8 if config.backend == "numpy" else 1
        needs["num_ues × deadline_slots"] = 8.0 * copies * ues * config.deadline_slots
    if config.association == "conflict_graph":
        needs["num_rus × num_ues × num_antennas"] = (17.0 * antennas + 60) * rus * ues
    if config.backend == "numpy":
        blocks = 32.0 * rus * (active + pilots) * antennas * config.resource_blocks
        needs["num_rus × max_active × num_antennas × resource_blocks"] = blocks
        dense = active**2 + 4 * active * antennas + antennas**2
        needs["num_rus × (max_active + num_antennas)², with backend='numpy'"] = 64.0 * rus * dense
    return needs
