"""The benchmark's rows, and how they are timed in turn."""

import importlib.util
import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import gymnasium as gym

from cellfree_gym.bench import timers
from cellfree_gym.bench.timers import ENDLESS, ENV_ID, Timer
from cellfree_gym.envs.tasks import TASKS
from cellfree_gym.interface.policy import policy_names

BASELINE = "NumPy reference, one slot"
STEP = "step"
NUM_ENVS = 32


@dataclass
class Case:
    section: str
    name: str
    timer: Timer
    against: str = BASELINE
    seconds: list[float] = field(default_factory=list)
    """One mean per round."""

    def speed_up(self, other: "Case") -> float:
        """The median over the rounds of the other's time over this one's."""
        return statistics.median(b / a for a, b in zip(self.seconds, other.seconds, strict=True))


def scaled_network(factor: int) -> dict[str, Any]:
    """The paper's network with `factor` times the UEs, RUs and area."""
    return {
        "num_ues": 100 * factor,
        "max_active": 40 * factor,
        "num_rus": 12 * factor,
        "area_side_m": round(50 * math.sqrt(factor)),
    }


def make_cases(factors: list[int], num_envs: int, closer: ExitStack) -> Iterator[Case]:
    def vector(mode: str, **arguments: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        envs = gym.make_vec(ENV_ID, num_envs, mode, **arguments, **ENDLESS)
        return closer.enter_context(closing(envs))

    section = "One env"
    yield Case(section, BASELINE, timers.reference_slot())
    yield Case(section, STEP, timers.env_step())
    yield Case(section, "reset, with 500 start-up slots", timers.env_reset())

    section = f"{num_envs} envs, per env"
    processes = vector("async")  # It forks, so it comes before any thread.
    native, serial = vector("vector_entry_point"), vector("vector_entry_point", num_threads=1)
    yield Case(section, "native step", timers.vector_step(native))
    yield Case(section, "native step, one thread", timers.vector_step(serial))
    yield Case(section, "SyncVectorEnv step", timers.vector_step(vector("sync")))
    yield Case(section, "AsyncVectorEnv step", timers.vector_step(processes))
    yield Case(section, "native reset", timers.vector_reset(native))

    yield Case("One agent per UE", "step, per network of 8", timers.per_ue_step(8, closer))

    section = "Other tasks"
    for task in list(TASKS)[1:]:
        name = task.split("-")[1]
        yield Case(section, f"step, {name}", timers.env_step(task))
        yield Case(section, f"reset, {name}", timers.env_reset(task))
    yield Case(section, "step, pilots that last", timers.env_step(association="conflict_graph"))
    yield Case(section, "step, 4 resource blocks", timers.env_step(resource_blocks=4))

    for name in policy_names():
        yield Case("One decision", name, timers.decision(name))

    for antennas in (32, 64):
        section, own = "Supports of several beams", f"NumPy reference, {antennas} antennas"
        yield Case(section, own, timers.reference_slot(num_antennas=antennas), own)
        yield Case(
            section, f"step, {antennas} antennas", timers.env_step(num_antennas=antennas), own
        )

    for factor in factors:
        fields = scaled_network(factor)
        name = f"step, {fields['num_ues']:,} UEs and {fields['num_rus']:,} RUs"
        yield Case("Larger networks", name, timers.env_step(**fields, warmup_slots=10))

    if importlib.util.find_spec("mobile_env"):
        for size, users in (("small", 5), ("large", 30)):
            timer = timers.foreign_step(f"mobile_env:mobile-{size}-central-v0")
            yield Case("mobile-env, whose physics differ", f"step, {users} users", timer)


def time_in_turn(cases: list[Case], rounds: int, slice_s: float, done: Callable[[], None]) -> None:
    """Give each case one slice of each round, so that a change of load or clock hits all alike."""
    counts = [_calls_per_slice(case.timer, slice_s) for case in cases]
    for _ in range(rounds):
        for case, count in zip(cases, counts, strict=True):
            case.seconds.append(case.timer(count))
        done()


def _calls_per_slice(timer: Timer, slice_s: float) -> int:
    """By the faster of two tries: the compiler or the garbage collector may hold one up."""
    count = 1
    while (spent := min(_spent(timer, count) for _ in range(2))) <= slice_s / 4:
        count *= 4
    return max(1, round(count * slice_s / spent))


def _spent(timer: Timer, count: int) -> float:
    start = perf_counter()
    timer(count)
    return perf_counter() - start
