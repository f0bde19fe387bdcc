"""Measures speed and memory, and prints them. Speeds are ratios within one run."""

import importlib.util
import itertools
import math
import multiprocessing
import platform
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from threadpoolctl import threadpool_limits

from cellfree_gym.base.threads import usable_cores
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue import PerUeVectorEnv
from cellfree_gym.envs.tasks import DEFAULT_TASK, TASKS, task_config
from cellfree_gym.evaluation.episode import play
from cellfree_gym.interface.policy import Policy, make_policy, policy_names
from cellfree_gym.jobs.tasks import progress_bar
from cellfree_gym.kernel.compiler import target_cpu
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.slot import associate, draw, receive

Timer: TypeAlias = Callable[[int], float]
"""Runs its subject n times, and returns the seconds per unit."""

_BASELINE, _STEP = "NumPy reference, one slot", "step"
_ENDLESS: dict[str, Any] = {"episode_slots": 10**12}


@dataclass
class Timing:
    """One row of the benchmark."""

    section: str
    name: str
    timer: Timer
    against: str = _BASELINE
    seconds: list[float] = field(default_factory=list)
    """One mean per round."""

    def speed_up(self, other: "Timing") -> float:
        """The median over the rounds of the other's time over this one's."""
        return statistics.median(b / a for a, b in zip(self.seconds, other.seconds, strict=True))


def run_benchmark(quick: bool) -> None:
    """Time every case, and print the tables."""
    rounds, slice_s = (3, 0.01) if quick else (25, 0.05)
    factors, num_envs = ([2], 4) if quick else ([2, 10, 100], 32)
    console = Console(highlight=False)
    console.print(_describe_machine())
    with ExitStack() as closer, threadpool_limits(1):
        cases = list(_cases(factors, num_envs, closer))
        with progress_bar("Timing", rounds, 0, True) as advance:
            time_in_turn(cases, rounds, slice_s, lambda: advance(""))
    console.print(_speed_table(cases))
    console.print(
        f"Medians of {rounds} interleaved rounds. The speed-up is over one slot of the NumPy "
        "reference on one thread, without association: at the default sizes, or at the row's own "
        "number of antennas. The last column is in default steps."
    )
    if not quick:
        console.print(_memory_table())


def _cases(factors: list[int], num_envs: int, closer: ExitStack) -> Iterator[Timing]:
    def vector(mode: str, **arguments: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        envs = gym.make_vec(DEFAULT_TASK, num_envs, mode, **arguments, **_ENDLESS)
        return closer.enter_context(closing(envs))

    section = "One env"
    yield Timing(section, _BASELINE, _reference_slot())
    yield Timing(section, _STEP, _env_step())
    yield Timing(section, "reset, with 500 start-up slots", _env_reset())
    yield Timing(section, "whole episodes, per slot", _episodes(gym.make(DEFAULT_TASK)))

    section = f"{num_envs} envs, per env"
    processes = vector("async")  # It forks, so it comes before any thread.
    native, serial = vector("vector_entry_point"), vector("vector_entry_point", num_threads=1)
    yield Timing(section, "native step", _step(native, num_envs))
    yield Timing(section, "native step, one thread", _step(serial, num_envs))
    yield Timing(section, "SyncVectorEnv step", _step(vector("sync"), num_envs))
    yield Timing(section, "AsyncVectorEnv step", _step(processes, num_envs))
    finite = closer.enter_context(closing(gym.make_vec(DEFAULT_TASK, num_envs)))
    yield Timing(section, "native whole episodes, per slot", _episodes(finite, num_envs))
    yield Timing(section, "native reset", _cycle(lambda s: native.reset(seed=s), [0], num_envs))

    yield Timing("One agent per UE", "step, per network of 8", _per_ue_step(8, closer))

    section = "Other tasks"
    for task in list(TASKS)[1:]:
        name = task.removeprefix("CellFree").removeprefix("UL-").removesuffix("-v0")
        yield Timing(section, f"step, {name}", _env_step(task))
        yield Timing(section, f"reset, {name}", _env_reset(task))
    yield Timing(section, "step, semi-static pilots", _env_step(association="conflict_graph"))
    yield Timing(section, "step, Mobile at 8 m/s", _env_step("CellFreeUL-Mobile-v0", speed_mps=8))
    yield Timing(section, "step, 4 resource blocks", _env_step(resource_blocks=4))

    section, own = "The textbook task, with all UEs sending", "NumPy back end, textbook"
    yield Timing(section, own, _textbook_step(backend="numpy"), own)
    yield Timing(section, "full step, against its NumPy back end", _textbook_step(), own)
    yield Timing(section, "full step", _textbook_step())
    if 10 in factors:
        yield Timing(section, "full step, 400 UEs and 1,000 RUs", _textbook_step(10))

    for name in policy_names():
        yield Timing("One decision", name, _decision(name))

    for antennas in (32, 64):
        section, own = "Supports of several beams", f"NumPy reference, {antennas} antennas"
        yield Timing(section, own, _reference_slot(num_antennas=antennas), own)
        yield Timing(section, f"step, {antennas} antennas", _env_step(num_antennas=antennas), own)

    for name, fields in map(_scaled_network, factors):
        yield Timing("Larger networks", f"step, {name}", _env_step(**fields))

    if importlib.util.find_spec("mobile_env"):
        for size, users in (("small", 5), ("large", 30)):
            timer = _foreign_step(f"mobile_env:mobile-{size}-central-v0")
            yield Timing("mobile-env, whose physics differ", f"step, {users} users", timer)


def _scaled_network(factor: int) -> tuple[str, dict[str, Any]]:
    """The name and fields of the paper's network with `factor` times the UEs, RUs and area."""
    return f"{100 * factor:,} UEs and {12 * factor:,} RUs", {
        "num_ues": 100 * factor,
        "max_active": 40 * factor,
        "num_rus": 12 * factor,
        "area_side_m": round(50 * math.sqrt(factor)),
        "warmup_slots": 10,
    }


def _reference_slot(**fields: Any) -> Timer:
    """The NumPy reference from the random draws to the mutual information, without association."""
    config, rng = Config(**fields), np.random.default_rng(0)
    links = make_links(draw_layout(config, rng), config)
    orders = (rng.permutation(config.num_ues)[: config.max_active] for _ in range(8))
    uplink = checked.start(None, config, rng)
    associations = [associate(uplink, links, order) for order in orders]
    return _cycle(lambda a: receive(uplink, a, draw(a, rng)), associations)


def _env_step(task: str = DEFAULT_TASK, **fields: Any) -> Timer:
    return _step(gym.make(task, **_ENDLESS | fields), num_actions=1024)


def _textbook_step(factor: int = 1, **fields: Any) -> Timer:
    """With `factor` times the UEs, RUs and area. Random scores would leave half of the UEs idle."""
    ues, rus, side_m = 40 * factor, 100 * factor, 1000 * math.sqrt(factor)
    fields |= {"num_ues": ues, "max_active": ues, "num_rus": rus, "area_side_m": side_m}
    env = gym.make("CellFreeUL-Textbook-v0", warmup_slots=0, **_ENDLESS | fields)
    env.reset(seed=0)
    actions = _random_actions(env.action_space, 64)
    for action in actions:
        action[::2] = 1
    return _cycle(env.step, actions)


def _env_reset(task: str = DEFAULT_TASK) -> Timer:
    env = gym.make(task)
    return _cycle(lambda seed: env.reset(seed=seed), list(range(16)))


def _step(env: Any, units: int = 1, num_actions: int = 64) -> Timer:
    """`step` of an env or a vector env, with random actions."""
    env.reset(seed=0)
    return _cycle(env.step, _random_actions(env.action_space, num_actions), units)


def _episodes(env: Any, units: int = 1) -> Timer:
    """A reset and all the steps that follow it, with random actions."""
    slots = env.unwrapped.config.episode_slots
    actions = list(itertools.islice(itertools.cycle(_random_actions(env.action_space, 64)), slots))

    def episode(seed: int) -> None:
        env.reset(seed=seed)
        for action in actions:
            env.step(action)

    return _cycle(episode, list(range(16)), units * slots)


def _per_ue_step(networks: int, closer: ExitStack) -> Timer:
    """Per network, on Stable-Baselines3's face if that is installed."""
    envs: Any = PerUeVectorEnv(networks, **_ENDLESS)
    actions = _random_actions(envs.action_space, 64)
    if importlib.util.find_spec("stable_baselines3"):
        from cellfree_gym.envs.per_ue.sb3 import PerUeVecEnv

        envs = PerUeVecEnv(networks, **_ENDLESS)
    closer.callback(envs.close)
    envs.reset()
    return _cycle(envs.step, actions, networks)


def _decision(name: str) -> Timer:
    """`act` alone, over whole episodes that it drives, of the first task that the policy suits."""
    policy, configs = make_policy(name), [task_config(task) for task in TASKS]
    suited = list(filter(getattr(policy, "suits", None), configs))
    config = (suited or [each for each in configs if _takes(policy, each)] or configs)[0]
    env = gym.make(DEFAULT_TASK, config=config)
    later = (step for _ in itertools.count() for step in play(env, policy, config, 0))
    steps = itertools.chain(play(env, policy, config, 0), later)
    return lambda count: sum(seconds for _, seconds in itertools.islice(steps, count)) / count


def _takes(policy: Policy, config: Config) -> bool:
    try:
        policy.reset(config, 0)
    except ValueError:
        return False
    return True


def _foreign_step(env_id: str) -> Timer:
    """`step` of another package's env. Its resets are not timed."""
    env = gym.make(env_id)
    env.reset(seed=0)

    def timer(count: int) -> float:
        spent = 0.0
        for action in _random_actions(env.action_space, count):
            start = perf_counter()
            _, _, terminated, truncated, _ = env.step(action)
            spent += perf_counter() - start
            if terminated or truncated:
                env.reset()
        return spent / count

    return timer


def _random_actions(space: gym.Space[Any], count: int) -> list[Any]:
    space.seed(0)
    return [space.sample() for _ in range(count)]


def _cycle(call: Callable[[Any], object], arguments: list[Any], units: int = 1) -> Timer:
    endless = itertools.cycle(arguments)

    def timer(count: int) -> float:
        start = perf_counter()
        for argument in itertools.islice(endless, count):
            call(argument)
        return (perf_counter() - start) / (count * units)

    return timer


def time_in_turn(
    cases: list[Timing], rounds: int, slice_s: float, done: Callable[[], None]
) -> None:
    """Give each case one slice of each round, so that a change of load or clock hits all alike."""
    counts = [_calls_per_slice(case.timer, slice_s) for case in cases]
    for _ in range(rounds):
        for case, count in zip(cases, counts, strict=True):
            case.seconds.append(case.timer(count))
        done()


def _calls_per_slice(timer: Timer, slice_s: float) -> int:
    """By the faster of two tries: the compiler or the garbage collector may hold one up."""
    count = 1
    while (spent := min(_cycle(timer, [count])(1) for _ in range(2))) <= slice_s / 4:
        count *= 4
    return max(1, round(count * slice_s / spent))


def _speed_table(cases: list[Timing]) -> Table:
    by_name = {case.name: case for case in cases}
    titles = ("Time", "Speed-up", "Baseline slots", "Steps")
    table = Table("", *(Column(title, justify="right") for title in titles), box=box.SIMPLE_HEAD)
    for section, rows in itertools.groupby(cases, lambda case: case.section):
        table.add_row(section, style="bold")
        for case in rows:
            seconds = statistics.median(case.seconds)
            table.add_row(
                f"  {case.name}",
                f"{seconds * 1e6:.1f} µs" if seconds < 1e-3 else f"{seconds * 1e3:.2f} ms",
                f"{case.speed_up(by_name[case.against]):.3g}×",
                f"{by_name[_BASELINE].speed_up(case):.3g}",
                f"{by_name[_STEP].speed_up(case):.3g}",
            )
    return table


def _memory_table() -> Table:
    table = Table("Peak memory of the process", "Slots", "MiB", box=box.SIMPLE_HEAD)
    for factor, slots in ((1, [1000, 100_000]), (10, [100, 2000]), (100, [10])):
        name, fields = _scaled_network(factor)
        for count, peak in zip(slots, peak_memory_mib(fields, slots), strict=True):
            table.add_row(name, f"{count:,}", "Linux only" if peak is None else f"{peak:,.0f}")
    return table


def peak_memory_mib(fields: dict[str, Any], slots: list[int]) -> list[float | None]:
    """A new process's peak resident memory after each number of slots; None outside Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_watch, fields, slots).result()


def _run_and_watch(fields: dict[str, Any], slots: list[int]) -> list[float | None]:
    env = gym.make(DEFAULT_TASK, **_ENDLESS | fields)
    env.reset(seed=0)
    everyone, peaks = np.ones(env.action_space.shape or ()), []
    for count in np.diff(slots, prepend=0):
        for _ in range(count):
            env.step(everyone)
        peak = _linux_fact("/proc/self/status", "VmHWM")
        peaks.append(int(peak.split()[0]) / 1024 if peak else None)
    return peaks


def _describe_machine() -> str:
    cpu = _linux_fact("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "gymnasium"))
    return (
        f"{cpu} ({target_cpu()}), {usable_cores()} cores, {platform.system()}; "
        f"Python {platform.python_version()}, {libraries}"
    )


def _linux_fact(path: str, key: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)
