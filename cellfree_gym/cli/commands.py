"""The built-in commands: `compare`, `render` and `bench`."""

import shutil
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import closing, nullcontext
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any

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
from cellfree_gym.evaluation import evaluate, load_results
from cellfree_gym.evaluation.comparison import USUAL_SEEDS
from cellfree_gym.evaluation.episode import EpisodeRun, SettingError
from cellfree_gym.evaluation.policies import parse_policies
from cellfree_gym.evaluation.setting import Setting
from cellfree_gym.interface.policy import Policy, make_policy, policy_names
from cellfree_gym.jobs.payload import Failure
from cellfree_gym.jobs.store import locked
from cellfree_gym.jobs.tasks import progress_bar
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.network.plausibility import network_doubts
from cellfree_gym.report.formats import as_text

_RESUME_HINT = "The finished runs are saved: the same command resumes."
_MOST_POLICIES = 8
_MOST_FRAMES = 500


def compare(
    context: typer.Context,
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
    against: Annotated[
        Path | None,
        typer.Option(
            metavar="RESULTS",
            help="Add the policies to a stored comparison, on its task and seeds.",
        ),
    ] = None,
) -> None:
    """Run schedulers on the same layouts and compare them."""
    warnings.simplefilter("ignore", DoubtWarning)  # The reader and `evaluate` would each give them.
    seeds = range(seed, seed + episodes)
    if against and not (_is_given(context, "episodes") or _is_given(context, "seed")):
        seeds = USUAL_SEEDS  # For `evaluate`, that means the stored ones.
    if against and not (settings or config_file or layout_file or env):
        config = load_results(against).config
    else:
        config = build_config(settings, config_file, layout_file, env)
    for doubt in network_doubts(config):
        print(f"warning: {doubt}", file=sys.stderr)
    suited, all_made = ({}, True) if policies else _suited_policies(config)
    try:
        results = evaluate(
            policies or suited,
            seeds,
            config=config,
            reference=reference,
            burn_in_slots=burn_in,
            tune=tune,
            tuning_episodes=tuning_episodes,
            jobs=jobs,
            cluster=cluster,
            out=out,
            overwrite=overwrite,
            against=against,
        )
        with nullcontext() if out is None else locked(out):  # Again, for the figures.
            width = max(60, min(shutil.get_terminal_size().columns, 100))
            print(results.network[0], file=sys.stderr)
            print(as_text(results, width), flush=True)
            if out is not None:
                from cellfree_gym.figures import save_figures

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


def _is_given(context: typer.Context, option: str) -> bool:
    return getattr(context.get_parameter_source(option), "name", None) == "COMMANDLINE"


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


def render(
    policies: Annotated[
        list[str] | None,
        typer.Argument(metavar="[POLICY]...", help="As for compare. By default, pfs and hfs."),
    ] = None,
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A .gif, or a .png or .pdf of the last slot."),
    ] = Path("schedulers.gif"),
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The episode's seed.")] = 0,
    slots: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Slots to run. By default, the whole episode."),
    ] = None,
    frames: Annotated[
        int,
        typer.Option(min=1, max=_MOST_FRAMES, metavar="N", help="Frames, spread over the slots."),
    ] = 50,
    env: EnvOption = None,
    settings: SetOption = None,
    config_file: ConfigOption = None,
    layout_file: LayoutOption = None,
) -> None:
    """Draw policies side by side on one seed, as a GIF or a still."""
    if out.suffix.lower() not in (".gif", ".png", ".pdf") or out.is_dir():
        raise ValueError(f"--out {out}: must be a file that ends in .gif, .png or .pdf")
    config = build_config(settings, config_file, layout_file, env)
    slots = slots or config.episode_slots
    if slots > config.episode_slots:
        raise ValueError(
            f"--slots {slots} is beyond the episode: add --set episode_slots={slots}, or lower it"
        )

    from cellfree_gym.rendering.films import save_gif, save_still

    methods = parse_policies(policies or ["pfs", "hfs"])
    columns = {
        label if len(models) == 1 else f"{label} ({number})": policy
        for label, models in methods.items()
        for number, policy in enumerate(models, 1)
    }
    if len(columns) > _MOST_POLICIES:
        raise ValueError(f"{len(columns)} policies don't fit side by side; {_MOST_POLICIES} do")
    out.parent.mkdir(parents=True, exist_ok=True)

    moving = out.suffix.lower() == ".gif"
    count = min(frames, slots) if moving else 1
    shown = {slots * frame // count for frame in range(1, count + 1)}
    films: dict[str, list[Any]] = {name: [] for name in columns}
    with progress_bar("Rendering", count * (len(columns) + moving), 0, shown=True) as advance:
        for name, policy in columns.items():
            for snapshot in snapshots(name, policy, config, seed, shown):
                films[name].append(snapshot)
                advance(name)
        if moving:
            save_gif(films, config, out, lambda: advance("drawing"))
        else:
            save_still(films, config, out)
    print(f"Wrote {out}")


def snapshots(
    name: str, policy: Policy, config: Config, seed: int, slots: Collection[int]
) -> Iterator[Any]:
    """Snapshots after each of `slots`, of the episode that a comparison runs with this seed."""
    from cellfree_gym.rendering.panels import Snapshot  # It loads matplotlib.

    try:
        run, shots = EpisodeRun(policy, Setting(config), seed), []
        simulator = run.tap.bare.simulator

        def shoot(info: object) -> None:
            if simulator.slots in slots:
                shots.append(Snapshot.of(simulator, config))

        run.tap.on_slot = shoot
        with closing(run.decisions()) as decisions:
            for _ in decisions:
                yield from shots
                shots.clear()
                if simulator.slots >= max(slots):
                    break
    except SettingError:
        raise
    except Exception as error:
        raise ValueError(
            f"policy {name!r} failed on seed {seed}: {Failure.of(error).message}"
        ) from error


def bench(
    quick: Annotated[
        bool, typer.Option("--quick", help="A few short rounds, without the large networks.")
    ] = False,
) -> None:
    """Measure the speed of the simulator and the schedulers on this machine."""
    from cellfree_gym.bench import run_benchmark

    run_benchmark(quick)
