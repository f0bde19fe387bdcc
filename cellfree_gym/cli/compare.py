"""`cellfree-gym compare`."""

import shutil
import sys
import warnings
from contextlib import nullcontext
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated

import typer

from cellfree_gym.cli.options import (
    ClusterOption,
    ConfigOption,
    EnvOption,
    JobsOption,
    LayoutOption,
    SetOption,
    build_config,
)
from cellfree_gym.config import Config
from cellfree_gym.evaluation import evaluate
from cellfree_gym.interface.policy import Policy, make_policy, policy_names
from cellfree_gym.jobs.lock import locked
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.network.plausibility import network_doubts
from cellfree_gym.report.formats import as_text

_RESUME_HINT = "The finished runs are saved: the same command resumes."


def compare(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...",
            help="A name (pfs), with parameters (pfs:v=10,a_max=100), a saved model, or "
            "module:object. LABEL=POLICY names it, and a repeated LABEL makes several models "
            "one method. By default, all that suit the task.",
        ),
    ] = None,
    episodes: Annotated[
        int, typer.Option(min=1, metavar="N", help="Episodes, and so layouts, for each policy.")
    ] = 20,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The first episode's seed.")] = 0,
    env: EnvOption = None,
    settings: SetOption = None,
    config_file: ConfigOption = None,
    layout_file: LayoutOption = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The policy that differences are taken from. By default the objective's own.",
        ),
    ] = None,
    burn_in: Annotated[
        int, typer.Option(min=0, metavar="SLOTS", help="Leave out each episode's first slots.")
    ] = 0,
    tune: Annotated[
        bool, typer.Option("--tune", help="First tune V and A_max on the tuning seeds.")
    ] = False,
    tuning_episodes: Annotated[
        int, typer.Option(min=1, metavar="N", help="Episodes for each candidate of --tune.")
    ] = 10,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save runs, tables and figures here, and resume from it."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another experiment in --out.")
    ] = False,
) -> None:
    """Run schedulers on the same layouts and compare them."""
    warnings.simplefilter("ignore", DoubtWarning)  # The reader and `evaluate` would each give them.
    config = build_config(settings, config_file, layout_file, env)
    for doubt in network_doubts(config):
        print(f"warning: {doubt}", file=sys.stderr)
    suited, all_made = ({}, True) if policies else _suited_policies(config)
    try:
        results = evaluate(
            policies or suited,
            range(seed, seed + episodes),
            config=config,
            reference=reference,
            burn_in_slots=burn_in,
            tune=tune,
            tuning_episodes=tuning_episodes,
            jobs=jobs,
            cluster=cluster,
            out=out,
            overwrite=overwrite,
        )
        with nullcontext() if out is None else locked(out):  # Again, for the figures.
            width = max(60, min(shutil.get_terminal_size().columns, 100))
            print(results.network[0], file=sys.stderr)
            print(as_text(results, width), flush=True)
            if out is not None:
                from cellfree_gym.report.figures import save_figures

                save_figures(results, out)
                print(f"Results, tables and figures are in {out}", file=sys.stderr)
    except (KeyboardInterrupt, OSError) as error:
        if out is not None and any(out.glob("runs/*.json")):
            error.add_note(_RESUME_HINT)
            if isinstance(error, KeyboardInterrupt):
                print(_RESUME_HINT, file=sys.stderr)
        raise
    if results.failures or not all_made:
        raise typer.Exit(1)


def _suited_policies(config: Config) -> tuple[dict[str, Policy], bool]:
    """The registered policies that suit the task, and whether all could be made."""
    policies, all_made = {}, True
    for name in policy_names():
        try:
            kind = entry_points(group="cellfree_gym.policies")[name].load()
            if not hasattr(kind, "suits") or kind.suits(config):
                policies[name] = make_policy(name)
        except Exception as error:  # One package's broken policy must not stop the others.
            warnings.warn(f"policy {name!r} is left out: {error}", stacklevel=1)
            all_made = False
    return policies, all_made
