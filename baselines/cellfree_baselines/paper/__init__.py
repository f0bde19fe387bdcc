"""`cellfree-gym paper`: the experiments of Göttsch et al., arXiv 2211.15294.

The command imports them only when it runs, so that help is quick.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from cellfree_gym.cli.options import ClusterOption, JobsOption, OverwriteOption

_NOT_CONVERGED = "Quick run, not converged: too few layouts and slots to judge the paper by."


def paper(
    quick: Annotated[
        bool, typer.Option("--quick", help="A small run, in under a minute. It is not converged.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="By default paper-results, or paper-quick with --quick."),
    ] = None,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Redo the paper's experiments and check its claims.

    The paper is Göttsch et al., arXiv 2211.15294. After an interruption, the same command resumes.
    """
    from cellfree_baselines.driver import schedulers_digest
    from cellfree_baselines.paper.experiments import FULL, QUICK, measure
    from cellfree_baselines.paper.report import OUTPUTS, write_report
    from cellfree_gym.jobs.store import Store, locked
    from cellfree_gym.jobs.tasks import check_workers

    check_workers(jobs, cluster)
    size = QUICK if quick else FULL
    folder = out or Path("paper-quick" if quick else "paper-results")
    facts = {
        "command": "paper",
        "size": "quick" if quick else "full",
        **asdict(size),
        "the schedulers' code": schedulers_digest(),
    }
    with locked(folder):
        store = Store(folder, facts, outputs=OUTPUTS, overwrite=overwrite)
        write_report(measure(size, store, jobs, cluster), folder, _NOT_CONVERGED if quick else "")
