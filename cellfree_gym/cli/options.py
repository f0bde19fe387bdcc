"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from cellfree_gym.config import Config
from cellfree_gym.config_files import read_fields
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config
from cellfree_gym.evaluation.policies import parse_assignments

EnvOption = Annotated[
    str | None,
    typer.Option("--env", metavar="ID", help="The task, such as CellFreeUL-Small-v0."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Set a config field, over --config. May be repeated.",
    ),
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="A config in TOML or JSON.")
]
LayoutOption = Annotated[
    Path | None,
    typer.Option(
        "--layout",
        metavar="FILE",
        help="Your own network: a .csv, .npz or .mat file, or a folder of them. "
        "--set layout.OPTION=VALUE says how to read it.",
    ),
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace another experiment's results in DIR.")
]
JobsOption = Annotated[
    int | None,
    typer.Option("--jobs", metavar="N", help="Local processes. By default, one per core."),
]
ClusterOption = Annotated[
    str | None,
    typer.Option("--cluster", metavar="ADDRESS", help="Run on the Dask scheduler at ADDRESS."),
]


def build_config(
    settings: Sequence[str] | None,
    config_file: Path | None,
    layout_file: Path | None,
    env: str | None = None,
) -> Config:
    """The config that `--env`, `--config`, `--set` and `--layout` describe; the later ones win."""
    fields = parse_assignments(settings or (), "--set takes FIELD=VALUE, such as num_ues=50")
    if layout_file is not None:
        fields["layout"] = layout_file
    return task_config(env or DEFAULT_TASK, **read_fields(config_file, **fields))
