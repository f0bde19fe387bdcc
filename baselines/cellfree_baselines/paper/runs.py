"""The three kinds of simulation behind the figures. Each is one task of the runner."""

import math
from typing import Any

import numpy as np

from cellfree_baselines.driver import Driver
from cellfree_baselines.lyapunov import steadiness
from cellfree_baselines.lyapunov.base import LyapunovScheduler
from cellfree_baselines.simple import RandomScheduler
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats

BLOCK_SLOTS = 100
"""Queues are recorded as means over blocks of this length."""
_GROWTH = 1.25
_TRACE_POINTS = 50


def information_run(config: Config, seed: int, slots: int) -> dict[str, Any]:
    """The mutual information of the UE with the median expected rate, under random scheduling."""
    driver = Driver(RandomScheduler(), config, seed)
    simulator = driver.simulator
    expected = ObservationView(simulator.observation(), config).expected_rate
    ue = int(np.argsort(expected)[len(expected) // 2])
    samples, cluster_sizes = [], []
    for info in driver.infos(slots):
        cluster_sizes.append(simulator.clusters().sum() / info["active"].sum())
        if info["active"][ue]:
            samples.append(info["mutual_information"][ue])
    view = ObservationView(simulator.observation(), config)
    return {
        "ue": ue,
        "samples": samples,
        "memory": samples[-config.rate_memory :],
        "allocated_rate": view.allocated_rate[ue],
        "cluster_size": np.mean(cluster_sizes),
    }


def all_active_run(config: Config, layouts: int, slots: int) -> dict[str, Any]:
    """The covered UEs' throughputs on each layout, when all transmit in every slot."""
    drivers = (Driver(_Everyone(), config, seed) for seed in range(layouts))
    return {"throughputs": [driver.advance(slots) / slots for driver in drivers]}


class _Everyone:
    def reset(self, config: Config, seed: int | None) -> None:
        self._scores = np.ones(config.num_ues)

    def act(self, observation: object) -> Floats:
        return self._scores


def scheduled_run(
    policy: Policy, config: Config, seed: int, min_slots: int, max_slots: int
) -> dict[str, Any]:
    """Throughputs over the second half of a run, which lasts until any queues are steady."""
    driver = Driver(policy, config, seed)
    if not isinstance(policy, LyapunovScheduler):
        half = min_slots // 2
        driver.advance(half)
        return {"throughputs": driver.advance(half) / half, "slots": 2 * half}

    served: list[Floats] = []
    totals, steady_after = [], None
    for quarter in _quarter_lengths(min_slots, max_slots):
        while len(served) < 4 * quarter:
            served.append(driver.advance(BLOCK_SLOTS))
            totals.append(policy.totals())
        drift = steadiness.drift(*(totals[n * quarter - 1] for n in (2, 3, 4))).max()
        slots, steady = len(served) * BLOCK_SLOTS, drift <= steadiness.STEADY
        steady_after = (steady_after or slots) if steady else None
        if steady and slots >= min_slots:
            break
    kept = totals[:: -math.ceil(len(totals) / _TRACE_POINTS)][::-1]
    ends = np.array([total.slots for total in kept])
    queue_sums = np.diff([total.queues for total in kept], axis=0, prepend=0)
    return {
        "throughputs": np.mean(served[2 * quarter :], axis=0) / BLOCK_SLOTS,
        "slots": slots,
        "drift": drift,
        "steady_after": steady_after,
        "mean_queues": (totals[-1].queues - totals[2 * quarter - 1].queues) / (slots / 2),
        "trace_slots": ends,
        "trace": (queue_sums / np.diff(ends, prepend=0)[:, None]).round(2),
    }


def _quarter_lengths(min_slots: int, max_slots: int) -> list[int]:
    """In blocks, a quarter of each run length at which the queues are tested."""
    shortest, longest = (math.ceil(n / 4 / BLOCK_SLOTS) for n in (min_slots, max_slots))
    growing = (round(_GROWTH**n) for n in range(math.ceil(math.log(longest, _GROWTH))))
    return sorted({*growing, shortest, longest})
