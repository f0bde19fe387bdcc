"""`cellfree-gym bench`."""

from typing import Annotated

import typer


def bench(
    quick: Annotated[
        bool, typer.Option("--quick", help="A few short rounds, without the large networks.")
    ] = False,
) -> None:
    """Measure the speed of the simulator and the schedulers on this machine."""
    from cellfree_gym.bench import run_benchmark

    run_benchmark(quick)
