"""`cellfree-gym train`."""

import enum
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from cellfree_agents.extras import require_train_extra
from cellfree_gym.cli.options import ConfigOption, EnvOption, LayoutOption, SetOption, build_config
from cellfree_gym.interface.objectives import objective_of


class Agent(enum.StrEnum):
    PER_UE = "per-ue"
    PPO = "ppo"
    PLANNER = "planner"
    TRACKER = "tracker"
    DISPATCHER = "dispatcher"
    GRAPH = "graph"
    MLP = "mlp"


_OWN_TASKS = {Agent.TRACKER: "CellFreeUL-Mobile-v0", Agent.DISPATCHER: "CellFreeUL-Traffic-v0"}


def train(
    agent: Annotated[
        Agent,
        typer.Argument(
            metavar="AGENT",
            help="per-ue, ppo, planner, tracker, dispatcher, graph, or mlp for stock SB3 PPO.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, runs/AGENT-SEED.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=10**12, help="Slots over all envs. By default, the recipe's."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="S", min=0, max=2**63 - 1, help="Fixes the whole run.")
    ] = 0,
    discount: Annotated[
        float | None,
        typer.Option(metavar="GAMMA", help="Below 1. By default 0 for per-ue, 0.75 for tracker."),
    ] = None,
    env: EnvOption = None,
    settings: SetOption = None,
    config_file: ConfigOption = None,
    layout_file: LayoutOption = None,
    evaluations: Annotated[
        int, typer.Option(metavar="N", min=0, help="Points on the learning curve.")
    ] = 10,
    episodes: Annotated[
        int, typer.Option(metavar="N", min=1, max=10**6, help="Tuning layouts in each evaluation.")
    ] = 5,
    threads: Annotated[
        int, typer.Option(metavar="N", min=1, max=1024, help="For torch and the vector env.")
    ] = 1,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Delete the run in DIR, and start anew.")
    ] = False,
) -> None:
    """Train a scheduler. The same command resumes it, and `compare DIR` runs the result."""
    require_train_extra("cellfree-gym train", "tensorboard")
    if discount is not None and agent not in (Agent.PER_UE, Agent.TRACKER):
        raise ValueError(f"--discount is an option of per-ue and tracker, not of {agent.value}")
    if discount is not None and not 0 <= discount < 1:
        raise ValueError(f"--discount {discount:g}: must be from 0 to below 1")
    if agent is Agent.PER_UE:
        discount = discount or None  # Its own is 0.
    env = env or _OWN_TASKS.get(agent)
    config = build_config(settings, config_file, layout_file, env)

    from cellfree_agents.training.run import TRAINERS, RunPlan, run_training
    from cellfree_agents.training.trainer import Job

    steps = TRAINERS[agent].default_steps if steps is None else steps
    options = _config_options(env, settings, config_file, layout_file, names_only=True)
    words = ["cellfree-gym", "train", agent.value, "--steps", str(steps), "--seed", str(seed)]
    words += ["--discount", str(discount)] if discount is not None else []
    plan = RunPlan(agent.value, shlex.join(words + options), evaluations, episodes, env)
    folder = Path("runs", f"{agent.value}-{seed}") if out is None else out
    run_training(plan, Job(config, seed, steps, threads, discount), folder, overwrite=overwrite)

    options = _config_options(env, settings, config_file, layout_file, names_only=False)
    # A bare folder name could be taken for a scheduler's.
    spec = f"./{folder}" if len(folder.parts) == 1 and not folder.is_absolute() else str(folder)
    baselines = [objective_of(config).reference, "greedy"]
    print(f"Next: {_for_this_shell(['cellfree-gym', 'compare', *baselines, spec, *options])}")


def _config_options(
    env: str | None,
    settings: list[str] | None,
    config: Path | None,
    layout: Path | None,
    *,
    names_only: bool,
) -> list[str]:
    """With `names_only`, files lose their folders, since weights are passed on to others."""
    words = [] if env is None else ["--env", env]
    words += [word for setting in settings or () for word in ("--set", setting)]
    for flag, path in (("--config", config), ("--layout", layout)):
        if path is not None:
            words += [flag, path.name if names_only else str(path)]
    return words


def _for_this_shell(words: list[str]) -> str:
    """cmd.exe knows only double quotes, and in it and PowerShell a backslash needs none."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w./\\:=-]+", word) else f'"{word}"' for word in words)
