"""The `questions` command. It imports what draws only when it runs, so that help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from cellfree_baselines.questions.plan import QUESTIONS
from cellfree_gym import Config, Results, evaluate
from cellfree_gym.cli.options import (
    ClusterOption,
    ConfigOption,
    JobsOption,
    LayoutOption,
    SetOption,
    build_config,
)


def questions(
    names: Annotated[
        list[str] | None, typer.Argument(help=f"Some of {', '.join(QUESTIONS)}. By default all.")
    ] = None,
    episodes: Annotated[int, typer.Option(min=2, help="Test layouts for each point.")] = 10,
    settings: SetOption = None,
    config_file: ConfigOption = None,
    layout_file: LayoutOption = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For runs and pictures.")] = Path(
        "questions-results"
    ),
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another experiment's results in DIR.")
    ] = False,
) -> None:
    """Draw the answers to the paper's open questions.

    They are about pilots that last, admission, resource blocks and the load of packets. After an
    interruption, the same command resumes.
    """
    from cellfree_baselines.questions.answer import answer

    if unknown := [name for name in names or () if name not in QUESTIONS]:
        raise ValueError(f"unknown question {unknown[0]!r}: the names are {', '.join(QUESTIONS)}")
    base = build_config(settings, config_file, layout_file)
    plans = {name: QUESTIONS[name].configs(base) for name in names or QUESTIONS}

    def compare(policies: tuple[str, ...], config: Config, runs: Path) -> Results:
        return evaluate(
            policies,
            range(episodes),
            config=config,
            jobs=jobs,
            cluster=cluster,
            out=runs,
            overwrite=overwrite,
        )

    for name, configs in plans.items():
        print(f"{answer(name, configs, compare, out)}\nThe picture is {out / name}.png.\n")
