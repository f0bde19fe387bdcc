"""`cellfree-gym benchmark`: every task on the test layouts, with tuned baselines."""

from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from cellfree_gym import TEST_SEEDS, evaluate
from cellfree_gym.cli.options import ClusterOption, JobsOption, OverwriteOption

EPISODES = 50
_WMMSE_ON_TUNED_PFS = "wmmse=wmmse:iterations=10,policy=pfs,v=88,a_max=580"
"""With the values that tuning gives PFS in the downlink, as it is too slow to try them all."""


class Lineup(NamedTuple):
    """Who runs on a task."""

    env: str
    policies: str
    """As on the command line of `compare`."""
    tuning_episodes: int = 10
    """0 where the rules' defaults are what the tuning seeds chose on this very task."""


LINEUPS = {
    "paper": Lineup("CellFreeUL-v0", "random round-robin pfs hfs greedy per-ue ppo planner graph"),
    "small": Lineup(
        "CellFreeUL-Small-v0", "random round-robin pfs hfs greedy per-ue ppo planner graph"
    ),
    "mobile": Lineup("CellFreeUL-Mobile-v0", "random pfs pfs-olla greedy per-ue tracker graph", 3),
    "traffic": Lineup(
        "CellFreeUL-Traffic-v0",
        "random pfs max-weight m-lwdf earliest-deadline least-work greedy per-ue dispatcher graph",
        3,
    ),
    "textbook": Lineup(
        "CellFreeUL-Textbook-v0", "random hfs fractional-power max-min-power wmmse greedy graph", 0
    ),
    "downlink": Lineup("CellFreeDL-v0", f"random pfs {_WMMSE_ON_TUNED_PFS} greedy per-ue graph", 5),
    "clusters": Lineup("CellFreeUL-Clusters-v0", "random pfs strongest-rus graph", 0),
    "energy": Lineup("CellFreeUL-Energy-v0", "random max-weight greedy sleep-threshold graph", 0),
}


def benchmark(
    tasks: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TASK]...", help=f"Some of {', '.join(LINEUPS)}. By default all."),
    ] = None,
    episodes: Annotated[
        int, typer.Option(min=1, max=len(TEST_SEEDS), metavar="N", help="Test layouts.")
    ] = EPISODES,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a folder for each task.")] = Path(
        "benchmark-results"
    ),
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Compare the tuned baselines and the shipped agents on every task.

    After an interruption, the same command resumes.
    """
    if unknown := [name for name in tasks or () if name not in LINEUPS]:
        raise ValueError(f"unknown task {unknown[0]!r}: the names are {', '.join(LINEUPS)}")
    failed = False
    for name in tasks or LINEUPS:
        lineup = LINEUPS[name]
        results = evaluate(
            lineup.policies.split(),
            TEST_SEEDS[:episodes],
            env=lineup.env,
            tune=lineup.tuning_episodes > 0,
            tuning_episodes=max(lineup.tuning_episodes, 1),
            jobs=jobs,
            cluster=cluster,
            out=out / name,
            overwrite=overwrite,
        )
        print(f"{lineup.env}, saved in {out / name}\n\n{results}\n", flush=True)
        failed |= bool(results.failures)
    if failed:
        raise typer.Exit(1)
