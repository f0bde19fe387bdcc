"""`cellfree-gym render`: policies side by side on one seed."""

from pathlib import Path
from typing import Annotated

import typer

from cellfree_gym.cli.options import ConfigOption, EnvOption, LayoutOption, SetOption, build_config

_MOST_POLICIES = 8
_MOST_FRAMES = 500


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

    from cellfree_gym.evaluation.specs import parse_policies
    from cellfree_gym.jobs.progress import progress_bar
    from cellfree_gym.rendering.panels import Snapshot
    from cellfree_gym.report.films import record, save_gif, save_still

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
    films: dict[str, list[Snapshot]] = {name: [] for name in columns}
    with progress_bar("Rendering", count * (len(columns) + moving), 0, shown=True) as advance:
        for name, policy in columns.items():
            for snapshot in record(name, policy, config, seed, shown):
                films[name].append(snapshot)
                advance(name)
        if moving:
            save_gif(films, config, out, lambda: advance("drawing"))
        else:
            save_still(films, config, out)
    print(f"Wrote {out}")
