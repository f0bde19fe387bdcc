"""Runs the benchmark and prints its tables."""

import itertools
import statistics
from contextlib import ExitStack

from rich import box
from rich.console import Console
from rich.table import Column, Table
from threadpoolctl import threadpool_limits

from cellfree_gym.bench.cases import (
    BASELINE,
    NUM_ENVS,
    STEP,
    Case,
    make_cases,
    scaled_network,
    time_in_turn,
)
from cellfree_gym.bench.machine import describe_machine, peak_memory_mib
from cellfree_gym.jobs.progress import progress_bar


def run_benchmark(quick: bool) -> None:
    rounds, slice_s = (3, 0.01) if quick else (25, 0.05)
    factors = [2] if quick else [2, 10, 100]
    console = Console(highlight=False)
    console.print(describe_machine())
    with ExitStack() as closer, threadpool_limits(1):
        cases = list(make_cases(factors, 4 if quick else NUM_ENVS, closer))
        with progress_bar("Timing", rounds, 0, True) as advance:
            time_in_turn(cases, rounds, slice_s, lambda: advance(""))
    console.print(speed_table(cases))
    console.print(
        f"Medians of {rounds} interleaved rounds. The speed-up is over one slot of the NumPy "
        "reference on one thread, without association: at the default sizes, or at the row's own "
        "number of antennas. The last column is in default steps."
    )
    if not quick:
        console.print(_memory_table())


def speed_table(cases: list[Case]) -> Table:
    by_name = {case.name: case for case in cases}
    numbers = (
        Column(title, justify="right") for title in ("Time", "Speed-up", "Baseline slots", "Steps")
    )
    table = Table("", *numbers, box=box.SIMPLE_HEAD)
    for section, rows in itertools.groupby(cases, lambda case: case.section):
        table.add_row(section, style="bold")
        for case in rows:
            table.add_row(
                f"  {case.name}",
                _duration(statistics.median(case.seconds)),
                f"{case.speed_up(by_name[case.against]):.3g}×",
                f"{by_name[BASELINE].speed_up(case):.3g}",
                f"{by_name[STEP].speed_up(case):.3g}",
            )
    return table


def _memory_table() -> Table:
    table = Table("Peak memory of the process", "Slots", "MiB", box=box.SIMPLE_HEAD)
    for factor, slots in ((1, [1000, 100_000]), (10, [100, 2000]), (100, [10])):
        fields = scaled_network(factor) | {"warmup_slots": 10}
        name = f"{fields['num_ues']:,} UEs and {fields['num_rus']:,} RUs"
        for count, peak in zip(slots, peak_memory_mib(fields, slots), strict=True):
            table.add_row(name, f"{count:,}", "Linux only" if peak is None else f"{peak:,.0f}")
    return table


def _duration(seconds: float) -> str:
    return f"{seconds * 1e6:.1f} µs" if seconds < 1e-3 else f"{seconds * 1e3:.2f} ms"
